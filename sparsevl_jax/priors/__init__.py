"""The priors that users state, a class in a file for each, and the flat space that joins them."""

from sparsevl_jax.priors.base import Prior
from sparsevl_jax.priors.bounded import BoundedPrior
from sparsevl_jax.priors.gaussian import GaussianPrior
from sparsevl_jax.priors.positive import PositivePrior
from sparsevl_jax.priors.space import Space, flatten_priors
from sparsevl_jax.priors.sparse import SparsePrior
from sparsevl_jax.priors.spike_slab import SpikeSlabPrior

__all__ = [
    "BoundedPrior",
    "GaussianPrior",
    "PositivePrior",
    "Prior",
    "Space",
    "SparsePrior",
    "SpikeSlabPrior",
    "flatten_priors",
]
