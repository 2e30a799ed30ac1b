"""The columns of a matrix apart from some covariates, as an intercept centres them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax.numerics.linalg import factorise
from sparsevl_jax.numerics.matrices import scale_columns
from sparsevl_jax.numerics.special import divide_or_zero, safe_sqrt

_MOST_COVARIATES = 256


class Residuals(NamedTuple):
    """Of columns that are scaled to length 1, from their least-squares fit by the covariates."""

    columns: Any
    basis: jax.Array | None  # orthonormal, of the covariates, if it is yet to be projected out of `columns`
    shares: jax.Array  # of each column's square that is left; 0 where that is only rounding

    @classmethod
    def of(cls, matrix: Any, covariates: np.ndarray, is_free: jax.Array) -> "Residuals":
        """`covariates` are positions of columns, which count where `is_free`. Too many of them are ignored."""
        squares, eps = (matrix**2).sum(axis=0), jnp.finfo(matrix.dtype).eps
        columns = scale_columns(matrix, divide_or_zero(jnp.ones_like(squares), safe_sqrt(squares)))
        whole = (squares > 0).astype(squares.dtype)
        if not 0 < len(covariates) <= min(_MOST_COVARIATES, len(matrix) - 1):
            return cls(columns, None, whole)
        ridge = jnp.full(len(covariates), eps, matrix.dtype)  # for covariates that are collinear, or zero
        basis = factorise(columns.take(covariates, axis=1) * is_free[covariates], ridge).whitened
        if not isinstance(columns, jax.Array):  # it is too large to copy, so the shares are a difference
            shares = whole - jnp.sum((basis.T @ columns) ** 2, axis=0)
            return cls(columns, basis, jnp.where(shares > 100 * eps, shares, 0))
        for _ in range(2):  # the second pass removes the rounding of the first
            columns -= basis @ (basis.T @ columns)
        shares = jnp.sum(columns**2, axis=0)
        return cls(columns, None, jnp.where(shares > (30 * eps) ** 2, shares, 0))

    def correlations(self, chosen: jax.Array) -> jax.Array:
        """Of the `chosen` columns with all. One of which nothing is left has 0, even with itself."""
        own = self.columns.take(chosen, axis=1)
        if self.basis is not None:
            own -= self.basis @ (self.basis.T @ own)
        inverse = divide_or_zero(jnp.ones_like(self.shares), jnp.sqrt(self.shares))
        return (inverse[chosen, None] * (own.T @ self.columns) * inverse).clip(-1, 1)
