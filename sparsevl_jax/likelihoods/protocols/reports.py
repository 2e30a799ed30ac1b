"""What a posterior asks of a likelihood."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from sparsevl_jax.likelihoods.protocols.definition import LikelihoodDensity, Pair
from sparsevl_jax.likelihoods.protocols.learning import LearningLikelihood
from sparsevl_jax.numerics.special import divide_or_zero


class Diagnosed(LearningLikelihood):
    """While it is bound."""

    def expected(self, eta: jax.Array) -> jax.Array:
        """The mean of y, in its shape."""
        return jnp.full_like(self.y, jnp.nan)

    def r_squared(self, eta: jax.Array, weights: Any = 1) -> jax.Array:
        """The share of the variance of y that its expected value explains."""
        weights = weights * self.observed.astype(self.y.dtype)
        mean = jnp.sum(weights * self.y, axis=0) / weights.sum()
        left, whole = (jnp.sum(weights * (self.y - m) ** 2) for m in (self.expected(self.where_observed(eta)), mean))
        return jnp.where(whole > 0, 1 - left / whole, jnp.nan)

    def diagnostics(self, eta: jax.Array, h: jax.Array) -> dict[str, jax.Array]:
        return {}

    def diagnosed(self, eta: jax.Array, h: jax.Array, shape: tuple[int, ...]) -> dict[str, jax.Array]:
        """Its own `diagnostics`, and those that any residuals give."""
        residual = self.residuals(eta, h)
        series = residual.reshape(shape[0] if shape else 1, -1)
        products = series[1:] * series[:-1]
        found = {
            "r_squared": self.r_squared(eta),
            "residual_autocorrelation": divide_or_zero(products.sum(), residual @ residual),
            # In its own standard errors, which allow for rows of unequal spread.
            "autocorrelation_score": divide_or_zero(products.sum(), jnp.linalg.norm(products.sum(axis=1))),
        }
        return found | self.diagnostics(eta, h)


class FittedLikelihood(LikelihoodDensity):
    """The likelihood as stated, with what was learned."""

    responds_by_row: ClassVar[bool] = True  # see `response`

    def fitted(self, h: jax.Array, weights: jax.Array) -> Self:
        """`h` has a row for each member of an average, with these weights."""
        return self

    def unfitted(self) -> tuple[Self, list[jax.Array]]:
        """Undoes `fitted`: the likelihood as stated, and the parts of an h near the one that it learned."""
        return self, []

    def hyperparameters(self) -> dict[str, jax.Array]:
        return {}

    def pointwise(self, y: jax.Array, shape: tuple[int, ...], eta: jax.Array) -> Pair:
        """The log density of each observation under what was learned, and which ones count."""
        term = self.bound(y, shape, False)
        return term.log_densities(term.where_observed(eta), eta[:0]), term.observed.ravel()

    def response(self, eta: jax.Array) -> jax.Array:
        """The mean, probability or rate that eta stands for, in the shape of g's output. Increasing."""
        return eta

    def mean_response(self, mean: jax.Array, sd: jax.Array) -> jax.Array:
        """Its mean where eta is N(mean, sd²)."""
        return mean

    @property
    def noise_precision(self) -> Any:
        return None

    def noise_variance(self, shape: tuple[int, ...], new: Any) -> jax.Array:
        """Of new observations of this shape, with the settings of `new` if that is given."""
        raise ValueError("noise=True needs GaussianNoise or StudentT; for probabilities and rates use predict_response")
