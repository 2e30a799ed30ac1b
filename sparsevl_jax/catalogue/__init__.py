"""Tested models, each written on the public interface alone. Each is also an example to copy."""

from sparsevl_jax.catalogue.balloon import dcm_fmri
from sparsevl_jax.catalogue.bandit import q_learning
from sparsevl_jax.catalogue.diffusion import drift_diffusion
from sparsevl_jax.catalogue.hazards import cox
from sparsevl_jax.catalogue.planning import two_step
from sparsevl_jax.catalogue.volatility import hgf

__all__ = ["cox", "dcm_fmri", "drift_diffusion", "hgf", "q_learning", "two_step"]
