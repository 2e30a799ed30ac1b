"""A likelihood as a local least-squares form, through which Laplace and EP see it.

That is rows A and a residual r, such that the log density has gradient Aᵀr and curvature AᵀA in the parameters.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.context import own_settings
from sparsevl_jax.likelihoods.protocols.definition import LikelihoodDensity, Pair
from sparsevl_jax.numerics.matrices import Scaled
from sparsevl_jax.numerics.special import first_two_derivatives


class Fit(NamedTuple):
    """The present posterior, as some rows of the least-squares form see it."""

    residual: jax.Array  # at its mean
    leverage: jax.Array  # diag(A Σ Aᵀ)
    # Called only where needed: eta at the mean, its Jacobian in the coordinates of A, and A Σ if A is an array.
    linearised: Callable[[], tuple[Any, ...]]

    def of(self, rows: slice) -> "Fit":
        return Fit(
            self.residual[rows],
            self.leverage[rows],
            lambda: tuple(x if x is None else x[rows] for x in self.linearised()),
        )


class LeastSquares(LikelihoodDensity):
    is_least_squares: ClassVar[bool] = False  # the form is exact
    is_concave: ClassVar[bool] = True  # if not, the form has more curvature than the log density; see `excess`

    def score_and_information(self, eta: jax.Array, h: jax.Array) -> Pair:
        """The first derivative of each log density, and the second negated."""
        first, second = first_two_derivatives(lambda eta: self.log_densities(eta, h), eta)
        return first, -second

    def positive_information(self, score: jax.Array, information: jax.Array) -> jax.Array:
        return information

    def typical_information(self, information: jax.Array) -> Any:
        """What a row's information is small against. A log rate or a logit has no units, and any other eta has."""
        if self.is_discrete:
            return 1
        typical = jnp.mean(jnp.abs(information), where=self.observed, axis=-1, keepdims=True)
        return jnp.nan_to_num(jax.lax.stop_gradient(typical), nan=1).clip(jnp.finfo(typical.dtype).tiny ** 0.7, 1)

    def least_squares(self, eta: jax.Array, jacobian: jax.Array, h: jax.Array) -> Pair:
        score, information = self.score_and_information(self.where_observed(eta), h)
        information = self.positive_information(score, information)
        root = floored_root(information, self.typical_information(information))
        return scale_rows(jnp.where(self.observed, root, 0), jacobian), jnp.where(self.observed, score / root, 0)

    def excess(self, eta: jax.Array, jacobian: jax.Array, h: jax.Array) -> jax.Array:
        """By how much the curvature in `least_squares` exceeds the true one, as a matrix in eta, times `jacobian`."""
        if self.is_concave:
            return jnp.zeros_like(jacobian)
        score, information = self.score_and_information(self.where_observed(eta), h)
        return scale_rows(self.where_observed(self.positive_information(score, information) - information), jacobian)

    def residuals(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        """Of order 1 and uncorrelated, if the model is right."""
        return self.least_squares(eta, eta[:, None], h)[1]

    def squared_size(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        """Of the prediction, in noise SDs: what rounding errors are relative to."""
        return jnp.sum(self.least_squares(eta, eta[:, None], h)[0] ** 2) + len(eta)

    @property
    def has_independent_rows(self) -> bool:
        """Whether `least_squares` only scales the rows of the Jacobian, if eta has the shape of y."""
        return True

    @property
    def is_white_noise(self) -> bool:
        """Whether this is least squares with, at most, one learned log precision for all rows.

        It then has `precision_shift`, `noise_conjugate` and `with_rows`.
        """
        return False


@jax.custom_jvp
def by_row_with_score(term: Any, eta: jax.Array) -> jax.Array:
    """Each row's log density, with the score for its derivative. That of a stable formula would be far longer."""
    return term.where_observed(term.log_densities(term.where_observed(eta), eta[:0]))


@by_row_with_score.defjvp
def _by_row_with_score_jvp(primals: Any, tangents: Any) -> Pair:
    term, eta = primals
    with own_settings():
        score, _ = term.score_and_information(term.where_observed(eta), eta[:0])
        return by_row_with_score(term, eta), term.where_observed(score * tangents[1])


def scale_rows(factor: jax.Array, matrix: Any) -> jax.Array:
    """Dropped rows may hold NaN, so they are replaced, not multiplied."""
    if isinstance(matrix, Scaled):
        return matrix.scaled(rows=factor)
    return jnp.where(factor[:, None] == 0, 0, factor[:, None] * matrix)


def floored_root(information: jax.Array, typical: Any = 1) -> jax.Array:
    return jnp.sqrt(jnp.maximum(information, typical * jnp.finfo(information.dtype).tiny ** 0.25))
