"""What EP reports of each parameter, from the fits under one or several priors."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import concatenate, take
from sparsevl_jax.methods import summaries
from sparsevl_jax.methods.ep.rows import Gaussian
from sparsevl_jax.methods.ep.update import EPPosterior
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.covariance import Covariance
from sparsevl_jax.numerics.special import safe_sqrt
from sparsevl_jax.posterior import joint_tests
from sparsevl_jax.posterior.approximation import Approximation, Marginals, Tilted
from sparsevl_jax.priors import Prior, Space
from sparsevl_jax.priors.tilted import Cavity, Moments


class _UnderOnePrior(NamedTuple):
    """For each parameter."""

    moments: Gaussian
    native_moments: Gaussian
    log_odds: jax.Array  # of zero
    score: jax.Array  # the distance of its cavity's mean from zero, in the cavity's SDs


def approximation(
    problem: Problem, posteriors: EPPosterior, weights: jax.Array, counts: jax.Array | None
) -> Approximation:
    """`posteriors` has a row for each family. `counts` says which of them take part, if not all."""
    mixture = averaged(problem.space, posteriors, weights)
    marginals = mixture.marginals
    if problem.space.is_grouped:
        marginals = marginals._replace(p_value=_with_group_tests(mixture, problem, posteriors.moments))
    if any(prior.has_spike for prior in problem.space.priors):
        marginals = _with_inclusion(marginals, posteriors, counts, problem.space)
    return replace(mixture, marginals=marginals)


def of_gaussian(space: Space, z: jax.Array, covariance: Covariance) -> Approximation:
    """What is reported of N(z, covariance), where every prior is Gaussian."""
    fields: Any = dict.fromkeys(EPPosterior._fields) | {"mean": z, "covariance": covariance, "space": space}
    posterior = EPPosterior(**fields | {"variance": covariance.variances(), "moments": (None,) * len(space.priors)})
    return averaged(space, take(posterior, None), jnp.ones(1, z.dtype))


def averaged(space: Space, posteriors: EPPosterior, weights: jax.Array) -> Approximation:
    """The mixture of the families. Its odds of zero are the weighted mean of theirs, and so is its score."""
    coordinates = space.site_coordinates()
    each = _of_each(partial(_under_one_prior, coordinates), posteriors)
    (estimate, sd), (native_mean, native_sd) = _mixed(weights, each.moments), _mixed(weights, each.native_moments)
    log_odds, score = each.log_odds[0], weights @ each.score
    if len(weights) > 1:
        log_weights = jnp.log(jnp.where(weights > 0, weights, 1))
        log_odds = jax.nn.logsumexp(each.log_odds + log_weights[:, None], axis=0, where=weights[:, None] > 0)
    marginals = Marginals(
        native_mean=native_mean,
        native_sd=native_sd,
        estimate=estimate,
        sd=sd,
        prob_zero=summaries.unless_settled(space, jax.nn.sigmoid(log_odds)),
        testable=space.is_testable(),
        score=score,
        p_value=summaries.unless_settled(space, _p_values(space, score)),
    )
    tilted = _of_each(_tilted_to_keep, posteriors)
    return Approximation(coordinates, weights, posteriors.mean, posteriors.covariance, tilted, marginals)


def _of_each(function: Callable[[EPPosterior], Any], posteriors: EPPosterior) -> Any:
    """A single family keeps the shapes of its search, so XLA has some of the kernels already."""
    if len(posteriors.mean) > 1:
        return jax.vmap(function)(posteriors)
    return take(function(take(posteriors, 0)), None)


def _mixed(weights: jax.Array, each: Gaussian) -> tuple[jax.Array, jax.Array]:
    """The mixture's mean and SD, by the law of total variance."""
    mean = weights @ each.mean
    return mean, safe_sqrt(weights @ (each.variance + (each.mean - mean) ** 2))


def _tilted_to_keep(posterior: EPPosterior) -> tuple[Tilted | None, ...]:
    cavities = (take(posterior.cavity, at) for at in posterior.space.layout.slices)
    return tuple(
        moments and Tilted(prior.marginal(cavity, moments), cavity)
        for prior, cavity, moments in zip(posterior.space.priors, cavities, posterior.moments, strict=True)
    )


def _under_one_prior(coordinates: Space, posterior: EPPosterior) -> _UnderOnePrior:
    """From the tilted marginal where a prior has one, and otherwise from the Gaussian."""
    z, covariance = posterior.mean, posterior.covariance
    means, variances = summaries.standardised_marginals(coordinates, z, covariance, posterior.variance)
    zero = coordinates.each(lambda prior: prior.standardised_zero())
    parts = []
    for (prior, at), moments in zip(posterior.space, posterior.moments, strict=True):
        if moments is not None:
            parts.append(_of_tilted(prior, take(posterior.cavity, at), moments, zero[at]))
            continue
        native = Gaussian(prior.native_mean + prior.native_sd * means[at], prior.native_sd**2 * variances[at])
        mean, sd = summaries.moments(prior, at, z, covariance, (native.mean, safe_sqrt(native.variance)))
        log_odds, score = _tests_under_gaussian_prior(prior, means[at], variances[at], zero[at])
        parts.append(_UnderOnePrior(Gaussian(mean, sd**2), native, log_odds, score))
    return concatenate(parts)


def _of_tilted(prior: Prior, cavity: Cavity, moments: Moments, zero: jax.Array) -> _UnderOnePrior:
    score, (own, native) = cavity.score - cavity.root * zero, prior.tilted_summary(cavity, moments)
    return _UnderOnePrior(Gaussian(*own), Gaussian(*native), prior.tilted_log_odds(moments, score), score)


def _tests_under_gaussian_prior(
    prior: Prior, mean: jax.Array, variance: jax.Array, zero: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The log odds of zero, and the score. The prior is its own exact site, so its cavity is the marginal over it."""
    if prior.is_joint:
        return 0 * mean, 0 * mean
    explained = 1 - variance
    is_informed = explained > 100 * jnp.finfo(zero.dtype).eps
    score = (mean - explained * zero) / jnp.sqrt(jnp.where(is_informed, explained, 1) * variance)
    return summaries.savage_dickey(mean, variance, prior), jnp.where(is_informed, score, 0)


def _p_values(space: Space, score: jax.Array) -> jax.Array:
    """A score is standard normal if its parameter is zero. A weight that cannot be negative has a one-sided test."""
    one_sided = space.where(lambda prior: prior.one_sided)
    return jax.lax.erfc(jnp.where(one_sided, score, jnp.abs(score)) * 0.5**0.5) / (1 + one_sided).astype(score.dtype)


def _with_group_tests(mixture: Approximation, problem: Problem, moments: Any) -> jax.Array:
    """The p-values, with each group's joint one for all its members."""
    p_value: Any = mixture.marginals.p_value
    learns_noise = all(term.is_least_squares and term.learns_precision for term in problem.data.terms)
    observations = problem.data.count if learns_noise else None
    for k, (prior, at) in enumerate(problem.space):
        if prior.grouping:
            joint = joint_tests.p_values(mixture, k, prior.grouping, observations, mixture.weights @ moments[k].unseen)
            p_value = p_value.at[at].set(jnp.where(prior.is_testable(), joint, p_value[at]))
    return p_value


def _with_inclusion(marginals: Marginals, posteriors: EPPosterior, counts: jax.Array | None, space: Space) -> Marginals:
    """Averaged over the families that have a spike, since under the others no weight is zero."""
    priors: Any = posteriors.space.priors
    one = jnp.ones_like(posteriors.mean)
    parts = [
        (prior.slab < 1, moments.nonzero) if prior.has_spike and moments else (one[:, at] < 1, one[:, at])
        for prior, moments, at in zip(priors, posteriors.moments, space.layout.slices, strict=True)
    ]
    spiked, nonzero = concatenate(parts, axis=1)
    weights = one[:, 0]
    if counts is not None:
        counts &= spiked.any(axis=1) | ~spiked.any()
        weights = jax.nn.softmax(jnp.where(counts, posteriors.free_energy, -jnp.inf))
    zero = summaries.unless_settled(space, weights @ (1 - nonzero))
    inclusion = jnp.where(space.is_testable(), weights @ nonzero, 1 - zero)
    return marginals._replace(inclusion=jnp.minimum(inclusion, 1), spiked=spiked.any(axis=0))
