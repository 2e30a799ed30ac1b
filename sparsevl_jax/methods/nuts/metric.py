"""The Gaussian by which the chains scale their moves, and learning it from their draws."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax.methods.sampled import moments
from sparsevl_jax.methods.smc.start import MOST_DENSE
from sparsevl_jax.numerics.eigen import eigh
from sparsevl_jax.numerics.linalg import cholesky, inverse_cholesky

_SHRINKAGE = 0.1  # toward no correlations, where the draws are as few as the coordinates; fewer leave directions unseen


class Metric(NamedTuple):
    centre: jax.Array
    root: jax.Array  # a vector stands for a diagonal
    inverse: jax.Array  # of the root

    @classmethod
    def standard(cls, size: int, dtype: Any) -> "Metric":
        root = jnp.eye(size, dtype=dtype) if size <= MOST_DENSE else jnp.ones(size, dtype)
        return cls(jnp.zeros(size, dtype), root, root)

    def placed(self, standard: jax.Array) -> jax.Array:
        return self.centre + _applied(self.root, standard)

    def standardised(self, v: jax.Array) -> jax.Array:
        return _applied(self.inverse, v - self.centre)

    def refitted(self, weights: jax.Array, draws: jax.Array, gradients: jax.Array) -> "Metric":
        """From rows of draws, and of the log density's gradient there, both in this metric's standard coordinates.

        With their covariances S and G, the new one solves Σ G Σ = S. That minimises the Fisher divergence, and is exact
        for a Gaussian from as few draws as span it, as in nutpie. Chains that have not moved teach nothing.
        """
        (mean, sd), (mean_gradient, gradient_sd) = moments(weights, draws), moments(weights, gradients)
        scale = jnp.sqrt(sd / gradient_sd)
        scale = jnp.where(jnp.isfinite(scale) & (scale > 0), scale, 1)
        if self.root.ndim == 1:
            return Metric(self.placed(mean), self.root * scale, self.inverse / scale)

        ridge = (_SHRINKAGE * len(mean) * weights @ weights + 1e-4) * jnp.diag(jnp.maximum(sd * gradient_sd, 0.1))
        S, G = ((weights * x.T) @ x + ridge for x in ((draws - mean) / scale, (gradients - mean_gradient) * scale))
        lower = cholesky(G)
        values, vectors = eigh(lower.T @ S @ lower)
        root = scale[:, None] * (inverse_cholesky(G) @ vectors) * values**0.25
        inverse = ((lower @ vectors) / scale[:, None] / values**0.25).T
        found = Metric(self.placed(mean), self.root @ root, inverse @ self.inverse)
        is_usable = jnp.isfinite(found.root).all() & jnp.isfinite(found.inverse).all()
        return jax.tree.map(lambda new, old: jnp.where(is_usable, new, old), found, self)


def _applied(matrix: jax.Array, rows: jax.Array) -> jax.Array:
    return rows * matrix if matrix.ndim == 1 else rows @ matrix.T
