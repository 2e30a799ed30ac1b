"""EP's marginal of a sparse weight: its exact prior times a Gaussian cavity."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr

from sparsevl_jax import quadrature, transform
from sparsevl_jax._batching import when
from sparsevl_jax._tree import record

_NODES = 64
_TABLE_NODES = 512
_LOG_2PI = 1.8378770664093453


class Moments(NamedTuple):
    log_normaliser: jax.Array
    mean: jax.Array
    variance: jax.Array
    nonzero: jax.Array  # the posterior probability of the slab


@record
class Tilted:
    """p(x) · exp(-(root · x - score)² / 2), element by element.

    Under p, x is `scale · sparsify(θ)` with probability `slab`, and otherwise zero.
    """

    root: jax.Array  # of the cavity's precision
    score: jax.Array  # the cavity's mean over its SD
    scale: jax.Array
    rho: jax.Array
    omega: jax.Array
    slab: jax.Array

    def _value(self, theta: jax.Array) -> jax.Array:
        return self.scale * transform.forward(theta, self.rho, self.omega)

    def _log_density(self, theta: jax.Array) -> jax.Array:
        return -(theta**2 + (self.root * self._value(theta) - self.score) ** 2 + _LOG_2PI) / 2

    def _window(self) -> tuple[jax.Array, jax.Array]:
        """Where the density of θ matters: neither the prior nor the cavity alone may cost much more than the peak."""
        width = jnp.maximum(self.root * self.scale, jnp.finfo(self.root.dtype).tiny ** 0.5)
        # tanh(x) ≥ 0.76 · min(x, 1) bounds the θ at the cavity's mean, whose cost bounds the peak's.
        size = jnp.log(jnp.abs(self.score) / (0.76 * width))
        centre = jnp.exp(jnp.maximum(size / self.omega, (size + jnp.log(2 * self.rho)) / (self.omega + 1)))
        peak_cost = jnp.minimum(centre**2, self.score**2)
        reach = jnp.sqrt(peak_cost + 2 * quadrature.DEPTH)
        edges = transform.inverse((self.score + jnp.stack([-reach, reach])) / width, self.rho, self.omega)
        low, high = jnp.maximum(edges[0], -reach), jnp.minimum(edges[1], reach)
        # The bound is loose only where prior and data conflict.
        return quadrature.zoom(self._log_density, low, high, peak_cost > 2 * quadrature.DEPTH, _NODES)

    def _rule(self, count: int) -> quadrature.Rule:
        return quadrature.trapezoid(self._log_density, *jax.lax.stop_gradient(self)._window(), count)

    def _slab_by_quadrature(self) -> tuple[jax.Array, ...]:
        rule = self._rule(_NODES)
        values = self._value(rule.nodes)
        mean = rule.mean(values)
        return rule.log_integral, mean, rule.mean((values - mean) ** 2)

    def _gaussian_slab(self) -> tuple[jax.Array, ...]:
        spread = 1 + (self.root * self.scale) ** 2
        variance = self.scale**2 / spread
        return -(self.score**2 / spread + jnp.log(spread)) / 2, variance * self.root * self.score, variance

    def _with_spike(self, log_integral: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The log normaliser, and the slab's share of it."""
        spiked, on_slab = self.slab < 1, jnp.log(self.slab) + log_integral
        on_spike = jnp.log1p(-jnp.where(spiked, self.slab, 0)) - self.score**2 / 2
        total = jnp.where(spiked, jnp.logaddexp(on_slab, on_spike), on_slab)
        return total, jnp.exp(on_slab - total)

    def moments(self, *, differentiable: bool = False) -> Moments:
        """The closed form for a Gaussian slab has no derivative in rho and omega, so `differentiable` avoids it."""
        curved = jnp.any((self.rho > 0) | (self.omega > 1))
        slab = (
            self._slab_by_quadrature()
            if differentiable
            else when(curved, self._slab_by_quadrature, self._gaussian_slab())
        )
        (log_normaliser, nonzero), mean, variance = self._with_spike(slab[0]), slab[1], slab[2]
        return Moments(log_normaliser, nonzero * mean, nonzero * (variance + (1 - nonzero) * mean**2), nonzero)

    def table(self) -> "Table":
        rule = self._rule(_TABLE_NODES)
        below = jnp.cumsum(rule.weights, axis=0) - rule.weights / 2
        return Table(self._value(rule.nodes).T, below.T, self._with_spike(rule.log_integral)[1])


class Table(NamedTuple):
    """The distribution function of each slab, on the last axis, and the slab's probability."""

    values: jax.Array
    below: jax.Array
    nonzero: jax.Array

    def cdf(self, x: jax.Array) -> jax.Array:
        return self.nonzero * _interpolate(x, self.values, self.below) + (1 - self.nonzero) * (x >= 0)

    def from_normal(self, deviate: jax.Array) -> jax.Array:
        """The quantile that a standard normal `deviate` has."""
        level, nonzero = ndtr(deviate), jnp.maximum(self.nonzero, jnp.finfo(deviate.dtype).tiny)
        negative = nonzero * _interpolate(jnp.zeros_like(nonzero), self.values, self.below)
        on_slab = jnp.where(level < negative, level, level - (1 - nonzero)) / nonzero
        on_spike = (level >= negative) & (level < negative + 1 - nonzero)
        return jnp.where(on_spike, 0, _interpolate(on_slab, self.below, self.values))


_interpolate = jnp.vectorize(jnp.interp, signature="(),(n),(n)->()")


def mixture_quantiles(components: Tilted, weights: jax.Array, levels: jax.Array) -> jax.Array:
    """Quantiles, (levels, elements), of the weighted mixture over the first axis of `components`."""

    def of_one_element(element: Tilted) -> jax.Array:
        table = element.table()

        def cdf(x: jax.Array) -> jax.Array:
            return table.cdf(x[:, None]) @ weights

        def halve(_: int, bounds: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            middle = (bounds[0] + bounds[1]) / 2
            under = cdf(middle) < levels
            return jnp.where(under, middle, bounds[0]), jnp.where(under, bounds[1], middle)

        ends = (jnp.minimum(table.values.min(), 0), jnp.maximum(table.values.max(), 0))
        low, high = jax.lax.fori_loop(0, 52, halve, tuple(jnp.full_like(levels, end) for end in ends))
        # A quantile on the spike must be exactly zero, or its interval would miss a true zero.
        return jnp.where((low <= 0) & (high >= 0), 0, high)

    by_element = jax.tree.map(jnp.transpose, components)
    return jax.lax.map(of_one_element, by_element, batch_size=min(len(by_element.root), 256)).T
