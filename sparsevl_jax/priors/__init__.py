"""The priors that users state, a class in a file for each, and the flat space that joins them."""

from sparsevl_jax.priors.base import Prior
from sparsevl_jax.priors.bounded import BoundedPrior
from sparsevl_jax.priors.elastic_net import ElasticNetPrior
from sparsevl_jax.priors.gaussian import GaussianPrior
from sparsevl_jax.priors.horseshoe import HorseshoePrior
from sparsevl_jax.priors.mapped import MappedPrior
from sparsevl_jax.priors.positive import PositivePrior
from sparsevl_jax.priors.random_effects import RandomEffects
from sparsevl_jax.priors.space import Space, flatten_priors
from sparsevl_jax.priors.sparse import SparsePrior
from sparsevl_jax.priors.spike_slab import SpikeSlabPrior

__all__ = [
    "BoundedPrior",
    "ElasticNetPrior",
    "GaussianPrior",
    "HorseshoePrior",
    "MappedPrior",
    "PositivePrior",
    "Prior",
    "RandomEffects",
    "Space",
    "SparsePrior",
    "SpikeSlabPrior",
    "flatten_priors",
]
