"""Sparse weights that cannot be negative: w = scale · |sparsify(θ)|."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri

from sparsevl_jax import transform
from sparsevl_jax.numerics import quadrature
from sparsevl_jax.numerics.special import divide_or_zero, log_normal_cdf
from sparsevl_jax.priors.base import Prior
from sparsevl_jax.priors.protocols.definition import Pair
from sparsevl_jax.priors.sparsified import Sparsified
from sparsevl_jax.priors.tilted import Cavity, Moments

_FAR = 10.0  # beyond it, normal tails would underflow in float32


class NonNegative(Sparsified, saved_as="non-negative sparse"):
    signed: Any = False  # True while it is relaxed

    one_sided = True

    def to_params(self, theta: jax.Array) -> jax.Array:
        return super().to_params(theta) * jnp.where(self.signed, 1, jnp.sign(theta))

    def to_native(self, w: jax.Array) -> jax.Array:
        return super().to_native(jnp.where(self.signed | (w > 0), w, 0))

    def local_power(self, z: jax.Array, slope: jax.Array, w: jax.Array) -> jax.Array:
        """Above 1, so that a step stops at zero even where the map has a kink there."""
        return jnp.where(self.signed | (w == 0), 1, jnp.maximum(super().local_power(z, slope, w), 1 + 1e-6))

    def bounds(self, native: Pair, moments: Pair, deviates: jax.Array) -> jax.Array:
        return self.to_params(jnp.maximum(jnp.abs(native[0]) + deviates[:, None] * native[1], 0))

    def log_copies(self, z: jax.Array, variance: jax.Array) -> Any:
        """Twice the mass on the mode's side of zero."""
        return math.log(2) + log_normal_cdf(jnp.abs(z) * jax.lax.rsqrt(variance))

    def for_sampling(self) -> Prior:
        return _Unfolded._of(**vars(self))

    def relaxed(self, where: Any = True) -> Prior:
        return super().relaxed() if where is True else super().relaxed(where)._replace(signed=where)

    def typical_site(self) -> Pair:
        mean = self.gain * self.slab * self._prior_moments(jnp.abs)[0]
        return mean, self._mean_square() - mean**2

    def _rule(self, cavity: Cavity, count: int) -> tuple[quadrature.Rule, jax.Array]:
        """Over θ > 0, which counts twice."""
        constant, at = jax.lax.stop_gradient((self, cavity))
        low, high = constant._window(at._replace(score=jnp.maximum(at.score, 0)))
        # Where the data point below zero, the density falls off from there.
        below, width = jnp.minimum(at.score, 0), jnp.maximum(at.root * constant.gain, jnp.finfo(low.dtype).tiny ** 0.5)
        edge = 2 * quadrature.DEPTH / (jnp.sqrt(below**2 + 2 * quadrature.DEPTH) - below) / width
        high = jnp.where(below < 0, jnp.minimum(high, transform.inverse(edge, constant.rho, constant.omega)), high)

        def log_integrand(z: jax.Array) -> jax.Array:
            return math.log(2) + cavity.log_tilted(z, self.to_site(z))

        rule = quadrature.legendre(log_integrand, jnp.maximum(low, 0), high, count)
        return rule, self.to_site(rule.nodes)

    def tilted_moments(self, cavity: Cavity, *, differentiable: bool = False) -> Moments:
        return cavity.with_spike(self.slab, *self._of_slab(cavity))


class _Unfolded(Sparsified, saved_as="unfolded sparse"):
    """|θ| as an increasing function of a standard normal variable."""

    sticks_at_zero = False

    def to_params(self, theta: jax.Array) -> jax.Array:
        near = -ndtri(ndtr(-jnp.minimum(theta, _FAR)) / 2)
        return super().to_params(jnp.where(theta < _FAR, near, _in_the_tail(theta, 1)))

    def to_native(self, w: jax.Array) -> jax.Array:
        size = super().to_native(w)
        near = -ndtri(jnp.minimum(2 * ndtr(-jnp.minimum(size, _FAR)), 1 - jnp.finfo(w.dtype).eps))
        return jnp.where(size < _FAR, near, _in_the_tail(size, -1))

    def local_power(self, z: jax.Array, slope: jax.Array, w: jax.Array) -> jax.Array:
        return jnp.ones_like(z)

    def standardised_zero(self) -> jax.Array:
        return self.native_mean - _FAR

    def from_zero(self, z: jax.Array) -> Pair:
        """θ itself, with either sign."""
        signs = 1 - 2 * (jnp.arange(len(z), dtype=z.dtype) % 2)
        return signs[:, None] * Sparsified.to_native(self, self.to_params(z)), self.native_mean

    def toward_zero(self, z: jax.Array) -> jax.Array:
        return z - divide_or_zero(self.to_params(z), self.slope(z))

    def relaxed(self, where: Any = True) -> Prior:
        return self

    def escaping(self, gradient: jax.Array) -> jax.Array:
        return Prior.escaping(self, gradient)


def _in_the_tail(x: jax.Array, halvings: int) -> jax.Array:
    """Where the normal tail is that beyond x, halved."""
    square = jnp.maximum(x, _FAR) ** 2
    return jnp.sqrt(square + halvings * 2 * math.log(2) * (1 - 1 / square))
