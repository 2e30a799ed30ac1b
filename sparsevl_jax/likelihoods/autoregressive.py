"""Autoregressive noise, bound to its data. h ends with the inverse tanh of each partial autocorrelation.

Those have a uniform prior, so every value is a stationary process. Each row is predicted from the last few that were
observed. That is exact unless gaps leave no `ar` of them side by side, and always a proper density.
"""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax.likelihoods.correlated import CorrelatedNoise
from sparsevl_jax.likelihoods.protocols.definition import Pair
from sparsevl_jax.likelihoods.protocols.least_squares import Fit, scale_rows
from sparsevl_jax.likelihoods.white import WhiteNoise
from sparsevl_jax.numerics import blocks
from sparsevl_jax.numerics.special import LOG_2PI

_SPARE = 2  # further rows to predict from, where there are gaps


def levinson(partials: jax.Array) -> Pair:
    """The coefficients of the process, and its autocorrelations from lag 0 to its order."""
    coefficients, correlations, left = partials[:0], jnp.ones_like(partials[:1]), jnp.ones((), partials.dtype)
    for partial in partials:
        correlations = jnp.append(correlations, coefficients @ correlations[:0:-1] + partial * left)
        coefficients, left = jnp.append(coefficients - partial * coefficients[::-1], partial), left * (1 - partial**2)
    return coefficients, correlations


def coloured(partials: jax.Array, white: jax.Array) -> jax.Array:
    """The stationary process of variance 1 along the first axis, whose innovations are `white`."""
    order = len(partials)
    weights = jnp.stack([jnp.pad(levinson(partials[:k])[0], (0, order - k)) for k in range(order + 1)])
    sds = jnp.sqrt(jnp.cumprod(jnp.concatenate([jnp.ones_like(partials[:1]), 1 - partials**2])))

    def step(past: jax.Array, now: tuple[Any, jax.Array]) -> Pair:
        value = jnp.tensordot(weights[now[0]], past, 1) + sds[now[0]] * now[1]
        return jnp.concatenate([value[None], past[:-1]]), value

    known = np.minimum(np.arange(len(white), dtype=np.int32), order)
    return jax.lax.scan(step, jnp.zeros((order, *white.shape[1:]), white.dtype), (known, white))[1]


def _autocorrelations(partials: jax.Array, count: int) -> jax.Array:
    """At `count` lags or more, by squaring the companion matrix."""
    coefficients, first = levinson(partials)
    if count <= len(first):
        return first
    states, power = first[None, :-1], jnp.vstack([coefficients, np.eye(len(partials) - 1, len(partials), dtype=bool)])
    while len(states) < count:
        states, power = jnp.vstack([states, states @ power.T]), power @ power
    return states[:, 0]


class AutoregressiveNoise(CorrelatedNoise):
    ar: int
    longest: int  # a bound on the lags
    sources: Any  # (rows, m) each row itself, and then those that it is predicted from; -1 for none
    lags: Any  # (patterns, m) how far back they are; -1 for none
    pattern: Any  # of each row
    spacing: Any  # with gaps: the lag from a row to the last observed one, which nine in ten reach

    static = (*WhiteNoise.static, "ar", "has_gaps", "longest")

    @classmethod
    def of(cls, white: Any, length: int) -> Self:
        order, has_gaps = white.ar, white.has_gaps
        rows = np.arange(len(white.y), dtype=np.int32)
        width = len(rows) // length
        latest = jax.lax.cummax(jnp.where(white.observed, rows, -1).reshape(length, width)).ravel()
        before, chain = jnp.concatenate([np.full(width, -1, np.int32), latest[:-width]]), [jnp.asarray(rows)]
        for _ in range(order + _SPARE * (has_gaps and order > 1)):
            chain.append(jnp.where(white.observed & (chain[-1] >= 0), before[chain[-1]], -1))
        sources: Any = jnp.stack(chain, axis=1)
        spacing = None
        if has_gaps:
            longest, pattern, lags = length, rows, jnp.where(sources >= 0, (rows[:, None] - sources) // width, -1)
            below = jnp.cumsum(jnp.zeros(length, jnp.int32).at[lags[:, 1]].add(lags[:, 1] > 0))
            spacing = jnp.argmax(10 * below >= below[-1]).astype(jnp.int32)
        else:
            longest, pattern = order + 1, np.minimum(rows // width, order)
            lags = jnp.where(np.tri(longest, dtype=bool), np.arange(longest), -1)
        return cls._of(**vars(white), longest=longest, sources=sources, lags=lags, pattern=pattern, spacing=spacing)

    @property
    def is_white_noise(self) -> bool:
        return False

    @property
    def learned_size(self) -> int:
        return self.learns_precision + self.ar

    def _filters(self, h: jax.Array) -> jax.Array:
        """For each row, what its innovation takes from each of its sources."""
        correlations, present = _autocorrelations(jnp.tanh(h[-self.ar :]), self.longest), self.lags >= 0
        joint = correlations[jnp.abs(self.lags[:, None] - self.lags[..., None])]
        alone = np.eye(self.lags.shape[1], dtype=bool)
        first = blocks.invert(jnp.where(present[:, None] & present[..., None], joint, alone))[0][:, 0]
        return (first * jax.lax.rsqrt(first[:, :1]))[self.pattern]

    def _innovations(self, columns: jax.Array, h: jax.Array) -> jax.Array:
        filters = self._filters(h).T
        earlier = (weight[:, None] * columns[at] for weight, at in zip(filters[1:], self.sources.T[1:], strict=True))
        return sum(earlier, filters[0, :, None] * columns)

    def _diagonals(self, h: jax.Array) -> Pair:
        filters = self._filters(h)
        return filters[:, 0], jnp.zeros_like(self.y).at[self.sources].add(self.observed[:, None] * filters**2)

    # If no two observed rows are adjacent, zero is a stationary point of the likelihood, and with the prior a mode.

    def _reaching(self, correlation: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The first element of h that gives this correlation at the `spacing`; and whether zero hides such a one."""
        size = jnp.clip(jnp.abs(correlation), 0.01, 0.9) ** (1 / jnp.maximum(self.spacing, 1).astype(correlation.dtype))
        is_hidden = (self.spacing > self.ar) & ((correlation > 0) | (self.spacing % 2 == 1))
        return jnp.arctanh(jnp.sign(correlation) * size), is_hidden

    def at_noise_share(self, share: float) -> jax.Array:
        h = super().at_noise_share(share)
        if self.spacing is None:
            return h
        # Differences are free of a slow trend, and grow with their lag unless the correlation is negative.
        earlier, y = self.sources[:, 1], jax.lax.stop_gradient(self.y)
        chains = jnp.stack([earlier, jnp.where(earlier >= 0, earlier[earlier], -1)])
        near, far = jnp.mean((y - y[chains]) ** 2, axis=1, where=chains >= 0)
        is_negative = (far < 0.8 * near) & (self.spacing % 2 == 1)
        first, is_hidden = self._reaching(jnp.where(is_negative, -0.5, 0.5).astype(h.dtype))
        return h.at[-self.ar].set(jnp.where(is_hidden, first, 0))

    def _off_zero(self, own: jax.Array, step: jax.Array, products: jax.Array, misfit: jax.Array) -> jax.Array:
        """`step`, or one toward what the `products` of each innovation with the row before it call for."""
        pairs = self.lags[:, 1] == self.spacing
        count = jnp.maximum(pairs.sum(dtype=own.dtype), 1)
        present = _autocorrelations(jnp.tanh(own), self.longest)[self.spacing]
        found = present + jnp.sum(products, where=pairs) / count * self.count / misfit
        first, is_hidden = self._reaching(jax.lax.stop_gradient(found))
        # The other mode exists from about 1.1 standard errors, and lies beyond half of what was found.
        is_missed = is_hidden & (found**2 * count > 1.5**2) & (present * found < found**2 / 2)
        return jnp.where(is_missed, jnp.zeros_like(step).at[0].set(first - own[0]), step)

    def log_prior(self, h: jax.Array) -> Any:
        own = h[-self.ar :]
        return super().log_prior(h) + jnp.sum(math.log(2) - 2 * jnp.logaddexp(own, -own))

    def learn(self, h: jax.Array, fit: Fit, reserve: float, plain: bool) -> tuple[jax.Array, Any]:
        """A scoring step up the restricted likelihood, from where the precision's own update leads."""
        eta, jacobian, gain = fit.linearised()
        shift = super().learn(h, fit, reserve, plain)[0][: self.learns_precision]
        root, own = self._root(h), h[-self.ar :]
        misses, rows = (root * self.where_observed(self.y - eta))[self.sources], scale_rows(root, jacobian)
        changes, filters = jax.jacfwd(lambda own: (self._filters(own),) * 2, has_aux=True)(own)
        changes = changes * self.observed[:, None, None]
        of_residual, of_log_root = jnp.einsum("rmk,rm->rk", changes, misses), changes[:, 0] / filters[:, :1]
        spread = jnp.stack([jnp.sum(gain * rows[at], axis=1) for at in self.sources.T], axis=1)
        slope = of_log_root.sum(axis=0) - jnp.exp(shift.sum()) * fit.residual @ of_residual
        slope -= jnp.einsum("rmk,rm->k", changes, spread) + 2 * jnp.tanh(own)

        if self.learns_precision:
            of_residual = jnp.column_stack([fit.residual / 2, of_residual])
            of_log_root = jnp.column_stack([self.observed.astype(h.dtype) / 2, of_log_root])
        misfit = jnp.maximum(fit.residual @ fit.residual, jnp.finfo(h.dtype).eps)
        information = of_residual.T @ of_residual * (self.count / misfit) + of_log_root.T @ of_log_root
        of_prior = np.pi / 2 * (np.arange(len(h)) >= self.learns_precision)
        inverse, log_det = blocks.invert(information + np.diag(of_prior).astype(h.dtype))
        if self.learns_precision:  # `learning_gain` has its share
            log_det -= jnp.log(information[0, 0])
        step = inverse[:, -self.ar :] @ slope
        if self.spacing is not None:
            products = fit.residual * misses[:, 1] + spread[:, 1]
            step = step.at[-self.ar :].set(self._off_zero(own, step[-self.ar :], products, misfit))
        return jnp.pad(shift, (0, self.ar)) + step, (log_det - self.ar * LOG_2PI) / 2
