"""Gaussian noise (Eq. 1). A learned precision has a Gamma posterior, and h is the log of its mean."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sparsevl_jax._core.checks import Condition, as_numbers, check_broadcasts, finite
from sparsevl_jax.likelihoods.base import Likelihood, Pair, scale_rows
from sparsevl_jax.numerics.special import LOG_2PI, log_gamma_excess, safe_sqrt

# The default noise prior is Gamma(shape, rate · variance of y): flat in log precision up to a cut-off.
# A model that can interpolate has evidence that levels off as the noise vanishes, so it gets an earlier one.
_DEFAULT_SHAPE = 1e-3
_DEFAULT_RATE = 1e-12
_DEFAULT_RATE_IF_INTERPOLATING = 1e-7
_OUTLIER_LEVEL = 0.003


class GaussianNoise(Likelihood, saved_as="gaussian noise"):
    """y = g + noise (Eq. 1), with a known `sd` or a precision learned under Gamma(shape, rate).

    The default `precision_prior` is weak and follows the units of y; VBA's is `(1, 1)`.
    `weights` multiply the precision of each observation, and a weight of 0 drops it.
    """

    sd: Any
    precision_prior: Any
    weights: Any  # once bound: with a known sd included, and 0 where not observed
    # Once bound:
    has_default_prior: bool
    rows: Any  # how many were observed
    log_weight_sum: Any
    variance: Any  # of the weighted data; never 0
    # Once fitted:
    precision: Any

    static = ("has_default_prior",)
    by_row = ("sd", "weights")
    has_row_sites, is_least_squares = False, True

    def __init__(
        self,
        sd: ArrayLike | None = None,
        *,
        precision_prior: tuple[ArrayLike, ArrayLike] | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        if sd is not None and precision_prior is not None:
            raise ValueError("give sd (known noise) or precision_prior (learned noise), not both")
        given = {"sd": sd, "precision_prior": precision_prior, "weights": weights}
        fields = {name: None if value is None else as_numbers(value, name) for name, value in given.items()}
        if precision_prior is not None and as_numbers(precision_prior, "precision_prior").shape != (2,):
            raise ValueError("precision_prior must be a pair (shape, rate)")
        self._store(**fields)

    def conditions(self) -> Iterator[Condition]:
        for name in ("sd", "precision_prior"):
            if (value := getattr(self, name)) is not None:
                yield finite(value) & (value > 0), f"{name} must be finite and above 0"
        if self.weights is not None:
            yield finite(self.weights) & (self.weights >= 0), "weights must be finite and at least 0"

    def is_observed(self, y: Any) -> Any:
        return (y == y) if self.weights is None else (y == y) & (self.weights > 0)

    def bound(self, y: jax.Array, shape: tuple[int, ...], interpolating: Any) -> Self:
        flat = super().bound(y, shape, interpolating)
        y, count = flat.y, jnp.sum(self.copies(y), dtype=y.dtype)
        weights = flat.observed.astype(y.dtype) * (1 if flat.weights is None else flat.weights)
        if flat.sd is not None:
            weights = weights / flat.sd**2
        mean = jnp.sum(weights * y) / jnp.where(count > 0, jnp.sum(weights), 1)
        variance, power = (jnp.sum(weights * x**2) / jnp.maximum(count, 1) for x in (y - mean, y))
        constant = variance <= power * (100 * jnp.finfo(y.dtype).eps) ** 2
        variance = jnp.where(constant, jnp.where(power > 0, power, 1), variance)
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
            rows=count,
            log_weight_sum=log_weight_sum,
            variance=variance,
        )

    @property
    def count(self) -> jax.Array:
        return self.rows

    def _root(self, h: jax.Array) -> jax.Array:
        return safe_sqrt(self.weights) * jnp.exp(jnp.sum(h) / 2)

    def _residual(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        return self._root(h) * self.where_observed(self.y - eta)

    def log_density(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        return (self.count * (jnp.sum(h) - LOG_2PI) + self.log_weight_sum - jnp.sum(self._residual(eta, h) ** 2)) / 2

    def least_squares(self, eta: jax.Array, jacobian: jax.Array, h: jax.Array) -> Pair:
        return scale_rows(self._root(h), jacobian), self._residual(eta, h)

    def relative_rows(self, eta: jax.Array, jacobian: jax.Array) -> jax.Array:
        return scale_rows(safe_sqrt(self.weights / self.variance), jacobian)

    def restricted(self, kept: jax.Array) -> Self:
        dropped = self.observed & ~kept
        return self._replace(
            observed=self.observed & kept,
            weights=jnp.where(kept, self.weights, 0),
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
        """An outlier is judged against the other residuals, at a level that allows for their number."""
        squares, freedom = self._residual(eta, h) ** 2, jnp.maximum(self.count - 2, 1)
        ratio = squares / jnp.maximum(squares.sum() - squares, jnp.finfo(eta.dtype).tiny)
        deviate = jnp.sqrt((freedom - 0.5) * jnp.log1p(ratio))  # Student's t as a normal deviate
        outlying = (jax.lax.erfc(deviate * 0.5**0.5) * self.count < _OUTLIER_LEVEL) & (squares > 4)
        return {"outliers": jnp.sum(outlying, dtype=jnp.int32)}

    @property
    def is_white_noise(self) -> bool:
        return True

    def with_rows(self, y: jax.Array) -> Self:
        """The same likelihood over a rotation of its weighted rows."""
        return self._replace(y=y, weights=jnp.ones_like(y), observed=jnp.ones(y.shape, bool))

    # Learning the precision λ.

    @property
    def learned_size(self) -> int:
        return int(self.precision_prior is not None)

    def at_noise_share(self, share: float) -> jax.Array:
        return jnp.full(self.learned_size, -jnp.log(share * self.variance))

    def first_guess(self, eta: jax.Array) -> jax.Array:
        h = jnp.zeros(self.learned_size, eta.dtype)
        return self.learn(h, self._residual(eta, h), h, 0, False)

    def prior_mean(self, eta: jax.Array) -> jax.Array:
        if not self.learned_size or self.has_default_prior:
            return self.first_guess(eta)
        return jnp.log(self.precision_prior[:1] / self.precision_prior[1])

    def restrained(self, h: jax.Array, share: float) -> jax.Array:
        return jnp.minimum(h, self.at_noise_share(share))

    def learn(self, h: jax.Array, residual: jax.Array, leverage: jax.Array, reserve: float, plain: bool) -> jax.Array:
        """Added to the misfit, the reserve keeps the change finite."""
        if not self.learned_size:
            return h
        misfit, used = jnp.sum(residual**2) + reserve, jnp.sum(leverage)
        return (
            self.precision_shift(h, misfit + used, self.count)
            if plain
            else self.precision_shift(h, misfit, self.count - used)
        )

    def precision_shift(self, h: jax.Array, misfit: jax.Array, unused: jax.Array) -> jax.Array:
        """The change of h that solves λ = a / b, with b = b₀ + ½‖r‖² + ½ tr(J Σ Jᵀ).

        `misfit` is λ‖r‖², and `unused` is n - λ tr(J Σ Jᵀ), the degrees of freedom that the fit leaves.
        Holding those fixed, not the trace, keeps the fixed point and reaches it in far fewer steps.
        """
        shape, rate = self.precision_prior
        left = jnp.maximum(2 * shape + unused, jnp.finfo(h.dtype).eps * (shape + self.count))
        return jnp.log(left / (2 * rate * jnp.exp(h) + misfit))

    @property
    def noise_conjugate(self) -> jax.Array | None:
        """Given the parameters, a learned λ is Gamma(shape, rate + ½‖r‖²): that shape and rate."""
        return self.precision_prior + jnp.stack([self.count / 2, 0]) if self.learned_size else None

    def log_prior(self, h: jax.Array) -> Any:
        if not self.learned_size:
            return 0.0
        shape, rate = self.precision_prior
        gap = h[0] + jnp.log(rate) - jnp.log(shape)
        return -log_gamma_excess(shape) - shape * (jnp.expm1(gap) - gap)

    def learning_gain(self, h: jax.Array) -> jax.Array | float:
        """(n/2)(ψ(a) - ln a) - KL(Gamma(a, b) ‖ prior), with b = a / λ."""
        if not self.learned_size:
            return 0.0
        return log_gamma_excess(self.precision_prior[0] + self.count / 2) + self.log_prior(h)

    # For the posterior.

    def fitted(self, h: jax.Array, weights: jax.Array) -> Self:
        precision = weights @ jnp.exp(h[:, 0]) if self.sd is None else jnp.asarray(self.sd, weights.dtype) ** -2
        return self._of(precision=precision, weights=self.weights, sd=self.sd, precision_prior=None)

    def pointwise(self, y: jax.Array, shape: tuple[int, ...], eta: jax.Array) -> Pair:
        precision = 1 / self.noise_variance(shape, None).ravel()
        return (jnp.log(precision) - LOG_2PI - precision * (y.ravel() - eta) ** 2) / 2, self.is_observed(y).ravel()

    @property
    def noise_precision(self) -> Any:
        return self.precision

    def noise_variance(self, shape: tuple[int, ...], new: Likelihood | None) -> jax.Array:
        precision, weights = self.precision, self.weights
        if new is not None:
            if not isinstance(new, GaussianNoise):
                raise TypeError(f"noise must be True, False or a GaussianNoise, not {new!r}")
            precision, weights = precision if new.sd is None else new.sd**-2, new.weights
        for name, value in (("sd", precision), ("weights", weights)):
            try:
                check_broadcasts(value, name, shape, "a prediction")
            except ValueError as error:
                raise ValueError(f"{error}; give that of the new rows as noise=GaussianNoise({name}=...)") from None
        if weights is not None:  # a row that was dropped has no weight of its own
            precision = precision * jnp.where(weights > 0, weights, 1)
        return jnp.broadcast_to(1 / precision, shape)
