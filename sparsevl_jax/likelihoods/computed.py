"""Gaussian noise whose level g computes. For each observation, eta holds its mean and then the log of its SD."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.checks import Condition
from sparsevl_jax.likelihoods import tilted
from sparsevl_jax.likelihoods.base import Likelihood
from sparsevl_jax.likelihoods.gaussian import GaussianNoise
from sparsevl_jax.likelihoods.protocols.definition import Pair, or_missing
from sparsevl_jax.likelihoods.protocols.filters import Sensed
from sparsevl_jax.likelihoods.protocols.least_squares import scale_rows
from sparsevl_jax.likelihoods.terms import Terms
from sparsevl_jax.numerics import quadrature
from sparsevl_jax.numerics.special import LOG_2PI

_NODES = 32


def _joined(of_mean: Any, of_log_sd: Any) -> jax.Array:
    pair = jnp.stack(jnp.broadcast_arrays(of_mean, of_log_sd), axis=1)
    return pair.reshape(-1, *pair.shape[2:])


class ComputedNoise(Likelihood, saved_as="computed noise"):
    of_logs: bool = False  # it is the log of y that is Gaussian
    # Once bound, `y` and `observed` hold each value twice.
    variance: Any  # of y
    floor: Any  # is added to each squared residual, while a search only looks for a start

    static = ("of_logs",)
    is_concave = responds_by_row = False
    can_be_filtered = is_gaussian_in_its_mean = True
    etas_per_value = 2
    noise_variance = Terms.noise_variance  # type: ignore[assignment]

    def data_conditions(self, y: Any) -> Iterator[Condition]:
        yield from super().data_conditions(y)
        if self.of_logs:
            yield or_missing(y, y > 0), "y must be above 0 under LogNormal"

    def output_conditions(self, y: Any, shape: tuple[int, ...]) -> Iterator[Condition]:
        return super().output_conditions(y, shape[:-1])

    def bound(self, y: jax.Array, shape: tuple[int, ...], interpolating: Any) -> Self:
        white = GaussianNoise().bound(jnp.log(jnp.where(y == y, y, 1)) + 0 * y if self.of_logs else y, y.shape, False)
        y, observed = (jnp.repeat(x, 2) for x in (white.y, white.observed))
        return self._replace(y=y, observed=observed, variance=white.variance, floor=0 * white.variance)

    @property
    def count(self) -> jax.Array:
        return super().count / 2

    def _standardised(self, eta: jax.Array) -> tuple[jax.Array, ...]:
        """One over each SD, the residual in those, and its square with the floor."""
        eta = self.where_observed(eta)
        root = jnp.exp(-eta[1::2])
        residual = root * (self.y[::2] - eta[::2])
        return root, residual, residual**2 + self.floor * root**2

    def log_densities(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        return _joined(-(self._standardised(eta)[2] + LOG_2PI) / 2 - eta[1::2] - self.of_logs * self.y[::2], 0.0)

    def score_and_information(self, eta: jax.Array, h: jax.Array) -> Pair:
        """The information is Fisher's, which has no cross terms. Far from the mode, that of the log SD is scaled so
        that a step takes a common SD to its place, where it would overshoot by orders of magnitude."""
        root, residual, square = self._standardised(eta)
        off = jnp.log(jnp.maximum(jnp.sum(square, where=self.observed[::2]) / jnp.maximum(self.count, 1), 0.1))
        safe = jnp.where(jnp.abs(off) < 1e-3, 1, off)
        scaling = jnp.where(jnp.abs(off) < 1e-3, 1 + off / 2, jnp.expm1(safe) / safe)
        return _joined(root * residual, square - 1), _joined(root**2, 2 * scaling)

    def least_squares(self, eta: jax.Array, jacobian: jax.Array, h: jax.Array) -> Pair:
        score, information = self.score_and_information(eta, h)
        root = jnp.sqrt(information)
        return scale_rows(self.where_observed(root), jacobian), self.where_observed(score / root)

    def excess(self, eta: jax.Array, jacobian: jax.Array, h: jax.Array) -> jax.Array:
        root, residual, square = self._standardised(eta)
        cross, own = -2 * root * residual, self.score_and_information(eta, h)[1][1::2] - 2 * square
        rows = scale_rows(self.observed.astype(eta.dtype), jacobian)
        of_mean, of_log_sd = rows[::2], rows[1::2]
        return _joined(cross[:, None] * of_log_sd, cross[:, None] * of_mean + own[:, None] * of_log_sd)

    def sensed(self, eta: jax.Array, h: jax.Array) -> Sensed:
        root, residual, _ = self._standardised(eta)
        offset = -LOG_2PI / 2 - eta[1::2] - self.of_logs * self.y[::2]
        return Sensed(*(jnp.where(self.observed[::2], part, 0) for part in (root, residual, offset)))

    def with_least_noise(self, share: Any) -> Self:
        return self._replace(floor=jnp.maximum(self.floor, share * self.variance).astype(self.y.dtype))

    def relative_rows(self, eta: jax.Array, jacobian: jax.Array) -> jax.Array:
        return scale_rows(self.where_observed(_joined(jax.lax.rsqrt(self.variance), 0 * eta[::2])), jacobian)

    def residuals(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        return _joined(self._standardised(eta)[1], 0.0)

    def without_certain_rows(self, eta: jax.Array) -> Self:
        return self

    def first_expansion(self, fitted: jax.Array) -> jax.Array:
        return self.where_observed(fitted)

    def tilted_rows(self, h: jax.Array, mean: jax.Array, sd: jax.Array, reserve: float) -> tilted.TiltedRows:
        """The mean integrates out, and the log SD by quadrature.

        The site of a log SD has its expected precision, as the observed one is negative for some rows.
        """
        gap, spread = self.where_observed(self.y - mean)[::2], sd[::2] ** 2
        cavity = gap, spread, self.where_observed(mean)[1::2], sd[1::2]

        def given(
            x: jax.Array, gap: jax.Array, spread: jax.Array, centre: jax.Array, sd: jax.Array
        ) -> tuple[jax.Array, ...]:
            """The log integrand; the precision of y around the cavity's mean; the noise's share of that variance."""
            log_noise = 2 * (centre + sd * x)
            log_variance = jnp.logaddexp(jnp.log(spread), log_noise)
            precision = jnp.exp(-log_variance)
            return -(x**2 + precision * gap**2 + log_variance) / 2, precision, jnp.exp(log_noise - log_variance)

        fixed = jax.lax.stop_gradient(cavity)
        _, precision, share = given(0 * gap, *fixed)
        reach = jnp.sqrt(2 * quadrature.DEPTH + precision * fixed[0] ** 2 - jnp.log1p(-share.clip(max=0.999)))
        window = quadrature.zoom(lambda x: given(x, *fixed)[0], -reach, reach, reach > 12, _NODES)
        rule = quadrature.trapezoid(lambda x: given(x, *cavity)[0], *window, _NODES)
        _, precision, share = given(rule.nodes, *cavity)
        (mean_precision, variation), information = rule.moments(precision), 2 * rule.mean(share)
        left = 1 / (1 + sd[1::2] ** 2 * information)
        return tilted.TiltedRows(
            log_normaliser=_joined(rule.log_integral - LOG_2PI - self.of_logs * self.y[::2], 0.0),
            score=_joined(gap * mean_precision, rule.mean(share * (precision * gap**2 - 1))),
            curvature=_joined(mean_precision - gap**2 * variation, information * left),
            shrinkage=_joined(rule.mean(share) + spread * gap**2 * variation, left),
            learning=(h, 0.0),
        )

    def least_site_precision(self, score: jax.Array, sd: jax.Array) -> Any:
        """Only the site of a mean can be negative. A mean that no parameter moves has no cavity to be relative to."""
        needs_floor = (np.arange(len(sd)) % 2 == 0) & (sd**2 > 1e-12 * self.variance)
        return jnp.where(needs_floor, super().least_site_precision(score, sd), 0) + 1e-30

    def diagnosed(self, eta: jax.Array, h: jax.Array, shape: tuple[int, ...]) -> dict[str, jax.Array]:
        y, (root, _, _) = jnp.where(self.observed, self.y, jnp.nan)[::2].reshape(shape[:-1]), self._standardised(eta)
        white = GaussianNoise._of(sd=1 / root.reshape(y.shape), weights=None, precision_prior=None)
        return white.bound(y, y.shape, False).diagnosed(eta[::2], h, y.shape)

    def pointwise(self, y: jax.Array, shape: tuple[int, ...], eta: jax.Array) -> Pair:
        values, observed = super().pointwise(y, shape, eta)
        return values[::2], observed[::2]
