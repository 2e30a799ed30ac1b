"""A standard normal passed through a map that is flat at zero, or nearly, and then scaled."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp

from sparsevl_jax.priors.base import Affine, Prior


class SparseMap(Prior):
    scale: Any
    learns: tuple[str, ...] = ()
    slab: Any  # the probability that a weight is not exactly zero; below 1 only under EP
    gain: Any  # EP's coordinate is x = w / scale = gain · unit(θ)
    is_relaxed: Any = None

    static = ("shape", "learns", "uniform", "nonnegative", "groups")
    sticks_at_zero = native_is_site = True

    @classmethod
    def at_scale(cls, shape: tuple[int, ...], scale: Any, dtype: Any, **fields: Any) -> Self:
        """A flat prior. `scale` may be "learn"."""
        learns, one = ("scale",) * isinstance(scale, str), jnp.ones(math.prod(shape), dtype)
        scale = one if learns else jnp.broadcast_to(jnp.asarray(scale, dtype), shape).ravel()
        standard = {"native_mean": 0 * one, "native_sd": one, "slab": one, "gain": one}
        return cls._of(shape=shape, learns=learns, scale=scale, **standard, **fields)

    def unit(self, theta: jax.Array) -> jax.Array:
        """The map at scale 1."""
        raise NotImplementedError

    def unit_inverse(self, x: jax.Array) -> jax.Array:
        raise NotImplementedError

    @property
    def width(self) -> Any:
        """The SD, at scale 1, of a Gaussian prior that can stand in for this one."""
        return 1

    def to_params(self, theta: jax.Array) -> jax.Array:
        x = self.unit(theta)
        return self.scale * (x if self.is_relaxed is None else jnp.where(self.is_relaxed, self.width * theta, x))

    def to_native(self, w: jax.Array) -> jax.Array:
        fixed = self.is_fixed()
        theta = self.unit_inverse(x := jnp.where(fixed, 0, w / jnp.where(fixed, 1, self.scale)))
        return theta if self.is_relaxed is None else jnp.where(self.is_relaxed, x / self.width, theta)

    def is_fixed(self) -> jax.Array:
        return self.scale == 0

    def standardised_zero(self) -> jax.Array:
        return self.native_mean

    def relaxed(self, where: Any = True) -> Prior:
        if where is True:
            return Affine.of(self.shape, self.native_mean, self.scale * self.width)
        return self._replace(is_relaxed=where)

    # h[0] is the log of the scale over its reference.

    @property
    def learned_size(self) -> int:
        return 2 * bool(self.learns)

    @property
    def learns_scale(self) -> bool:
        return "scale" in self.learns

    def rescaled(self, *, scale: Any = 1, gain: Any = 1) -> Self:
        return self._replace(scale=self.scale * scale, gain=self.gain * gain)

    def with_reference_scale(self, scale: jax.Array) -> Self:
        return self.rescaled(scale=scale)
