"""The approach: far from the mode, one safe curvature serves both the step and the hyperparameters."""

import jax
import jax.numpy as jnp

from sparsevl_jax.methods.laplace import stopping
from sparsevl_jax.methods.laplace.energy import Expansion
from sparsevl_jax.methods.laplace.stopping import Outlook, Progress
from sparsevl_jax.priors import Space

# Distances to the solution, in posterior SDs.
_NEAR = 0.5  # the finish begins
_FAR = 3.0  # it gives way to the approach again


def curvature(space: Space, local: Expansion) -> jax.Array:
    """A positive C. Off the mode the transform's curvature has either sign; its size is what should limit a step."""
    size = jnp.clip(jnp.abs(local.diagonal), jnp.finfo(local.w.dtype).eps ** 0.35, 1)
    return jnp.where(space.sparse, size, 1)


def is_over(was_over: jax.Array, outlook: Outlook, progress: Progress) -> jax.Array:
    near = (outlook.error < _NEAR) | (outlook.distance < stopping.CLOSE_ENOUGH) | progress.stuck
    return jnp.where(was_over, outlook.distance <= _FAR, near)
