"""Gaussian noise (Eq. 1) as users state it. Bound to data, it is white, autoregressive or of a known correlation."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sparsevl_jax._core.checks import Condition, as_numbers, as_setting, check_count, finite
from sparsevl_jax._core.tree import is_traced
from sparsevl_jax.likelihoods.autoregressive import AutoregressiveNoise, coloured, levinson
from sparsevl_jax.likelihoods.correlated import KnownCorrelation
from sparsevl_jax.likelihoods.protocols.definition import Pair, or_unknown, positive_setting
from sparsevl_jax.likelihoods.protocols.filters import Sensed
from sparsevl_jax.likelihoods.white import WhiteNoise
from sparsevl_jax.numerics.linalg import cholesky
from sparsevl_jax.numerics.special import LOG_2PI


class GaussianNoise(WhiteNoise, saved_as="gaussian noise"):
    """y = g + noise (Eq. 1). With `ar` or `correlation`, `sd` and the precision are those of one observation.

    Args:
        sd: that of the noise, or an array that broadcasts to y. It is learned if `None`.
        precision_prior: `(shape, rate)` of the Gamma prior on a learned precision. The default is weak and follows the
            units of y; VBA's is `(1, 1)`.
        weights: they multiply the precision of each observation, and a weight of 0 drops it.
        ar: the order of an autoregression along y's first axis, which is learned.
        correlation: a known matrix, over that axis or over the flattened y.

    Examples:
        >>> model, prior = svl.Linear(np.ones((4, 1))), svl.GaussianPrior(1, scale=10.0)
        >>> post = svl.fit(model, [1.0, 2.0, 2.0, 3.0], prior, likelihood=svl.GaussianNoise(sd=0.5))
        >>> print(f"{post.estimate[0]:.1f}")
        2.0
    """

    ar: int = 0
    correlation: Any = None
    has_gaps: bool = True  # some row that is not observed may have an observed one after it
    # Once fitted with `ar`:
    partials: Any
    coefficients: Any

    static = (*WhiteNoise.static, "ar", "has_gaps")

    def __init__(
        self,
        sd: ArrayLike | None = None,
        *,
        precision_prior: tuple[ArrayLike, ArrayLike] | None = None,
        weights: ArrayLike | None = None,
        ar: int = 0,
        correlation: ArrayLike | None = None,
    ) -> None:
        if sd is not None and precision_prior is not None:
            raise ValueError("give sd (known noise) or precision_prior (learned noise), not both")
        given = {"sd": sd, "precision_prior": precision_prior, "weights": weights}
        fields = {name: None if value is None else as_setting(value, name) for name, value in given.items()}
        if precision_prior is not None and as_numbers(precision_prior, "precision_prior").shape != (2,):
            raise ValueError("precision_prior must be a pair (shape, rate)")
        check_count(ar, "ar", 0)
        if ar and correlation is not None:
            raise ValueError("give ar (a learned correlation) or correlation (a known one), not both")
        if ar:
            fields["ar"] = int(ar)
        if correlation is not None:
            fields["correlation"] = _as_correlation(correlation)
        self._store(**fields)

    def conditions(self) -> Iterator[Condition]:
        if self.sd is not None:
            yield positive_setting(self.sd, "sd")
        if (pair := self.precision_prior) is not None:
            yield finite(pair) & (pair > 0), "precision_prior must be finite and above 0"
        if self.weights is not None:
            yield (
                or_unknown(self.weights, finite(self.weights) & (self.weights >= 0)),
                "weights must be finite and at least 0",
            )
        if (matrix := self.correlation) is not None:
            yield abs(matrix - matrix.T) < 1e-5, "correlation must be finite and symmetric"
            yield abs(matrix.diagonal() - 1) < 1e-5, "correlation must have 1 on its diagonal; give the SDs as sd"

    def data_conditions(self, y: Any) -> Iterator[Condition]:
        length = len(y) if y.ndim else 1
        if self.ar and length <= self.ar + 1:
            raise ValueError(
                f"ar={self.ar} needs more than {self.ar + 1} rows along y's first axis, which has {length}"
            )
        if self.correlation is not None and len(self.correlation) not in (length, y.size):
            raise ValueError(f"correlation has shape {self.correlation.shape}, which does not fit y of shape {y.shape}")
        yield from super().data_conditions(y)

    def prepared(self, y: Any, dtype: Any) -> Self:
        if not self.ar or is_traced((y, self.weights)):
            return self
        observed = self.is_observed(y)
        return self._replace(has_gaps=bool(np.any(observed[1:] & ~observed[:-1])))

    def resized(self, y: np.ndarray, rows: int) -> Self | None:
        return super().resized(y, rows) if self.correlation is None else None

    def bound(self, y: jax.Array, shape: tuple[int, ...], interpolating: Any) -> Any:
        white = super().bound(y, shape, interpolating)
        if self.ar:
            return AutoregressiveNoise.of(white, len(y))
        if self.correlation is None:
            return white
        return KnownCorrelation.of(white._replace(correlation=None), white.correlation)

    @property
    def has_independent_rows(self) -> bool:
        return not self.ar and self.correlation is None

    can_be_filtered = is_gaussian_in_its_mean = has_independent_rows

    def log_density_by_row(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        _, residual, offset = self.sensed(eta, h)
        return offset - residual**2 / 2

    def sensed(self, eta: jax.Array, h: jax.Array) -> Sensed:
        root = self._root(h)
        offset = self.where_observed(jnp.log(jnp.where(self.observed, root, 1)) - LOG_2PI / 2)
        return Sensed(root, self._residual(eta, h), offset)

    def unit_noise(self, key: jax.Array, like: jax.ShapeDtypeStruct) -> jax.Array:
        """The coefficients of an autoregression come from their prior, unless they have been fitted."""
        keys = jax.random.split(key)
        white = jax.random.normal(keys[0], like.shape, like.dtype)
        if self.ar:
            drawn = jax.random.uniform(keys[1], (self.ar,), like.dtype, -1, 1)
            return coloured(jnp.asarray(vars(self).get("partials", drawn), like.dtype), white)
        if self.correlation is None:
            return white
        if len(self.correlation) not in (*like.shape[:1], white.size):
            raise ValueError(f"correlation has shape {self.correlation.shape}, but g returns shape {like.shape}")
        root = cholesky(jnp.asarray(self.correlation, like.dtype))
        return (root @ white.reshape(len(root), -1)).reshape(like.shape)

    # For the posterior.

    def fitted(self, h: jax.Array, weights: jax.Array) -> Self:
        white = super().fitted(h, weights)
        if self.ar:
            partials = weights @ jnp.tanh(h[:, -self.ar :])
            return white._replace(ar=self.ar, partials=partials, coefficients=levinson(partials)[0])
        return white if self.correlation is None else white._replace(correlation=self.correlation)

    def unfitted(self) -> tuple[Self, list[jax.Array]]:
        stated, parts = super().unfitted()
        return stated, [*parts, jnp.arctanh(self.partials)] if self.ar else parts

    def hyperparameters(self) -> dict[str, jax.Array]:
        return {"ar": self.coefficients} if self.ar else {}

    def pointwise(self, y: jax.Array, shape: tuple[int, ...], eta: jax.Array) -> Pair:
        precision, observed = 1 / self.noise_variance(shape, None).ravel(), self.is_observed(y).ravel()
        if not self.ar and self.correlation is None:
            return (jnp.log(precision) - LOG_2PI - precision * (y.ravel() - eta) ** 2) / 2, observed
        known = self.as_known().bound(y, shape, False)
        return known.leave_one_out(eta, jnp.arctanh(self.partials) if self.ar else eta[:0]), observed


def _as_correlation(value: Any) -> Any:
    matrix = as_numbers(value, "correlation")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"correlation must be a square matrix, not of shape {matrix.shape}")
    if isinstance(matrix, np.ndarray) and np.isfinite(matrix).all():
        try:
            np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            raise ValueError("correlation must be positive definite") from None
    return matrix
