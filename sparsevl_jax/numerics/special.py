"""Elementary functions in forms that keep their digits, and their gradients finite."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

LOG_2PI = math.log(2 * math.pi)
_LAST_BITS = 8  # in units of rounding


def safe_sqrt(x: jax.Array) -> jax.Array:
    """With slope 0 at 0, so that a fixed parameter does not turn gradients into NaN."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def divide_or_zero(numerator: jax.Array, denominator: jax.Array) -> jax.Array:
    return jnp.where(denominator == 0, 0, numerator / jnp.where(denominator == 0, 1, denominator))


def log_gamma_excess(a: jax.Array) -> jax.Array:
    """ln Γ(a) - a ln a + a, whose terms cancel for a large a."""
    small, inverse = jnp.minimum(a, 20), 1 / jnp.maximum(a, 20)
    stirling = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 * (1 / 1260 - inverse**2 / 1680)))
    direct = jax.lax.lgamma(small) - small * jnp.log(small) + small
    return jnp.where(a < 20, direct, (LOG_2PI + jnp.log(inverse)) / 2 + stirling)


def log_normal_cdf(x: jax.Array) -> jax.Array:
    near, far = jnp.maximum(x, -12), jnp.minimum(x, -12)
    series = 1 - far**-2 * (1 - 3 * far**-2 * (1 - 5 * far**-2 * (1 - 7 * far**-2 * (1 - 9 * far**-2))))
    tail = jnp.log(series / -far) - (far**2 + LOG_2PI) / 2
    return jnp.where(x > -12, jnp.log(jax.lax.erfc(-near * 0.5**0.5) / 2), tail)


def irregular(size: int, dtype: Any) -> np.ndarray:
    """Numbers of order 1 that share no symmetry with any model."""
    return np.cos(np.arange(size) ** 2 + 1.0).astype(dtype)


def between(theta: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """The logistic map onto that range, measured from the nearest of its bounds and its middle."""
    half = (high - low) / 2
    from_bound = 2 * half * jax.nn.sigmoid(jnp.where(theta < 0, theta, -theta))
    outer = jnp.where(theta < 0, low + from_bound, high - from_bound)
    return jnp.where(abs(theta) < 1, (low + high) / 2 + half * jnp.tanh(theta / 2), outer)


def logit_between(w: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """The inverse of `between`."""
    share = (2 * w - (low + high)) / (high - low)
    is_central = abs(share) < 0.5
    return jnp.where(is_central, 2 * jnp.arctanh(is_central * share), jnp.log(w - low) - jnp.log(high - w))


def first_two_derivatives(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The first two derivatives, as every element of x moves alike."""
    ones = (jnp.ones_like(x),)
    return jax.jvp(lambda x: jax.jvp(function, (x,), ones)[1], (x,), ones)


def weighted_mean(weights: jax.Array, values: jax.Array) -> jax.Array:
    """Along the first axis. The second pass removes the rounding of the first, which grows with the mean itself."""
    rough = weights @ values
    return rough + jnp.where(jnp.isfinite(rough), weights @ (values - rough), 0)


def agree(first: jax.Array, second: jax.Array) -> jax.Array:
    """Element by element, for two runs of one computation. A GPU adds in no fixed order, so last bits may differ."""
    return (first == second) | (abs(first - second) <= rounding_of(first))


def rounding_of(values: jax.Array) -> jax.Array:
    """Their last bits. A sum near zero has the rounding of its terms, for which the median element stands."""
    sizes = jnp.where(jnp.isfinite(values), abs(values), 0)
    return _LAST_BITS * jnp.finfo(values.dtype).eps * (sizes + jnp.sort(sizes)[len(sizes) // 2])
