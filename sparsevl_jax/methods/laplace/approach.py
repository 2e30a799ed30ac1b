"""The approach: far from the mode, one safe curvature serves both the step and the hyperparameters."""

import jax
import jax.numpy as jnp

from sparsevl_jax.methods.laplace.energy import Expansion
from sparsevl_jax.methods.laplace.stopping import Outlook, Progress
from sparsevl_jax.methods.report import CLOSE_ENOUGH
from sparsevl_jax.priors import Space

_NEAR = 0.5  # to the solution, in posterior SDs


def curvature(space: Space, local: Expansion) -> jax.Array:
    """A positive C. Off the mode the transform's curvature has either sign; its size is what should limit a step."""
    size = jnp.clip(jnp.abs(local.diagonal), jnp.finfo(local.w.dtype).eps ** 0.35, 1)
    return jnp.where(space.sparse, size, 1)


def is_over(outlook: Outlook, progress: Progress) -> jax.Array:
    return (outlook.error < _NEAR) | (outlook.distance < CLOSE_ENOUGH) | progress.stuck
