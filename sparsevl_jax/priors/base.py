"""The base of all priors. A new one defines `to_params` and `to_native`, and overrides whatever it knows better."""

from typing import Self

import jax
import jax.numpy as jnp

from sparsevl_jax.priors.protocols import ep, laplace, samplers
from sparsevl_jax.priors.protocols.definition import Pair


class Prior(laplace.Searched, ep.Matched, ep.AtSites, samplers.Sampled, samplers.InPopulation):
    def site_coordinates(self) -> "Prior":
        """By default x is w, moved and scaled to the prior's middle."""
        low, centre, high = self.params(jnp.array([[-1], [0], [1]], self.native_mean.dtype))
        return Affine.of(self.shape, centre, (high - low) / 2)


class Affine(Prior, saved_as="affine"):
    """The identity map. Its site is the prior itself, so EP has nothing to match."""

    is_gaussian = native_is_site = True

    @classmethod
    def of(cls, shape: tuple[int, ...], mean: jax.Array, sd: jax.Array) -> Self:
        return cls._of(shape=shape, native_mean=mean, native_sd=sd)

    def to_params(self, theta: jax.Array) -> jax.Array:
        return theta

    def to_native(self, w: jax.Array) -> jax.Array:
        return w

    def moments(self, mean: jax.Array, sd: jax.Array) -> Pair:
        return mean, sd

    def site_coordinates(self) -> Self:
        return self

    def typical_site(self) -> Pair:
        return jnp.zeros_like(self.native_mean), jnp.ones_like(self.native_mean)
