"""The observation mapping g of Eq. 1, on flat vectors, with whatever derivatives it allows."""

from sparsevl_jax.models.dynamic import Dynamic
from sparsevl_jax.models.flattening import Model, flatten_model
from sparsevl_jax.models.linear import Linear, LinearModel

__all__ = ["Dynamic", "Linear", "LinearModel", "Model", "flatten_model"]
