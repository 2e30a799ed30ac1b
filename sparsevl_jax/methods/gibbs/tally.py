"""The posterior moments that a chain has collected. Each is kept about its own mean, so no large squares cancel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax.numerics.special import divide_or_zero


class Tally(NamedTuple):
    """Of a mixture of states. The last axis is that of the parameters, along which `weight` has one element."""

    weight: jax.Array
    inclusion: jax.Array
    mean: jax.Array
    variance: jax.Array

    @classmethod
    def empty(cls, shape: tuple[int, ...], dtype: jnp.dtype) -> "Tally":
        return cls(jnp.zeros((*shape[:-1], 1), dtype), *[jnp.zeros(shape, dtype)] * 3)

    @classmethod
    def of_state(cls, weight: jax.Array, inclusion: jax.Array, mean: jax.Array, variance: jax.Array) -> "Tally":
        """Each parameter is N(mean, variance) with probability `inclusion`, and otherwise zero."""
        return cls(weight[None], inclusion, inclusion * mean, inclusion * (variance + (1 - inclusion) * mean**2))

    def joined(self, other: "Tally") -> "Tally":
        """The mixture of the two, by the update of Chan, Golub and LeVeque (1979)."""
        weight, gap = self.weight + other.weight, other.mean - self.mean
        own, its = divide_or_zero(self.weight, weight), divide_or_zero(other.weight, weight)
        return Tally(
            weight,
            own * self.inclusion + its * other.inclusion,
            jnp.where(own > its, self.mean + its * gap, other.mean - own * gap),
            own * self.variance + its * other.variance + own * its * gap**2,
        )

    def pooled(self, axis: int) -> "Tally":
        """The mixture of all that lie along an axis."""
        shares = divide_or_zero(self.weight, self.weight.sum(axis, keepdims=True))

        def average(values: jax.Array) -> jax.Array:
            rough = jnp.sum(shares * values, axis, keepdims=True)
            return rough + jnp.sum(shares * (values - rough), axis, keepdims=True)

        mean = average(self.mean)
        moments = average(self.inclusion), mean, average(self.variance + (self.mean - mean) ** 2)
        return Tally(self.weight.sum(axis), *(moment.squeeze(axis) for moment in moments))
