"""EP's marginal of one parameter, the "tilted" distribution: its exact prior times a Gaussian cavity."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.tree import once
from sparsevl_jax.numerics import interpolation, quadrature
from sparsevl_jax.numerics.special import LOG_2PI

NODES, TABLE_NODES = 128, 512
Map = Callable[[jax.Array], jax.Array]


class Moments(NamedTuple):
    log_normaliser: jax.Array
    mean: jax.Array
    variance: jax.Array
    nonzero: jax.Array  # the posterior probability of not being exactly zero
    native: jax.Array | None = None  # the mean of z where it is not
    by_gain: jax.Array | None = None  # the derivative of the log normaliser by the log of the prior's scale


class Cavity(NamedTuple):
    """exp(-(root · x - score)² / 2), element by element: what all else says of x."""

    root: jax.Array  # of its precision
    score: jax.Array  # its mean over its SD

    def log_tilted(self, z: jax.Array, x: jax.Array) -> jax.Array:
        """The log of the standard normal density of z times the cavity at x."""
        return -(z**2 + (self.root * x - self.score) ** 2 + LOG_2PI) / 2

    def times_gaussian(self, sd: jax.Array) -> tuple[jax.Array, ...]:
        """Under x = sd · z: the log normaliser, the mean and variance of x, and the mean of z."""
        spread = 1 + (self.root * sd) ** 2
        native = sd * self.root * self.score / spread
        return -(self.score**2 / spread + jnp.log(spread)) / 2, sd * native, sd**2 / spread, native

    def slab_share(self, slab: jax.Array, log_integral: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Under a prior that is zero but with probability `slab`: the log normaliser, and the slab's share of it."""
        spiked, on_slab = slab < 1, jnp.log(slab) + log_integral
        on_spike = jnp.log1p(-jnp.where(spiked, slab, 0)) - self.score**2 / 2
        total = jnp.where(spiked, jnp.logaddexp(on_slab, on_spike), on_slab)
        return total, jnp.exp(on_slab - total)

    def with_spike(
        self, slab: jax.Array, log_integral: jax.Array, mean: jax.Array, variance: jax.Array, native: jax.Array
    ) -> Moments:
        """From the moments of the slab alone."""
        log_normaliser, nonzero = self.slab_share(slab, log_integral)
        return Moments(log_normaliser, nonzero * mean, nonzero * (variance + (1 - nonzero) * mean**2), nonzero, native)


def window(to_site: Map, from_site: Map, cavity: Cavity, count: int) -> tuple[jax.Array, jax.Array]:
    """Where the density of z matters: neither the prior nor the cavity alone may cost much more than the peak."""
    root = jnp.maximum(cavity.root, jnp.finfo(cavity.root.dtype).tiny ** 0.5)
    # Any point bounds the peak's cost. The cavity's own mean may lie outside the prior's range.
    ladder = np.array([0, 3, -3, 8, -8, 20, -20, 50, -50], root.dtype)[:, None] + jnp.zeros_like(root)
    costs = ladder**2 + (root * to_site(ladder) - cavity.score) ** 2
    costs = jnp.vstack([costs, from_site(cavity.score / root) ** 2])
    peak_cost = jnp.min(jnp.where(jnp.isnan(costs), jnp.inf, costs), axis=0)
    reach = jnp.sqrt(peak_cost + 2 * quadrature.DEPTH)
    low, high = from_site((cavity.score + jnp.stack([-reach, reach])) / root)
    low, high = jnp.where(low > -reach, low, -reach), jnp.where(high < reach, high, reach)
    return narrowed(to_site, cavity, low, high, peak_cost, count)


def narrowed(
    to_site: Map, cavity: Cavity, low: jax.Array, high: jax.Array, peak_cost: jax.Array, count: int
) -> tuple[jax.Array, jax.Array]:
    """For an integral, such bounds are loose only where the prior and the data conflict. A table needs them tight."""
    loose = (peak_cost > 2 * quadrature.DEPTH) | (count > NODES)
    return quadrature.zoom(lambda z: cavity.log_tilted(z, to_site(z)), low, high, loose, count)


def rule_within(
    window: tuple[jax.Array, jax.Array], to_site: Map, cavity: Cavity, count: int
) -> tuple[quadrature.Rule, jax.Array]:
    """Nodes in z, and x at each."""
    x = once(to_site(quadrature.grid(*window, count)))
    return quadrature.trapezoid(lambda z: cavity.log_tilted(z, x), *window, count), x


class Table(NamedTuple):
    """The distribution function of each slab, on the last axis, and the slab's probability."""

    values: jax.Array
    below: jax.Array
    nonzero: jax.Array

    @classmethod
    def of(cls, rule: quadrature.Rule, values: jax.Array, nonzero: jax.Array) -> "Table":
        return cls(values.T, (jnp.cumsum(rule.weights, axis=0) - rule.weights / 2).T, nonzero)

    def cdf(self, x: jax.Array) -> jax.Array:
        return self.nonzero * interpolation.linear(x, self.values, self.below) + (1 - self.nonzero) * (x >= 0)

    def quantile(self, level: jax.Array) -> jax.Array:
        nonzero = jnp.maximum(self.nonzero, jnp.finfo(level.dtype).tiny)
        negative = nonzero * interpolation.linear(jnp.zeros_like(nonzero), self.values, self.below)
        on_slab = jnp.where(level < negative, level, level - (1 - nonzero)) / nonzero
        on_spike = (level >= negative) & (level < negative + (1 - nonzero))
        return jnp.where(on_spike, 0, interpolation.linear(on_slab, self.below, self.values))

    def mixture_quantiles(self, weights: jax.Array, levels: jax.Array) -> jax.Array:
        """Quantiles, (levels, elements), of the weighted mixture over the first axis."""
        own = self.quantile(levels[:, None, None])
        if len(weights) == 1:
            return own[:, 0]

        def halve(_: int, bounds: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            middle = (bounds[0] + bounds[1]) / 2
            under = jnp.sum(weights[:, None] * self.cdf(middle[:, None]), axis=1) < levels[:, None]
            return jnp.where(under, middle, bounds[0]), jnp.where(under, bounds[1], middle)

        steps = min(40, jnp.finfo(own.dtype).nmant + 4)
        low, high = jax.lax.fori_loop(0, steps, halve, (own.min(axis=1), own.max(axis=1)))
        # A quantile on the spike must be exactly zero, or its interval would miss a true zero.
        return jnp.where((low <= 0) & (high >= 0), 0, high)
