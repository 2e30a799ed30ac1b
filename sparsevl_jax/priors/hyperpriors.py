"""The priors on what a sparse prior learns, and the step that learns it.

Each block has two hyperparameters. The first is t = log(scale / reference), with density sech²(t) / 2,
under which scale² / (scale² + reference²) is uniform. The second shapes the prior and is N(0, 1).
"""

import math

import jax
import jax.numpy as jnp

# The curvature of a Gaussian with the peak height of sech²(t) / 2, so that learning nothing costs nothing.
_SCALE_CURVATURE = math.pi / 2


def newton_step(h: jax.Array, gradient: jax.Array, curvature: jax.Array) -> tuple[jax.Array, jax.Array]:
    """From the log evidence's gradient and curvature in `h`: a step to the mode, and the Occam penalty."""
    (a, b), (_, d) = curvature + jnp.diag(jnp.array([_SCALE_CURVATURE, 1], h.dtype))
    determinant = a * d - b * b
    uphill = gradient - jnp.stack([2 * jnp.tanh(h[0]), h[1]])
    log_cosh = jnp.logaddexp(h[0], -h[0]) - math.log(2)
    penalty = 2 * log_cosh + h[1] ** 2 / 2 + jnp.log(determinant / _SCALE_CURVATURE) / 2
    return jnp.array([[d, -b], [-b, a]]) @ uphill / determinant, penalty
