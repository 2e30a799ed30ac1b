"""Gaussian noise, bound to its data, that is correlated along y's first axis.

Each row is replaced by its innovation: the part that the observed rows before it do not predict, over its SD.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp

from sparsevl_jax.likelihoods.protocols.definition import Pair
from sparsevl_jax.likelihoods.protocols.least_squares import scale_rows
from sparsevl_jax.likelihoods.white import WhiteNoise
from sparsevl_jax.numerics.linalg import inverse_cholesky
from sparsevl_jax.numerics.special import LOG_2PI


class CorrelatedNoise(WhiteNoise):
    def _innovations(self, columns: jax.Array, h: jax.Array) -> jax.Array:
        """A lower triangular map W of each column, with WᵀW the inverse of the correlation matrix."""
        raise NotImplementedError

    def _diagonals(self, h: jax.Array) -> Pair:
        """Of W and of WᵀW."""
        raise NotImplementedError

    def _whitened(self, columns: jax.Array, h: jax.Array) -> jax.Array:
        return jnp.where(self.observed[:, None], self._innovations(scale_rows(self._root(h), columns), h), 0)

    def _residual(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        return self._whitened((self.y - eta)[:, None], h)[:, 0]

    def _log_det(self, h: jax.Array) -> jax.Array:
        return jnp.sum(jnp.log(self._diagonals(h)[0]), where=self.observed)

    def log_density(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        return super().log_density(eta, h) + self._log_det(h)

    def least_squares(self, eta: jax.Array, jacobian: jax.Array, h: jax.Array) -> Pair:
        both = self._whitened(jnp.column_stack([jacobian, self.y - eta]), h)
        return both[:, :-1], both[:, -1]

    def leave_one_out(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        """The log density of each row given all the others."""
        gradient = jax.grad(self.log_density)(self.where_observed(eta), h)
        precision = jnp.where(self.observed, self._root(h) ** 2 * self._diagonals(h)[1], 1)
        return (jnp.log(precision) - LOG_2PI - gradient**2 / precision) / 2


class KnownCorrelation(CorrelatedNoise):
    whiteners: Any  # Wᵀ, for each series

    @classmethod
    def of(cls, white: WhiteNoise, correlation: jax.Array) -> Self:
        def whitener(seen: jax.Array) -> jax.Array:
            return inverse_cholesky(jnp.where(seen & seen[:, None], correlation, jnp.eye(len(seen), dtype=bool)))

        whiteners = jax.lax.map(whitener, white.observed.reshape(len(correlation), -1).T)
        return cls._of(**vars(white), whiteners=whiteners)

    def _innovations(self, columns: jax.Array, h: jax.Array) -> jax.Array:
        series = columns.reshape(*self.whiteners.shape[1::-1], -1)
        return jnp.einsum("kst,skp->tkp", self.whiteners, series).reshape(columns.shape)

    def _diagonals(self, h: jax.Array) -> Pair:
        return self.whiteners.diagonal(axis1=1, axis2=2).T.ravel(), jnp.sum(self.whiteners**2, axis=2).T.ravel()

    def with_rows(self, y: jax.Array) -> WhiteNoise:
        fields = {name: value for name, value in vars(self).items() if name != "whiteners"}
        fields["log_weight_sum"] = self.log_weight_sum + 2 * self._log_det(y[:0])
        return WhiteNoise._of(**fields).with_rows(y)
