"""The priors on what a sparse prior learns, and the step that learns it.

Each block has two hyperparameters. The first is t = log(scale / reference), with density sech²(t) / 2,
under which scale² / (scale² + reference²) is uniform. The second shapes the prior and is N(0, 1).
"""

import math

import jax
import jax.numpy as jnp

from sparsevl_jax.numerics.special import LOG_2PI

# The curvature of a Gaussian with the peak height of sech²(t) / 2, so that learning nothing costs nothing.
_SCALE_CURVATURE = math.pi / 2


def log_density(h: jax.Array) -> jax.Array:
    return math.log(2) - 2 * jnp.logaddexp(h[0], -h[0]) - (h[1] ** 2 + LOG_2PI) / 2


def newton_step(h: jax.Array, gradient: jax.Array, curvature: jax.Array) -> tuple[jax.Array, jax.Array]:
    """From the log evidence's gradient and curvature in `h`: a step to the mode, and the Occam penalty."""
    (a, b), (_, d) = curvature + jnp.diag(jnp.array([_SCALE_CURVATURE, 1], h.dtype))
    determinant = a * d - b * b
    uphill = gradient - jnp.stack([2 * jnp.tanh(h[0]), h[1]])
    penalty = jnp.log(determinant) / 2 - LOG_2PI - log_density(h)
    return jnp.array([[d, -b], [-b, a]]) @ uphill / determinant, penalty
