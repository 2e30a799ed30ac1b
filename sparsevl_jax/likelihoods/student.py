"""Noise with heavy tails."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sparsevl_jax._core.checks import Condition, as_numbers, finite
from sparsevl_jax.likelihoods import tilted
from sparsevl_jax.likelihoods.base import Fit, Likelihood, Pair
from sparsevl_jax.likelihoods.noise import Noise
from sparsevl_jax.numerics import quadrature
from sparsevl_jax.numerics.special import LOG_2PI, log_gamma_excess

_NODES = 64


class StudentT(Noise, saved_as="student"):
    """y = g + sd · t, with t from Student's distribution of `df` degrees of freedom. Outliers then lose their pull.

    `sd` is the scale, and is learned if `None`. The noise's own SD is larger, by √(df / (df - 2)).
    """

    df: Any
    precision_prior = weights = None

    is_concave = False

    def __init__(self, df: ArrayLike = 4.0, sd: ArrayLike | None = None) -> None:
        self._store(df=as_numbers(df, "df"), sd=None if sd is None else as_numbers(sd, "sd"))
        if self.df.ndim:
            raise ValueError(f"df must be one number, not of shape {self.df.shape}")

    def conditions(self) -> Iterator[Condition]:
        yield finite(self.df) & (self.df > 0), "df must be finite and above 0"
        if self.sd is not None:
            yield finite(self.sd) & (self.sd > 0), "sd must be finite and above 0"

    def _row_precision(self, h: jax.Array) -> jax.Array:
        return jnp.where(self.observed, self.weights / self.row_copies, 1) * jnp.exp(jnp.sum(h))

    def _log_peak(self, h: jax.Array) -> jax.Array:
        half = self.df / 2
        ratio = log_gamma_excess(half + 0.5) - log_gamma_excess(half) + (half + 0.5) * jnp.log1p(0.5 / half) - 0.5
        return self.row_copies * (ratio + (jnp.log(self._row_precision(h)) - LOG_2PI) / 2)

    def log_densities(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        squares = self._row_precision(h) * (self.y - eta) ** 2
        return self._log_peak(h) - self.row_copies * (self.df + 1) / 2 * jnp.log1p(squares / self.df)

    def score_and_information(self, eta: jax.Array, h: jax.Array) -> Pair:
        precision = self._row_precision(h)
        nearness = self.df / (self.df + precision * (self.y - eta) ** 2)
        weight = self.row_copies * precision * (1 + 1 / self.df) * nearness
        return weight * (self.y - eta), weight * (2 * nearness - 1)

    def positive_information(self, score: jax.Array, information: jax.Array) -> jax.Array:
        return jnp.maximum(information, score**2 / (100 * self.row_copies))

    def residuals(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        score = self.score_and_information(self.where_observed(eta), h)[0]
        return self.where_observed(score * jax.lax.rsqrt(self._row_precision(h)))

    def typical_eta(self) -> jax.Array:
        return self.y

    def _occam(self) -> jax.Array:
        """The data say less of the precision than under Gaussian noise, which `learning_gain` assumes."""
        return jnp.log(self.df / (self.df + 3)) / 2

    def learn(self, h: jax.Array, fit: Fit, reserve: float, plain: bool) -> tuple[jax.Array, Any]:
        """As for Gaussian noise, with each row's square weighed down by how far out it is."""
        if not self.learns_precision:
            return h, 0.0
        eta = self.where_observed(fit.linearised()[0])
        misfit = jnp.sum(self.score_and_information(eta, h)[0] * (self.y - eta), where=self.observed)
        return self._updated(h, misfit, fit.leverage.sum(), reserve, plain), self._occam()

    def tilted_rows(self, h: jax.Array, mean: jax.Array, sd: jax.Array, reserve: float) -> tilted.Rows:
        """The noise is Gaussian given a Gamma factor on its precision, so the integral is over the log of that.

        A grid in eta could not resolve both a wide cavity and a narrow likelihood.
        """
        shape, gap = self.row_copies * (self.df + 1) / 2, self.where_observed(self.y - mean)
        typical = self._row_precision(h) * 2 * shape / self.df

        def given(log_factor: jax.Array) -> Pair:
            """The precision of y around the cavity's mean, and the noise's share of that variance."""
            precision = typical * jnp.exp(log_factor)
            share = 1 / (1 + precision * sd**2)
            return precision * share, share

        def log_integrand(log_factor: jax.Array) -> jax.Array:
            precision, share = given(log_factor)
            return (jnp.log(share) - precision * gap**2) / 2 - shape * (jnp.expm1(log_factor) - log_factor)

        depth = quadrature.DEPTH / shape
        reach, lowest = depth + jnp.sqrt(2 * depth), -jnp.log1p(typical * gap**2 / (2 * shape))
        rule = quadrature.trapezoid(log_integrand, lowest - reach, jnp.log1p(reach) + 0 * gap, _NODES)
        precision, share = given(rule.nodes)
        mean_precision, spread = rule.moments(precision)
        learning: tuple[jax.Array, Any] = h, 0.0
        if self.learns_precision:
            misfit, used = (jnp.sum(rule.mean(x), where=self.observed) for x in (share * precision * gap**2, 1 - share))
            learning = self._updated(h, misfit, used, reserve, False), self._occam()
        return tilted.Rows(
            log_normaliser=rule.log_integral + self._log_peak(h) - log_gamma_excess(shape),
            score=gap * mean_precision,
            bend=mean_precision - gap**2 * spread,
            shrinkage=rule.mean(share) + (sd * gap) ** 2 * spread,
            learning=learning,
        )

    def fitted(self, h: jax.Array, weights: jax.Array) -> Self:
        return super().fitted(h, weights)._replace(df=self.df)

    def pointwise(self, y: jax.Array, shape: tuple[int, ...], eta: jax.Array) -> Pair:
        return Likelihood.pointwise(self._replace(sd=self.precision**-0.5), y, shape, eta)

    def noise_variance(self, shape: tuple[int, ...], new: Likelihood | None) -> jax.Array:
        return super().noise_variance(shape, new) * jnp.where(self.df > 2, self.df / (self.df - 2), jnp.inf)
