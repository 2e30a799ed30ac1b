"""Priors that shrink weights toward zero, once flat: their map, and what each solver needs beyond the defaults."""

from sparsevl_jax.priors.sparsified.laplace import PROBE
from sparsevl_jax.priors.sparsified.paper import Shrinking, Sparsified

__all__ = ["PROBE", "Shrinking", "Sparsified"]
