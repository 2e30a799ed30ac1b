"""Functions that are known at increasing knots, on the last axis. Axes before it pair with the last ones of x."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


def _segments(x: jax.Array, knots: jax.Array, *tables: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
    """The knots on both sides of each x, and each table's values there."""
    count = knots.shape[-1]
    first = count * jnp.arange(knots.size // count, dtype=jnp.int32).reshape(knots.shape[:-1])

    def at(table: jax.Array, index: jax.Array) -> jax.Array:
        return table.ravel().at[index].get(mode="clip", wrap_negative_indices=False)

    def narrow(index: jax.Array, stride: Any) -> tuple[jax.Array, None]:
        trial = jnp.minimum(index + stride, first + count - 2)
        return jnp.where(at(knots, trial) <= x, trial, index), None

    strides = 2 ** np.arange((count - 1).bit_length(), dtype=np.int32)[::-1]
    index, _ = jax.lax.scan(narrow, first + jnp.zeros(x.shape, jnp.int32), strides)
    return [(at(table, index), at(table, index + 1)) for table in (knots, *tables)]


@jax.jit
def linear(x: jax.Array, knots: jax.Array, values: jax.Array) -> jax.Array:
    """As `jnp.interp`."""
    (left, right), (low, high) = _segments(x, knots, values)
    return low + jnp.clip((x - left) / jnp.where(right > left, right - left, 1), 0, 1) * (high - low)


def cubic_weights(distances: jax.Array) -> jax.Array:
    """Of values at evenly spaced knots, from their distances in steps (Keys 1981). The slope is continuous."""
    d = jnp.abs(distances)
    return jnp.where(d < 1, 1 + d**2 * (1.5 * d - 2.5), jnp.where(d < 2, (1 - d) * (2 - d) ** 2 / 2, 0))


class Curve(NamedTuple):
    """Quintic between the knots, so that two derivatives are continuous, and straight beyond them."""

    knots: Any
    values: Any
    slopes: Any
    second_derivatives: Any

    @classmethod
    def through(cls, knots: jax.Array, values: jax.Array) -> "Curve":
        """For evenly spaced knots, of which two at each end only serve the derivatives."""
        step, (a, b, c, d, e) = knots[1] - knots[0], (values[k : len(values) - 4 + k] for k in range(5))
        return cls(
            knots[2:-2], c, (8 * (d - b) - (e - a)) / (12 * step), (16 * (b + d) - (a + e) - 30 * c) / (12 * step**2)
        )

    @property
    def inverse(self) -> "Curve":
        return Curve(self.values, self.knots, 1 / self.slopes, -self.second_derivatives / self.slopes**3)

    def __call__(self, x: jax.Array) -> jax.Array:
        return _quintic(self, x)


@jax.jit
def _quintic(curve: Curve, x: jax.Array) -> jax.Array:
    (left, right), (low, high), (s0, s1), (b0, b1) = _segments(x, *curve)
    width, within = right - left, jnp.where(x < left, left, jnp.where(x > right, right, x))
    t = (within - left) / jnp.where(width > 0, width, 1)
    # What the expansion at the left knot misses at the right one, in the value and its first two derivatives.
    value, slope, second = (
        high - low - width * (s0 + width * b0 / 2),
        width * (s1 - s0 - width * b0),
        width**2 * (b1 - b0) / 2,
    )
    rest = (
        10 * value
        - 4 * slope
        + second
        + t * (7 * slope - 15 * value - 2 * second + t * (6 * value - 3 * slope + second))
    )
    return low + t * width * (s0 + t * width * b0 / 2) + t**3 * rest + (x - within) * jnp.where(x < left, s0, s1)
