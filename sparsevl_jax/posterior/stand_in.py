"""The Gaussian that stands in for g and the likelihood, near where a search has ended."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from sparsevl_jax.numerics.covariance import Covariance
from sparsevl_jax.numerics.linalg import factorise
from sparsevl_jax.numerics.special import safe_sqrt


class StandIn(NamedTuple):
    """A linear model with unit noise: ln p(y | z) ≈ −‖residual − A (z − centre)‖² / 2, up to a constant."""

    centre: jax.Array
    A: Any
    residual: jax.Array
    # What it was made from. A posterior does not keep these.
    eta: Any = None
    jacobian: Any = None  # of eta, in w

    def residual_at(self, z: jax.Array) -> jax.Array:
        """At z = 0, this is what the linear model takes for y."""
        return self.residual + self.A @ (self.centre - z)


class FoldedStandIn(NamedTuple):
    """The stand-in as a posterior keeps it. Its rows are not stored twice: AᵀA = Σ⁻¹ − diag(site_precision)."""

    log_likelihood: jax.Array  # at the posterior mean, with the cost of learning the noise
    gradient: jax.Array  # there
    site_precision: jax.Array  # of the prior, or of the Gaussian that EP has put in its place

    @classmethod
    def under_standard_prior(cls, mean: jax.Array, free_energy: jax.Array, log_det: jax.Array) -> "FoldedStandIn":
        """Eq. 10, solved for the likelihood. At the mean its gradient balances that of the prior N(0, I)."""
        return cls(free_energy + (mean @ mean + log_det) / 2, mean, jnp.ones_like(mean))

    def unfolded(self, mean: jax.Array, covariance: Covariance, *, is_on_a_working_set: bool) -> StandIn:
        """Rows A with that AᵀA, and the residual for which Aᵀ · residual is the gradient."""
        A, diagonal, _ = covariance.precision()
        if is_on_a_working_set:  # most of what the data say is then on the diagonal
            A = jnp.vstack([A, jnp.diag(safe_sqrt(diagonal - self.site_precision))])
        eps, squares = jnp.finfo(mean.dtype).eps, jnp.sum(A**2, axis=0)
        if covariance.remainder is not None:  # it holds the data's rows apart from the sites
            scales = jax.lax.rsqrt(squares + self.site_precision)
            factor = factorise((A * scales).T, jnp.full(len(A), eps, A.dtype))
            return StandIn(mean, A, factor.solve(self.gradient * scales, jnp.zeros(len(A), A.dtype)))
        # The sites come off where the posterior is white: AᵀA would round away what tells a year from an intercept.
        root, rounding = covariance.root, eps * (len(A) + jnp.sqrt(jnp.max(squares * covariance.variances())))
        identity = (1 + 32 * rounding) * jnp.eye(len(A), dtype=A.dtype)
        share = jnp.linalg.cholesky(identity - (root.T * self.site_precision) @ root)
        return StandIn(mean, share.T @ A, solve_triangular(share, self.gradient @ root, lower=True))
