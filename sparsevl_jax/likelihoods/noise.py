"""Noise that adds to g (Eq. 1), whatever its shape: its precision λ, known or learned.

A learned λ has a Gamma prior, and h begins with its log.
"""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.checks import check_broadcasts
from sparsevl_jax.likelihoods.base import Likelihood
from sparsevl_jax.likelihoods.protocols.least_squares import scale_rows
from sparsevl_jax.numerics.special import log_gamma_excess, safe_sqrt

# The default noise prior is Gamma(shape, rate · variance of y): flat in log precision up to a cut-off.
# A model that can interpolate has evidence that levels off as the noise vanishes, so it gets an earlier one.
_DEFAULT_SHAPE = 1e-3
_DEFAULT_RATE = 1e-12
_DEFAULT_RATE_IF_INTERPOLATING = 1e-7
_FLOOR_SHARE = 0.2  # of the learned variance; if the cut-off makes up more, it widens every SD by a tenth
_UNEQUAL = 1.3  # a ratio of two columns' noise SDs, from which one level for both misleads their tests
_FEWEST_ROWS = 8  # of a column whose noise is compared


def _unequal_noise(residuals: jax.Array, observed: jax.Array) -> jax.Array:
    """The largest column's noise over the smallest's, if that is large beyond chance; otherwise 0.

    It goes by mean absolute residuals, which an outlier moves less. The log of one has an SD of √((π / 2 - 1) / n).
    """
    counts = observed.sum(axis=0, dtype=residuals.dtype)
    logs, is_long = jnp.log(jnp.sum(abs(residuals), axis=0, where=observed) / counts), counts >= _FEWEST_ROWS
    margins = math.sqrt(4 + 2 * math.log(len(counts))) * jnp.sqrt((math.pi / 2 - 1) / counts)

    def gap(margins: Any) -> jax.Array:
        largest = jnp.max(logs - margins, where=is_long, initial=-jnp.inf)
        return largest - jnp.min(logs + margins, where=is_long, initial=jnp.inf)

    return jnp.where((gap(margins) > 0) & (gap(0) > math.log(_UNEQUAL)), jnp.exp(gap(0)), 0)


class Noise(Likelihood):
    sd: Any
    precision_prior: Any
    weights: Any  # once bound: with a known sd included, and 0 where not observed
    # Once bound:
    has_default_prior: bool
    root_weights: Any
    rows: Any  # how many were observed
    log_weight_sum: Any
    variance: Any  # of the weighted data; never 0
    # Once fitted:
    precision: Any
    stated_prior: Any = None  # the `precision_prior` of the fit

    static: ClassVar[tuple[str, ...]] = ("has_default_prior",)
    by_row = ("sd", "weights")

    def is_observed(self, y: Any) -> Any:
        return (y == y) if self.weights is None else (y == y) & (self.weights > 0)

    def bound(self, y: jax.Array, shape: tuple[int, ...], interpolating: Any) -> Self:
        flat = super().bound(y, shape, interpolating)
        y, copies = flat.y, jnp.where(self.is_observed(y), self.copies(y), 0).astype(y.dtype)
        weights = flat.observed.astype(y.dtype) * (1 if flat.weights is None else flat.weights)
        if flat.sd is not None:
            weights = weights / flat.sd**2
        variance = self._variance(y, weights, jnp.ravel(copies))
        precision_prior = flat.precision_prior
        if precision_prior is None and flat.sd is None:
            rate = jnp.where(interpolating, _DEFAULT_RATE_IF_INTERPOLATING, _DEFAULT_RATE)
            precision_prior = jnp.stack([_DEFAULT_SHAPE, rate * variance])
        log_weight_sum = jnp.sum(jnp.log(jnp.where(weights > 0, weights, 1)))
        return flat._replace(
            sd=None,
            has_default_prior=self.precision_prior is None,
            precision_prior=precision_prior,
            weights=weights,
            root_weights=safe_sqrt(weights),
            rows=copies.sum(),
            log_weight_sum=log_weight_sum,
            variance=variance,
        )

    def _variance(self, y: jax.Array, weights: jax.Array, copies: jax.Array) -> jax.Array:
        """What the defaults take as the spread of y."""
        mean = jnp.sum(weights * y) / jnp.where(copies.sum() > 0, jnp.sum(weights), 1)
        variance, power = (jnp.sum(weights * x**2) / jnp.maximum(copies.sum(), 1) for x in (y - mean, y))
        constant = variance <= power * (100 * jnp.finfo(y.dtype).eps) ** 2
        return jnp.where(constant, jnp.where(power > 0, power, 1), variance)

    @property
    def count(self) -> jax.Array:
        return self.rows

    def _root(self, h: jax.Array) -> jax.Array:
        """Of each row's precision."""
        return self.root_weights * jnp.exp(h[0] / 2) if self.learns_precision else self.root_weights

    def _residual(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        return self._root(h) * self.where_observed(self.y - eta)

    def relative_rows(self, eta: jax.Array, jacobian: jax.Array) -> jax.Array:
        return scale_rows(safe_sqrt(self.weights / self.variance), jacobian)

    def restricted(self, kept: jax.Array) -> Self:
        dropped = self.observed & ~kept
        return self._replace(
            observed=self.observed & kept,
            weights=jnp.where(kept, self.weights, 0),
            root_weights=jnp.where(kept, self.root_weights, 0),
            rows=self.rows - dropped.sum(),
            log_weight_sum=self.log_weight_sum - jnp.sum(jnp.log(self.weights), where=dropped),
        )

    def without_certain_rows(self, eta: jax.Array) -> Self:
        return self

    def expected(self, eta: jax.Array) -> jax.Array:
        return eta

    def r_squared(self, eta: jax.Array, weights: Any = 1) -> jax.Array:
        return super().r_squared(eta, self.weights)

    def diagnostics(self, eta: jax.Array, h: jax.Array) -> dict[str, jax.Array]:
        if not (self.learns_precision and self.has_default_prior):
            return {}
        return {"noise_at_floor": 2 * self.precision_prior[1] * jnp.exp(h[0]) > _FLOOR_SHARE * self.count}

    def diagnosed(self, eta: jax.Array, h: jax.Array, shape: tuple[int, ...]) -> dict[str, jax.Array]:
        found = super().diagnosed(eta, h, shape)
        if math.prod(shape[1:]) < 2:
            return found
        residuals, observed = (x.reshape(shape[0], -1) for x in (self.residuals(eta, h), self.observed))
        return found | {"unequal_noise": _unequal_noise(residuals, observed)}

    # Learning.

    @property
    def learns_precision(self) -> bool:
        return self.precision_prior is not None

    @property
    def learned_size(self) -> int:
        return int(self.learns_precision)

    @property
    def noise_freedom(self) -> jax.Array:
        return self.count + 2 * self.precision_prior[0] if self.learns_precision else self.count

    def _with_precision(self, log_precision: jax.Array, rest: float = 0) -> jax.Array:
        return jnp.where(np.arange(self.learned_size) < self.learns_precision, log_precision, rest)

    def at_noise_share(self, share: float) -> jax.Array:
        return self._with_precision(-jnp.log(share * self.variance))

    def first_guess(self, eta: jax.Array) -> jax.Array:
        h = jnp.zeros(self.learned_size, eta.dtype)
        if not self.learns_precision:
            return h
        return self._with_precision(self.precision_shift(h[0], self._first_misfit(eta), self.count))

    def _first_misfit(self, eta: jax.Array) -> jax.Array:
        return jnp.sum(self.weights * self.where_observed(self.y - eta) ** 2)

    def prior_mean(self, eta: jax.Array) -> jax.Array:
        if not self.learns_precision or self.has_default_prior:
            return self.first_guess(eta)
        return self._with_precision(jnp.log(self.precision_prior[0] / self.precision_prior[1]))

    def restrained(self, h: jax.Array, share: float) -> jax.Array:
        return jnp.minimum(h, self._with_precision(-jnp.log(share * self.variance), np.inf))

    def _updated(self, h: jax.Array, misfit: jax.Array, used: jax.Array, reserve: float, plain: bool) -> jax.Array:
        """The change of log λ. Added to the misfit, the reserve keeps it finite."""
        if plain:
            return self.precision_shift(h[:1], misfit + reserve + used, self.count)
        return self.precision_shift(h[:1], misfit + reserve, self.count - used)

    def precision_shift(self, h: jax.Array, misfit: jax.Array, unused: jax.Array) -> jax.Array:
        """The change of h that solves λ = a / b, with b = b₀ + ½‖r‖² + ½ tr(J Σ Jᵀ).

        `misfit` is λ‖r‖², and `unused` is n - λ tr(J Σ Jᵀ), the degrees of freedom that the fit leaves.
        Holding those fixed, not the trace, keeps the fixed point and reaches it in far fewer steps.
        """
        shape, rate = self.precision_prior
        left = jnp.maximum(2 * shape + unused, jnp.finfo(h.dtype).eps * (shape + self.count))
        return jnp.log(left / (2 * rate * jnp.exp(h) + misfit))

    def log_prior(self, h: jax.Array) -> Any:
        if not self.learns_precision:
            return 0.0
        shape, rate = self.precision_prior
        gap = h[0] + jnp.log(rate) - jnp.log(shape)
        return -log_gamma_excess(shape) - shape * (jnp.expm1(gap) - gap)

    def learning_gain(self, h: jax.Array) -> Any:
        """(n/2)(ψ(a) - ln a) - KL(Gamma(a, b) ‖ prior), with b = a / λ."""
        if not self.learns_precision:
            return self.log_prior(h)
        return log_gamma_excess(self.precision_prior[0] + self.count / 2) + self.log_prior(h)

    # For a simulation.

    def unit_noise(self, key: jax.Array, like: jax.ShapeDtypeStruct) -> jax.Array:
        raise NotImplementedError

    def givens(self, key: jax.Array, like: jax.ShapeDtypeStruct) -> dict[str, jax.Array]:
        if self.sd is None and self.precision_prior is not None:
            of_level, key = jax.random.split(key)
            return self.from_prior(of_level).givens(key, like)
        if self.sd is None:
            raise ValueError(
                f"a noise level that is learned cannot be simulated; give it as {type(self).__name__}(sd=...)"
            )
        found = super().givens(key, like)
        weights = found.get("weights", 1.0)
        return {
            "noise": jnp.where(
                weights > 0, found["sd"] * jnp.power(weights, -0.5) * self.unit_noise(key, like), jnp.nan
            )
        }

    def draw(self, key: jax.Array, eta: jax.Array, givens: dict[str, jax.Array]) -> jax.Array:
        return eta + givens["noise"]

    def from_prior(self, key: jax.Array) -> Self:
        if self.precision_prior is None:
            return self
        shape, rate = self.precision_prior
        return self._replace(sd=(jax.random.gamma(key, shape) / rate) ** -0.5, precision_prior=None)

    # For the posterior.

    def as_known(self) -> Self:
        return self if self.sd is not None else self._replace(sd=self.precision**-0.5)

    def fitted(self, h: jax.Array, weights: jax.Array) -> Self:
        precision = weights @ jnp.exp(h[:, 0]) if self.sd is None else jnp.asarray(self.sd, weights.dtype) ** -2
        fitted = self._of(precision=precision, weights=self.weights, sd=self.sd, precision_prior=None)
        return fitted if self.precision_prior is None else fitted._replace(stated_prior=self.precision_prior)

    def unfitted(self) -> tuple[Self, list[jax.Array]]:
        return self._replace(precision_prior=self.stated_prior), [jnp.log(self.precision)] if self.sd is None else []

    @property
    def noise_precision(self) -> Any:
        return self.precision

    def noise_variance(self, shape: tuple[int, ...], new: Likelihood | None) -> jax.Array:
        precision, weights = self.precision, self.weights
        if new is not None:
            if not isinstance(new, Noise):
                raise TypeError(f"noise must be True, False or a likelihood such as GaussianNoise(), not {new!r}")
            precision, weights = precision if new.sd is None else new.sd**-2, new.weights
        for name, value in (("sd", precision), ("weights", weights)):
            try:
                check_broadcasts(value, name, shape, "a prediction")
            except ValueError as error:
                raise ValueError(
                    f"{error}; give that of the new rows as noise={type(self).__name__}({name}=...)"
                ) from None
        if weights is not None:  # a row that was dropped has no weight of its own
            precision = precision * jnp.where(weights > 0, weights, 1)
        return jnp.broadcast_to(1 / precision, shape)
