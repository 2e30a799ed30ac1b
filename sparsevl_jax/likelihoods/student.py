"""Noise with heavy tails."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sparsevl_jax._core.checks import Condition, as_numbers, as_setting, finite
from sparsevl_jax.likelihoods import tilted
from sparsevl_jax.likelihoods.base import Likelihood
from sparsevl_jax.likelihoods.noise import Noise
from sparsevl_jax.likelihoods.protocols.definition import Pair, positive_setting
from sparsevl_jax.likelihoods.protocols.least_squares import Fit
from sparsevl_jax.numerics import quadrature
from sparsevl_jax.numerics.densities import log_student_peak
from sparsevl_jax.numerics.special import log_gamma_excess

_NODES = 64
_WILD = 100.0  # median deviations from the median


def is_tame(y: Any, copies: Any, xp: Any = jnp) -> Any:
    """False for values so far out, such as a code for "missing", that they would set the variance of y alone."""

    def median(values: Any, weights: Any) -> Any:
        order = xp.argsort(values)
        return values[order[xp.argmax(xp.cumsum(weights[order]) >= weights.sum() / 2)]]

    deviations = abs(y - median(y, copies))
    return (copies > 0) & (deviations <= _WILD * median(deviations, copies * (deviations > 0)))


class StudentT(Noise, saved_as="student"):
    """y = g + sd · t, with t from Student's distribution. Outliers then lose their pull.

    Args:
        df: its degrees of freedom.
        sd: the scale, which is learned if `None`. The noise's own SD is larger, by √(df / (df - 2)).

    Examples:
        >>> model, prior = svl.Linear(np.ones((4, 1))), svl.GaussianPrior(1, scale=10.0)
        >>> post = svl.fit(model, [1.9, 2.0, 2.1, 50.0], prior, likelihood=svl.StudentT(sd=0.3))
        >>> print(f"{post.estimate[0]:.1f}")
        2.0
    """

    df: Any
    tame: Any  # once bound; see `is_tame`
    precision_prior = weights = None

    is_concave = False

    def __init__(self, df: ArrayLike = 4.0, sd: ArrayLike | None = None) -> None:
        self._store(df=as_numbers(df, "df"), sd=None if sd is None else as_setting(sd, "sd"))
        if self.df.ndim:
            raise ValueError(f"df must be one number, not of shape {self.df.shape}")

    def conditions(self) -> Iterator[Condition]:
        yield finite(self.df) & (self.df > 0), "df must be finite and above 0"
        if self.sd is not None:
            yield positive_setting(self.sd, "sd")

    def bound(self, y: jax.Array, shape: tuple[int, ...], interpolating: Any) -> Self:
        flat = super().bound(y, shape, interpolating)
        return flat._replace(tame=is_tame(jax.lax.stop_gradient(flat.y), flat.observed * flat.row_copies))

    def _variance(self, y: jax.Array, weights: jax.Array, copies: jax.Array) -> jax.Array:
        tame = is_tame(*jax.lax.stop_gradient((y, copies)))
        return super()._variance(*(jnp.where(tame, x, 0) for x in (y, weights, copies)))

    def _first_misfit(self, eta: jax.Array) -> jax.Array:
        return super()._first_misfit(jnp.where(self.tame, eta, self.y))

    def _gap(self, eta: jax.Array, h: jax.Array) -> Pair:
        """y - eta, held to where its square cannot overflow; and the log of the factor that this takes off."""
        gap = self.y - eta
        most = jax.lax.stop_gradient(jnp.finfo(gap.dtype).max ** 0.15 * jax.lax.rsqrt(self._row_precision(h)))
        is_far = jnp.abs(gap) > most
        beyond = jnp.log(jnp.where(is_far, jnp.abs(gap), most)) - jnp.log(most)
        return jnp.where(is_far, jnp.sign(gap) * most, gap), beyond

    def _row_precision(self, h: jax.Array) -> jax.Array:
        return jnp.where(self.observed, self.weights / self.row_copies, 1) * jnp.exp(jnp.sum(h))

    def _log_peak(self, h: jax.Array) -> jax.Array:
        return self.row_copies * (log_student_peak(self.df) + jnp.log(self._row_precision(h)) / 2)

    def log_densities(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        gap, beyond = self._gap(eta, h)
        log_spread = jnp.log1p(self._row_precision(h) * gap**2 / self.df) / 2 + beyond
        return self._log_peak(h) - self.row_copies * (self.df + 1) * log_spread

    def score_and_information(self, eta: jax.Array, h: jax.Array) -> Pair:
        precision, (gap, _) = self._row_precision(h), self._gap(eta, h)
        nearness = self.df / (self.df + precision * gap**2)
        weight = self.row_copies * precision * (1 + 1 / self.df) * nearness
        return weight * gap, weight * (2 * nearness - 1)

    def positive_information(self, score: jax.Array, information: jax.Array) -> jax.Array:
        return jnp.maximum(information, score**2 / (100 * self.row_copies))

    def residuals(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        score = self.score_and_information(self.where_observed(eta), h)[0]
        return self.where_observed(score * jax.lax.rsqrt(self._row_precision(h)))

    def typical_eta(self) -> jax.Array:
        return jnp.where(self.tame, self.y, jnp.mean(self.y, where=self.tame))

    def _occam(self) -> jax.Array:
        """The data say less of the precision than under Gaussian noise, which `learning_gain` assumes."""
        return jnp.log(self.df / (self.df + 3)) / 2

    def learn(self, h: jax.Array, fit: Fit, reserve: float, plain: bool) -> tuple[jax.Array, Any]:
        """As for Gaussian noise, with each row's square weighed down by how far out it is."""
        if not self.learns_precision:
            return h, 0.0
        eta = self.where_observed(fit.linearised()[0])
        misfit = jnp.sum(self.score_and_information(eta, h)[0] * self._gap(eta, h)[0], where=self.observed)
        return self._updated(h, misfit, fit.leverage.sum(), reserve, plain), self._occam()

    def tilted_rows(self, h: jax.Array, mean: jax.Array, sd: jax.Array, reserve: float) -> tilted.TiltedRows:
        """The noise is Gaussian given a Gamma factor on its precision, so the integral is over the log of that.

        A grid in eta could not resolve both a wide cavity and a narrow likelihood.
        """
        shape, (gap, beyond) = self.row_copies * (self.df + 1) / 2, map(self.where_observed, self._gap(mean, h))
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
        # For a far outlier the integrand ends long before a factor of 1, where its gap alone costs too much.
        cost = quadrature.DEPTH + shape * (1 - lowest) + jnp.log1p(typical * jnp.exp(lowest) * sd**2) / 2
        highest = -jnp.log(jnp.maximum(typical * (gap**2 / (2 * cost) - sd**2), 1 / (1 + reach)))
        rule = quadrature.trapezoid(log_integrand, lowest - reach, highest, _NODES)
        precision, share = given(rule.nodes)
        mean_precision, spread = rule.moments(precision)
        learning: tuple[jax.Array, Any] = h, 0.0
        if self.learns_precision:
            misfit, used = (jnp.sum(rule.mean(x), where=self.observed) for x in (share * precision * gap**2, 1 - share))
            learning = self._updated(h, misfit, used, reserve, False), self._occam()
        return tilted.TiltedRows(
            log_normaliser=rule.log_integral + self._log_peak(h) - log_gamma_excess(shape) - 2 * shape * beyond,
            score=gap * mean_precision,
            curvature=mean_precision - gap**2 * spread,
            shrinkage=rule.mean(share) + (sd * gap) ** 2 * spread,
            learning=learning,
        )

    def unit_noise(self, key: jax.Array, like: jax.ShapeDtypeStruct) -> jax.Array:
        return jax.random.t(key, self.df, like.shape, like.dtype)

    def fitted(self, h: jax.Array, weights: jax.Array) -> Self:
        return super().fitted(h, weights)._replace(df=self.df)

    def pointwise(self, y: jax.Array, shape: tuple[int, ...], eta: jax.Array) -> Pair:
        return Likelihood.pointwise(self.as_known(), y, shape, eta)

    def noise_variance(self, shape: tuple[int, ...], new: Likelihood | None) -> jax.Array:
        return super().noise_variance(shape, new) * jnp.where(self.df > 2, self.df / (self.df - 2), jnp.inf)
