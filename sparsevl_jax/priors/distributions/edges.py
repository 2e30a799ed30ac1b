"""A density next to a bound. Beta(0.01, 0.01) has most of its mass closer to its bounds than any float."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

_NEAR = 64  # floats from a bound, within which the distance to it is too coarse to go by


class Edge(NamedTuple):
    """There the density is taken to be a power of the distance from the bound."""

    last: jax.Array  # the nearest point at which the density is evaluated
    reach: jax.Array  # the log of the distance within which the power holds
    power: jax.Array

    @classmethod
    def of(cls, log_density: Callable[[jax.Array], jax.Array], bound: jax.Array, inward: int, width: Any) -> "Edge":
        """`inward` is 1 at a lower bound and -1 at an upper one, and `width` is that of the whole range."""
        limits = jnp.finfo(bound.dtype)
        least = jnp.minimum(jnp.maximum(limits.eps * abs(bound), limits.tiny**0.9), width / (4 * _NEAR))
        points = bound + inward * jnp.stack([least, _NEAR * least])
        heights, log_distances = log_density(points), jnp.log(abs(points - bound))
        power = (heights[1] - heights[0]) / (log_distances[1] - log_distances[0])
        return cls(points[0], *jax.lax.stop_gradient((log_distances[1], jnp.where(jnp.isfinite(power), power, 0))))

    def correction(self, log_distance: jax.Array, rounded_distance: jax.Array) -> jax.Array:
        """What the log density gains from where rounding has put a point to where it truly is."""
        is_near = (log_distance < self.reach) & (rounded_distance > 0)
        return jnp.where(is_near, self.power * (log_distance - jnp.log(jnp.where(is_near, rounded_distance, 1))), 0)
