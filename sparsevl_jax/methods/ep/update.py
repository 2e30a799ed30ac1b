"""One parallel EP update (Minka 2001): a Gaussian from the sites, cavities from that, and new sites from those.

Each parameter is measured in its prior's site coordinates.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import concatenate, take
from sparsevl_jax.methods.ep import gaussian, groups, rows
from sparsevl_jax.methods.ep.gaussian import GaussianPosterior
from sparsevl_jax.methods.ep.iterate import Iterate, stand_in_at, true_changes
from sparsevl_jax.methods.ep.rows import Gaussian, MatchedRows, Restraint, Sites
from sparsevl_jax.methods.ep.trust import Linearisation
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.linalg import too_ill_conditioned
from sparsevl_jax.posterior.stand_in import StandIn
from sparsevl_jax.priors import Prior, Space
from sparsevl_jax.priors.protocols.definition import FLAT
from sparsevl_jax.priors.tilted import Cavity, Moments

# With more weights than observations the evidence can be flat all the way to zero noise. Holding back
# this many degrees of freedom stops the noise where that plateau begins.
NOISE_RESERVE = 0.5


class EPPosterior(NamedTuple):
    mean: jax.Array
    covariance: Any  # None while a search does without
    variance: jax.Array
    space: Space  # with what was learned
    cavity: Cavity
    moments: tuple[Moments | None, ...]  # under each prior that is not Gaussian
    noise: jax.Array
    free_energy: jax.Array
    log_likelihood: jax.Array  # the stand-in's at the mean, with the cost of learning the noise
    is_ill_conditioned: jax.Array
    row_marginals: tuple[Gaussian | None, ...]


class _MatchedPrior(NamedTuple):
    z: jax.Array  # where to linearise next
    sites: Sites
    learned: jax.Array
    moments: Moments | None
    evidence: jax.Array  # this prior's part of its log


class _Present(NamedTuple):
    """All that follows from an iterate, before any moment is matched."""

    problem: Problem
    iterate: Iterate
    space: Space
    stand_in: StandIn
    posterior: GaussianPosterior
    cavity: Cavity


def priors_at(problem: Problem, learned: jax.Array) -> Space:
    return problem.space.mapped(lambda prior, h: prior.at_sites(h), problem.space.split(learned))


def update(problem: Problem, iterate: Iterate, *, differentiable: bool = False) -> tuple[Iterate, EPPosterior]:
    """The undamped successor of `iterate`, and the posterior there."""
    space = priors_at(problem, iterate.learned)
    stand_in = stand_in_at(problem, iterate)  # g and the likelihood, as the rows of a least-squares problem
    posterior = gaussian.of(problem, iterate, stand_in, differentiable=differentiable)  # those rows times the sites
    cavity = _cavity(iterate.sites, posterior, stand_in.A)  # each marginal without its own site

    # Each cavity times the exact prior, or the exact likelihood, has moments that the new site is to give.
    present = _Present(problem, iterate, space, stand_in, posterior, cavity)
    priors, outputs = _match_priors(present, differentiable), _match_rows(present)

    z, sites, learned = concatenate([(part.z, part.sites, part.learned) for part in priors])
    noise = iterate.noise + jnp.concatenate([part.change for part in outputs])
    row_sites = tuple(part.sites for part in outputs)
    following = Iterate(z, sites, row_sites, noise, learned, iterate.restraint, posterior.skew)
    return following, _summarised(present, priors, outputs)


def _summarised(present: _Present, priors: list[_MatchedPrior], outputs: list[MatchedRows]) -> EPPosterior:
    """The log evidence is the priors' part plus the rows', less half the log determinant of the precision."""
    problem, iterate, space, stand_in, posterior, cavity = present
    of_priors, of_rows = sum(part.evidence for part in priors), sum(part.evidence for part in outputs)
    evidence, of_noise = of_priors + of_rows - posterior.log_det / 2, problem.data.learning_gain(iterate.noise)
    rounding = jnp.finfo(evidence.dtype).eps * jnp.sqrt(problem.data.squared_size(stand_in.eta, iterate.noise))
    return EPPosterior(
        mean=posterior.marginal.mean,
        covariance=posterior.covariance,
        variance=posterior.marginal.variance,
        space=space,
        cavity=cavity,
        moments=tuple(part.moments for part in priors),
        noise=iterate.noise,
        free_energy=evidence + of_noise,
        log_likelihood=of_rows + of_noise,
        is_ill_conditioned=too_ill_conditioned(posterior.condition, rounding),
        row_marginals=tuple(part.marginals for part in outputs),
    )


def _match_rows(present: _Present) -> list[MatchedRows]:
    """For each output: new sites for its rows if it has any, and the update of its noise."""
    problem, iterate, _, stand_in, posterior, _ = present
    data, reserve = problem.data, NOISE_RESERVE if problem.space.is_sparse else 0.0
    return [
        rows.exact(term, h, stand_in.eta[at], stand_in.residual[at], posterior.fit.of(at), reserve)
        if sites is None
        else rows.match(term, h, sites, posterior.fit.of(at), reserve)
        for (term, at), sites, h in zip(data, iterate.row_sites, data.split(iterate.noise), strict=True)
    ]


def _match_priors(present: _Present, differentiable: bool) -> list[_MatchedPrior]:
    problem, iterate, space, stand_in, posterior, cavity = present
    changes = None if problem.model.is_linear else functools.partial(true_changes, problem, iterate, stand_in)
    matched = []
    for (prior, at), h in zip(space, space.split(iterate.learned), strict=True):
        whole = Linearisation(iterate.z, stand_in.A, stand_in.residual, posterior.covariance, changes, at)
        own = take((iterate.sites, cavity, posterior.marginal, posterior.explained), at)
        matched.append(_match(prior, h, *own, whole, iterate.restraint, differentiable))
    return matched


def _cavity(sites: Sites, posterior: GaussianPosterior, A: Any) -> Cavity:
    """Each marginal over its site. Its precision is the data's share of the marginal's.

    That share is a difference from 1, which is only rounding under a narrow site. The column's own square then bounds
    it. Without that, data far out in a heavy tail would never count.
    """
    marginal, limits = posterior.marginal, jnp.finfo(posterior.explained.dtype)
    alone = (A**2).sum(axis=0) * marginal.variance
    is_rounding = (alone < limits.eps) & (alone > limits.tiny**0.75)
    root = jnp.sqrt(jnp.where(is_rounding, alone, jnp.maximum(posterior.explained, limits.eps)) / marginal.variance)
    gradient = -sites.gradient(marginal.mean)  # the likelihood's, which balances the sites' at the mean
    return Cavity(root, root * marginal.mean + gradient / root)


def _match(
    prior: Prior,
    h: jax.Array,
    sites: Sites,
    cavity: Cavity,
    marginal: Gaussian,
    explained: jax.Array,
    linearisation: Linearisation,
    restraint: Restraint,
    differentiable: bool,
) -> _MatchedPrior:
    """One prior's new sites, and a Newton step of what it learns. A Gaussian prior is its own site."""
    mean = marginal.mean
    moments: Any
    if prior.is_gaussian:
        centre, spread = prior.typical_site()
        return _MatchedPrior(mean, Sites(1 / spread, centre), h, None, -mean @ mean / 2)
    if prior.is_joint:  # its rows hold its curvature, and its site only its gradient
        flat = Sites(0 * mean + FLAT, prior.gradient(mean) + FLAT * mean)
        return _MatchedPrior(mean, flat, h, None, prior.log_density(mean))
    if prior.grouping:
        sites, moments, evidence = groups.match(prior, sites, cavity, mean, linearisation, restraint)
    else:
        moments = prior.tilted_moments(cavity, differentiable=differentiable)
        sites, evidence = _single_sites(prior, sites, cavity, marginal, moments, restraint)
    if prior.learned_size:
        change, penalty = prior.learn_at_sites(h, cavity, moments, explained)
        h, evidence = h + change, evidence - penalty
    # The two means agree in the end. Until then only the tilted one is sure to lie within the prior's range.
    has_no_bound = prior.sticks_at_zero and not prior.one_sided
    return _MatchedPrior(mean if has_no_bound else moments.mean, sites, h, moments, evidence)


def _single_sites(
    prior: Prior, old: Sites, cavity: Cavity, marginal: Gaussian, moments: Moments, restraint: Restraint
) -> tuple[Sites, jax.Array]:
    """Sites that give each marginal its tilted mean and, as far as a positive site can, its variance.

    A site's precision is one over the tilted variance, less the cavity's precision.
    """
    (centre, spread), (root, score) = prior.typical_site(), cavity
    least_variance = jnp.finfo(root.dtype).eps ** 0.5 * jnp.minimum(spread, root**-2)
    precision = 1 / jnp.maximum(moments.variance, least_variance) - root**2
    precision = restraint.apply(old.precision, precision, spread + (moments.mean - centre) ** 2)
    evidence = moments.log_normaliser + ((score - root * marginal.mean) ** 2 - jnp.log(marginal.variance)) / 2
    return Sites(precision, precision * moments.mean + root * (root * moments.mean - score)), evidence.sum()
