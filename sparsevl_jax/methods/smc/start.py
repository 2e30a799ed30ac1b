"""The two Gaussians from which particles start: an approximation of the posterior, and one as wide as the prior."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax.methods.ep import inference as ep
from sparsevl_jax.methods.joint import Joint
from sparsevl_jax.methods.laplace.equations import Point, with_prior_at
from sparsevl_jax.methods.options import EP
from sparsevl_jax.methods.problem import Problem, Start
from sparsevl_jax.methods.sampled import moments
from sparsevl_jax.numerics.eigen import eigh
from sparsevl_jax.numerics.linalg import cholesky, inverse_cholesky

MOST_DENSE = 256  # coordinates, beyond which a full covariance costs more than it saves
_ONE_SD = 0.6827


class Frame(NamedTuple):
    """Coordinates u in which the approximation is standard normal, and the wide Gaussian has no correlations."""

    centre: jax.Array
    root: jax.Array  # a vector stands for a diagonal
    log_det: jax.Array
    wide_mean: jax.Array
    wide_sd: jax.Array

    @classmethod
    def of(cls, joint: Joint, centre: jax.Array, covariance: jax.Array) -> "Frame":
        """An approximation that has failed gives way to the wide Gaussian. A vector stands for a diagonal."""
        is_dense = covariance.ndim == 2
        is_usable = (
            jnp.isfinite(centre).all() & jnp.isfinite(cholesky(covariance) if is_dense else covariance**-0.5).all()
        )
        sd = jnp.sqrt(covariance.diagonal() if is_dense else covariance)
        wide_mean, wide_sd = joint.wide(jnp.where(is_usable, centre, 0), jnp.where(is_usable, sd, 0.1))
        centre = jnp.where(is_usable, centre, wide_mean)
        if not is_dense:
            sd = jnp.where(is_usable, sd, wide_sd)
            return cls(centre, sd, jnp.sum(jnp.log(sd)), (wide_mean - centre) / sd, wide_sd / sd)
        covariance = jnp.where(is_usable, covariance, jnp.diag(wide_sd**2))
        lower, whitener = cholesky(covariance), inverse_cholesky(covariance)
        relative = lower / wide_sd[:, None]
        precisions, turn = eigh(relative.T @ relative)
        precisions = jnp.maximum(precisions, jnp.finfo(centre.dtype).eps * precisions[-1])
        log_det = jnp.sum(jnp.log(lower.diagonal()))
        return cls(centre, lower @ turn, log_det, (wide_mean - centre) @ whitener @ turn, precisions**-0.5)

    def placed(self, u: jax.Array) -> jax.Array:
        return self.centre + (u * self.root if self.root.ndim == 1 else u @ self.root.T)

    def refitted(self, joint: Joint, u: jax.Array, weights: jax.Array) -> "Frame":
        """For weighted particles. Their correlations are shrunk, as they are fewer than they seem."""
        centre, sd = moments(weights, self.placed(u))
        if self.root.ndim == 1:
            return Frame.of(joint, centre, sd**2)
        own, kept = u - weights @ u, len(centre) / (len(centre) + 0.25 / (weights @ weights))
        spread = (weights * own.T) @ own
        spread = (1 - kept) * spread + kept * jnp.diag(spread.diagonal())
        return Frame.of(joint, centre, self.root @ spread @ self.root.T)


def first_gaussian(problem: Problem, joint: Joint, starts: Start, joint_starts: Start) -> tuple[jax.Array, jax.Array]:
    """Laplace's Gaussian; but EP's for sparse weights, of which a mode says little."""
    size = problem.space.layout.size
    if not problem.space.is_sparse or problem.curves_in_g_alone:
        return joint.gaussian(joint_starts, is_dense=size <= MOST_DENSE)
    plain = replace(problem, space=problem.space.mapped(lambda prior: prior.for_start()))
    found = ep.infer(EP(200, 1e-2), plain, starts, *ep.SECOND_ATTEMPTS)
    scales = zip(problem.space.priors, found.learned, strict=True)
    learned = jnp.concatenate([prior.at_scale_of(own) for prior, own in scales])
    space = with_prior_at(joint.problem, Point(learned, learned, learned)).space
    approximation: Any = found.approximation
    low, high = space.standardise(approximation.interval(_ONE_SD))
    centre, sd = (low + high) / 2, jnp.abs(high - low) / 2
    is_own = space.where(lambda prior: prior.is_gaussian or prior.is_joint)  # EP's coordinates are z
    centre = jnp.where(is_own, approximation.centres[0], centre)
    covariance = jax.tree.map(lambda leaf: leaf[0], approximation.covariances)
    sd = jnp.where(is_own, covariance.variances() ** 0.5, jnp.where(sd > 0, sd, 1))
    variances = jnp.concatenate([sd**2, joint.learned_variances()])
    return jnp.concatenate([centre, found.noise[0], learned]), variances
