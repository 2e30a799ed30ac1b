"""Reducing to any other prior, by EP on the likelihood that the posterior implies."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from sparsevl_jax._core.checks import Condition
from sparsevl_jax._core.tree import PyTree, take
from sparsevl_jax.likelihoods import GaussianNoise
from sparsevl_jax.likelihoods.repeated import SummarisedNoise
from sparsevl_jax.methods.dispatch import sparsevl_fit
from sparsevl_jax.methods.ep.update import NOISE_RESERVE
from sparsevl_jax.methods.inputs import Inputs
from sparsevl_jax.methods.options import EP
from sparsevl_jax.models import Linear
from sparsevl_jax.numerics.linalg import factorise
from sparsevl_jax.numerics.special import safe_sqrt
from sparsevl_jax.posterior import Posterior
from sparsevl_jax.priors import Space
from sparsevl_jax.priors.space import flatten_priors
from sparsevl_jax.reduction.outcome import SLACK, UNLIKE, WIDER, Noise


def by_ep(
    posterior: Posterior, prior: PyTree, new: Space, freedom: jax.Array | None
) -> tuple[Posterior, list[Condition], Noise]:
    """EP on the linear Gaussian model that stands in for g and the likelihood."""
    old: Any = posterior._approximation
    space, (A, residual, log_likelihood) = old.space, _stand_in(posterior)
    y = residual + A @ old.centres[0]
    g: Any = _through_coordinates
    if space.is_gaussian and all(len(shape) < 2 for shape in new.layout.shapes):
        X = space.each(lambda prior, unit: prior.uncolour(unit), jnp.eye(A.shape[1], dtype=A.dtype)) @ A.T
        g, y, prior = Linear(X.T), y + space.params(0 * A[0]) @ X, tuple(flatten_priors(prior)[0])
    args = () if isinstance(g, Linear) else (A, space)
    likelihood: Any = GaussianNoise(1.0)
    if freedom is not None:
        used = jnp.sum(A * take(old.covariances, 0).times(A))
        reserve = NOISE_RESERVE * any(own and own.prior.sticks_at_zero for own in old.tilted)
        likelihood = SummarisedNoise(freedom, freedom - used - reserve - residual @ residual)
    reduced = sparsevl_fit(Inputs.of(g, y, prior, args, likelihood, None, 1), EP())
    before = likelihood.bound(residual, residual.shape, False)
    as_fitted = jnp.zeros(before.learned_size, A.dtype)
    energy = (
        reduced.free_energy + log_likelihood - before.log_density(0 * y, as_fitted) - before.learning_gain(as_fitted)
    )
    left = residual + A @ (old.centres[0] - space.standardise(reduced._marginals.estimate))
    noise = Noise(reduced.noise_precision, left @ left - residual @ residual)
    approximation = reduced._approximation
    approximation = replace(approximation, space=replace(approximation.space, layout=new.layout))
    priors = space.mapped(lambda own, tilted: take(tilted.prior, 0) if tilted else own, old.tilted)
    narrower = _spread(new) <= (1 + SLACK) * _spread(priors)
    stays = ~priors.each(lambda prior: prior.is_fixed()) | (approximation.marginals.estimate == old.marginals.estimate)
    reduced = replace(reduced, free_energy=energy, _approximation=approximation)
    return reduced, [(narrower, WIDER), (stays | ~narrower, UNLIKE)], noise


def is_on_a_working_set(posterior: Posterior) -> bool:
    return "free_energy_error" in posterior._diagnostics


def _through_coordinates(params: PyTree, A: jax.Array, space: Space) -> jax.Array:
    return A @ space.standardise(jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(params)]))


def _spread(space: Space) -> jax.Array:
    """Of each native parameter; under a sparse prior, of the weights that are not zero."""
    return space.each(lambda prior: prior.as_slab()[0].native_sd)


def _stand_in(posterior: Posterior) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Rows and a residual at the posterior mean, and the log likelihood there."""
    old: Any = posterior._approximation
    centre, covariance, tilted = take((old.centres, old.covariances, old.tilted), 0)
    (A, diagonal, log_det), variance = covariance.precision(), covariance.variances()
    sites, pull, of_priors = jnp.ones_like(centre), centre, -(centre**2) / 2
    for (_, at), own in zip(old.space, tilted, strict=True):
        if own is not None:
            root, miss = own.cavity.root, own.cavity.score - own.cavity.root * centre[at]
            evidence = own.prior.tilted_moments(own.cavity).log_normaliser + (miss**2 - jnp.log(variance[at])) / 2
            sites, pull = sites.at[at].set(1 / variance[at] - root**2), pull.at[at].set(root * miss)
            of_priors = of_priors.at[at].set(evidence)
    if is_on_a_working_set(posterior):  # most of what the data say is then on the diagonal
        A = jnp.vstack([A, jnp.diag(safe_sqrt(diagonal - sites))])
    eps, scales = jnp.finfo(centre.dtype).eps, jnp.sum(A**2, axis=0)
    if covariance.remainder is None:
        # The sites come off where the posterior is white: AᵀA would round away what tells a year from an intercept.
        root, rounding = covariance.root, eps * (len(A) + jnp.sqrt(jnp.max(scales * variance)))
        share = jnp.linalg.cholesky((1 + 32 * rounding) * jnp.eye(len(A), dtype=A.dtype) - (root.T * sites) @ root)
        A, residual = share.T @ A, solve_triangular(share, pull @ root, lower=True)
    else:
        weights = jax.lax.rsqrt(scales + sites)
        factor = factorise((A * weights).T, jnp.full(len(A), eps, A.dtype))
        residual = factor.solve(pull * weights, jnp.zeros(len(A), A.dtype))
    return A, residual, posterior.free_energy - of_priors.sum() + log_det / 2
