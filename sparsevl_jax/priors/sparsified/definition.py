"""The paper's prior, once flat: a standard normal passed through the sparsify transform."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from sparsevl_jax import transform
from sparsevl_jax.priors.base import Affine, Prior


class SparseMap(Prior):
    scale: Any
    rho: Any
    omega: Any
    learns: tuple[str, ...]
    uniform: bool  # rho and omega are the same for every element
    slab: Any  # the probability that a weight is not exactly zero; below 1 only under EP
    gain: Any  # EP's coordinate is x = w / scale = gain · sparsify(θ)

    static = ("shape", "learns", "uniform", "nonnegative", "groups")
    sticks_at_zero = native_is_site = True

    def to_params(self, theta: jax.Array) -> jax.Array:
        return self.scale * transform.forward(theta, self.rho, self.omega)

    def to_native(self, w: jax.Array) -> jax.Array:
        fixed = self.is_fixed()
        return transform.inverse(jnp.where(fixed, 0, w / jnp.where(fixed, 1, self.scale)), self.rho, self.omega)

    def is_fixed(self) -> jax.Array:
        return self.scale == 0

    @property
    def has_spike(self) -> bool:
        return "omega" in self.learns

    def standardised_zero(self) -> jax.Array:
        return self.native_mean

    def relaxed(self, where: Any = True) -> Prior:
        if where is True:
            return Affine.of(self.shape, self.native_mean, self.scale)
        return self._replace(rho=jnp.where(where, 0, self.rho), omega=jnp.where(where, 1, self.omega))

    # h[0] is the log of the scale over its reference.

    @property
    def learned_size(self) -> int:
        return 2 * bool(self.learns)

    @property
    def learns_scale(self) -> bool:
        return "scale" in self.learns

    def with_reference_scale(self, scale: jax.Array) -> Self:
        return self._replace(scale=self.scale * scale)
