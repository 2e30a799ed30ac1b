"""Reducing to any other prior, by EP on the stand-in for the likelihood that the posterior has kept."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax._core.checks import Condition
from sparsevl_jax._core.tree import PyTree, take
from sparsevl_jax.likelihoods import GaussianNoise
from sparsevl_jax.likelihoods.repeated import SummarisedNoise
from sparsevl_jax.methods.dispatch import sparsevl_fit
from sparsevl_jax.methods.ep.update import NOISE_RESERVE
from sparsevl_jax.methods.inputs import Inputs
from sparsevl_jax.methods.options import EP
from sparsevl_jax.models import Linear
from sparsevl_jax.posterior import Posterior
from sparsevl_jax.posterior.stand_in import FoldedStandIn
from sparsevl_jax.priors import Space
from sparsevl_jax.priors.space import flatten_priors
from sparsevl_jax.reduction.outcome import SLACK, UNLIKE, WIDER, NoiseChange


def by_ep(
    posterior: Posterior, prior: PyTree, new: Space, freedom: jax.Array | None
) -> tuple[Posterior, list[Condition], NoiseChange]:
    """EP on the linear Gaussian model that stands in for g and the likelihood."""
    old: Any = posterior._approximation
    space, (centre, covariance) = old.space, take((old.centres, old.covariances), 0)
    folded = old.stand_in or _of_older_file(old, posterior.free_energy)
    stand_in = folded.unfolded(centre, covariance, is_on_a_working_set=is_on_a_working_set(posterior))
    A, residual, y = stand_in.A, stand_in.residual, stand_in.residual_at(0 * centre)
    g: Any = _through_coordinates
    if space.is_gaussian and all(len(shape) < 2 for shape in new.layout.shapes):
        X = space.each(lambda prior, unit: prior.uncolour(unit), jnp.eye(A.shape[1], dtype=A.dtype)) @ A.T
        g, y, prior = Linear(X.T), y + space.params(0 * A[0]) @ X, tuple(flatten_priors(prior)[0])
    args = () if isinstance(g, Linear) else (A, space)
    likelihood: Any = GaussianNoise(1.0)
    if freedom is not None:
        used = jnp.sum(A * covariance.times(A))
        reserve = NOISE_RESERVE * any(own and own.prior.sticks_at_zero for own in old.tilted)
        likelihood = SummarisedNoise(freedom, freedom - used - reserve - residual @ residual)
    reduced = sparsevl_fit(Inputs.of(g, y, prior, args, likelihood, None, 1), EP())
    before = likelihood.bound(residual, residual.shape, False)
    as_fitted = jnp.zeros(before.learned_size, A.dtype)
    # The stand-in is the log likelihood only up to this constant.
    constant = folded.log_likelihood - before.log_density(0 * y, as_fitted) - before.learning_gain(as_fitted)
    left = stand_in.residual_at(space.standardise(reduced._marginals.estimate))
    noise = NoiseChange(reduced.noise_precision, left @ left - residual @ residual)
    approximation: Any = reduced._approximation
    kept = approximation.stand_in._replace(log_likelihood=approximation.stand_in.log_likelihood + constant)
    approximation = replace(approximation, space=replace(approximation.space, layout=new.layout), stand_in=kept)
    priors = space.mapped(lambda own, tilted: take(tilted.prior, 0) if tilted else own, old.tilted)
    narrower = _spread(new) <= (1 + SLACK) * _spread(priors)
    stays = ~priors.each(lambda prior: prior.is_fixed()) | (approximation.marginals.estimate == old.marginals.estimate)
    reduced = replace(reduced, free_energy=reduced.free_energy + constant, _approximation=approximation)
    return reduced, [(narrower, WIDER), (stays | ~narrower, UNLIKE)], noise


def is_on_a_working_set(posterior: Posterior) -> bool:
    return "free_energy_error" in posterior._diagnostics


def _through_coordinates(params: PyTree, A: jax.Array, space: Space) -> jax.Array:
    return A @ space.standardise(jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(params)]))


def _spread(space: Space) -> jax.Array:
    """Of each native parameter; under a sparse prior, of the weights that are not zero."""
    return space.each(lambda prior: prior.as_slab()[0].native_sd)


def _of_older_file(approximation: Any, free_energy: jax.Array) -> FoldedStandIn:
    """Files up to 0.4 did not keep the stand-in for the likelihood. It is the posterior over its priors' sites."""
    mean, covariance, tilted = take((approximation.centres, approximation.covariances, approximation.tilted), 0)
    (_, _, log_det), variance = covariance.precision(), covariance.variances()
    site_precision, gradient, of_priors = jnp.ones_like(mean), mean, -(mean**2) / 2
    for (_, at), own in zip(approximation.space, tilted, strict=True):
        if own is not None:
            root, miss = own.cavity.root, own.cavity.score - own.cavity.root * mean[at]
            evidence = own.prior.tilted_moments(own.cavity).log_normaliser + (miss**2 - jnp.log(variance[at])) / 2
            site_precision = site_precision.at[at].set(1 / variance[at] - root**2)
            gradient, of_priors = gradient.at[at].set(root * miss), of_priors.at[at].set(evidence)
    return FoldedStandIn(free_energy - of_priors.sum() + log_det / 2, gradient, site_precision)
