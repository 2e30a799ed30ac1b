"""The curvature of those outputs of g that are log densities themselves, as under `LogLikelihood`.

No likelihood gives them rows, so rows are made from the Hessian of their sum f. That is taken in the weights w, or, for
a wide `Linear` model, in eta = X w, where it is the smaller.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax.likelihoods.observations import Observations
from sparsevl_jax.likelihoods.protocols.definition import Pair
from sparsevl_jax.likelihoods.protocols.least_squares import scale_rows
from sparsevl_jax.models.traced import TracedModel
from sparsevl_jax.numerics.curvature import as_least_squares, in_one_unit
from sparsevl_jax.numerics.matrices import dense
from sparsevl_jax.numerics.special import divide_or_zero
from sparsevl_jax.priors import Space


class LogDensities(NamedTuple):
    model: TracedModel
    data: Observations
    space: Space
    is_differentiated_twice: bool

    def least_squares(self, w: jax.Array, jacobian: jax.Array) -> Pair:
        """Rows and residuals that have the curvature and the gradient of f."""
        return self._rows_through_eta(w) if self.model.curves_through_eta else self._rows_of_hessian(w, jacobian)

    def diagonal(self, w: jax.Array) -> jax.Array:
        """Of the curvature in w."""
        if not self.model.curves_through_eta:
            return self._in_weights(w).diagonal()
        _, H = self.in_eta(w)
        return jnp.sum(H @ self.X * self.X, axis=0)

    def scores(self, jacobian: jax.Array) -> jax.Array:
        """The gradient of each density in w."""
        return scale_rows(self._counted(jacobian.dtype), jacobian)

    @property
    def X(self) -> jax.Array:
        """Of a model that curves through eta."""
        return dense(self.model.X)

    def in_eta(self, w: jax.Array, basis: jax.Array | None = None, *, is_rare: bool = False) -> Pair:
        """The gradient of f in eta, and its curvature H; or BᵀHB and so on, in a basis B."""
        gradient, hessian = self.model.by_eta(w, self._counted(w.dtype), basis, is_rare=is_rare)
        return gradient, -hessian

    def _in_weights(self, w: jax.Array) -> jax.Array:
        """The curvature of f in w."""
        width = jnp.abs(self.space.params(0 * w + 0.1) - self.space.params(0 * w))
        resolution = jax.lax.stop_gradient(jnp.finfo(w.dtype).eps ** 0.35 * jnp.maximum(jnp.abs(w) + width, 1e-8))
        return -self.model.weighted_hessian(w, self._counted(w.dtype), resolution)

    def _rows_through_eta(self, w: jax.Array) -> Pair:
        """The curvature in w is XᵀHX, so n rows R X stand in for it, where RᵀR = H."""
        root, residual = in_one_unit(partial(self.in_eta, w), len(self.X), w.dtype)
        return root @ self.X, residual

    def _rows_of_hessian(self, w: jax.Array, jacobian: jax.Array) -> Pair:
        """p rows, from the curvature in w.

        float32 needs a second pass for the rows themselves. float64 needs it for their second derivatives, which lose
        all but three digits if the curvature is singular, as it is for p > n.
        """

        def in_basis(basis: jax.Array) -> jax.Array:
            return -self.model.hessian_in_basis(w, self._counted(w.dtype), basis)

        needs_digits = w.dtype != jnp.float64 or self.is_differentiated_twice
        second_pass = in_basis if needs_digits and self.model.allows_hessian and len(w) > 1 else None
        gradient = self.scores(jacobian).sum(axis=0)
        return as_least_squares(self._in_weights(w), gradient, second_pass, self._slight_curvature(w))

    def _slight_curvature(self, w: jax.Array) -> jax.Array:
        """About the prior's own, or less for a parameter that lies beyond its prior's scale."""
        reach = jnp.abs(w) + jnp.abs(self.space.params(0 * w + 1) - self.space.params(0 * w))
        return jax.lax.stop_gradient(divide_or_zero(jnp.ones_like(w), reach**2))

    def _counted(self, dtype: jax.typing.DTypeLike) -> jax.Array:
        """1 for each element of eta that is the log density of something observed, and otherwise 0."""
        return jnp.concatenate(
            [term.where_observed(jnp.full(at.stop - at.start, term.is_log_density, dtype)) for term, at in self.data]
        )
