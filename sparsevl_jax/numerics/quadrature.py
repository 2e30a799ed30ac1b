"""Many one-dimensional integrals at once, on grids that close in on each integrand."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax.numerics.special import log_normal_cdf, safe_sqrt, weighted_mean

# An integrand this many nats below its peak is negligible.
DEPTH = 25.0
_MAX_ZOOMS = 12


class Rule(NamedTuple):
    nodes: jax.Array  # (nodes, integrals)
    weights: jax.Array  # of the normalised integrand
    log_integral: jax.Array

    def mean(self, values: jax.Array) -> jax.Array:
        return jnp.sum(self.weights * values, axis=0)

    def is_resolved(self) -> jax.Array:
        """Of a trapezoid rule, whose error is about the square of that with every second node."""
        halves = self.weights[::2].sum(axis=0) - self.weights[1::2].sum(axis=0)
        return (jnp.abs(halves) < 1e-4) & (self.weights[0] + self.weights[-1] < 1e-9)

    def moments(self, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The mean and the variance."""
        values = jnp.where(self.weights > 0, values, 0)
        mean = self.mean(values)
        return mean, self.mean((values - mean) ** 2)


def grid(low: jax.Array, high: jax.Array, count: int) -> jax.Array:
    return low + (high - low) * np.linspace(0, 1, count, dtype=low.dtype)[:, None]


def trapezoid(log_integrand: Callable[[jax.Array], jax.Array], low: jax.Array, high: jax.Array, count: int) -> Rule:
    """For a smooth integrand that vanishes at both ends, its error falls exponentially with `count`."""
    low, high = jax.lax.stop_gradient((low, high))
    nodes = grid(low, high, count)
    return _rule(nodes, log_integrand(nodes), (high - low) / (count - 1))


def legendre(log_integrand: Callable[[jax.Array], jax.Array], low: jax.Array, high: jax.Array, count: int) -> Rule:
    """For a smooth integrand that need not vanish at the ends. `count` is a multiple of 64."""
    low, high = jax.lax.stop_gradient((low, high))
    (points, weights), panels = np.polynomial.legendre.leggauss(64), count // 64
    shares = (np.arange(panels)[:, None] + (points + 1) / 2).reshape(-1, 1) / panels
    nodes, log_weights = low + (high - low) * shares.astype(low.dtype), np.log(np.tile(weights, panels))[:, None]
    return _rule(nodes, log_integrand(nodes) + log_weights.astype(low.dtype), (high - low) / (2 * panels))


def _rule(nodes: jax.Array, log_heights: jax.Array, spacing: jax.Array) -> Rule:
    peak = jax.lax.stop_gradient(jnp.max(log_heights, axis=0))
    heights = jnp.exp(log_heights - peak)
    total = jnp.sum(heights, axis=0)
    return Rule(nodes, heights / total, peak + jnp.log(total * spacing))


def zoom(
    log_integrand: Callable[[jax.Array], jax.Array],
    low: jax.Array,
    high: jax.Array,
    loose: jax.Array,
    count: int,
    depth: float = DEPTH,
) -> tuple[jax.Array, jax.Array]:
    """Narrow the `loose` intervals until the integrand fills half of each. Not differentiable."""

    def narrow(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        low, high, loose, passes = state
        nodes, gap = grid(low, high, count), (high - low) / (count - 1)
        values = log_integrand(nodes)
        matters = values >= jnp.max(values, axis=0) - depth
        first = jnp.min(jnp.where(matters, nodes, high), axis=0) - gap
        last = jnp.max(jnp.where(matters, nodes, low), axis=0) + gap
        loose &= last - first < (high - low) / 2
        return jnp.where(loose, first, low), jnp.where(loose, last, high), loose, passes + 1

    def goes_on(state: tuple[jax.Array, ...]) -> jax.Array:
        _, _, loose, passes = state
        return loose.any() & (passes < _MAX_ZOOMS)

    initial: tuple[jax.Array, ...] = (low, high, loose, jnp.array(0))
    low, high, *_ = jax.lax.while_loop(goes_on, narrow, initial)
    return low, high


def gaussian_moments(
    function: Callable[[jax.Array], jax.Array], mean: jax.Array, sd: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Mean and SD of function(N(mean, sd²)), element by element, by Gauss-Hermite quadrature."""
    nodes, weights = (x.astype(mean.dtype) for x in np.polynomial.hermite_e.hermegauss(40))
    values, weights = function(mean + sd * nodes[:, None]), weights / weights.sum()
    centre = weighted_mean(weights, values)
    return centre, safe_sqrt(weights @ (values - centre) ** 2)


def log_mean_sigmoid(mean: jax.Array, sd: jax.Array) -> jax.Array:
    """ln E[sigmoid(N(mean, sd²))], element by element, to full relative accuracy however small it is."""
    # Far below zero, tilting by exp(x) gives the same integral at a mean that is not.
    far = mean < -(sd**2) / 2
    offset, mean = jnp.where(far, mean + sd**2 / 2, 0), jnp.where(far, -mean - sd**2, mean)
    even = np.linspace(-1, 1, 161, dtype=mean.dtype).reshape(-1, *[1] * mean.ndim)
    # Integrate over whichever is narrower, the Gaussian or a logistic variable; the other is then smooth.
    z, t = 10 * even, 56 * even
    narrow = -jax.nn.softplus(-mean - sd * z) + np.log(np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum())
    wide = log_normal_cdf((mean - t) / jnp.maximum(sd, 1)) + np.log(np.cosh(t / 2) ** -2 / np.sum(np.cosh(t / 2) ** -2))
    return offset + jax.nn.logsumexp(jnp.where(sd < 1.5, narrow, wide), axis=0)
