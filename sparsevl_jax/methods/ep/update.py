"""One parallel EP update: a Gaussian posterior from the sites, cavities from that, and new sites from those.

Each parameter is measured in its prior's site coordinates.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import concatenate, take
from sparsevl_jax.methods.ep import gaussian, groups, rows
from sparsevl_jax.methods.ep.gaussian import Joint
from sparsevl_jax.methods.ep.linearised import Linearised, Point
from sparsevl_jax.methods.ep.rows import Gaussian, Restraint, Sites
from sparsevl_jax.methods.ep.trust import Linearisation
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.linalg import too_ill_conditioned
from sparsevl_jax.priors import Prior, Space
from sparsevl_jax.priors.protocols.definition import FLAT
from sparsevl_jax.priors.tilted import Cavity, Moments

# With more weights than observations the evidence can be flat all the way to zero noise. Holding back
# this many degrees of freedom stops the noise where that plateau begins.
NOISE_RESERVE = 0.5


class Result(NamedTuple):
    mean: jax.Array
    covariance: Any  # None while a search does without
    variance: jax.Array
    space: Space  # with what was learned
    cavity: Cavity
    moments: tuple[Moments | None, ...]  # under each prior that is not Gaussian
    noise: jax.Array
    free_energy: jax.Array
    ill_conditioned: jax.Array
    row_marginals: tuple[Gaussian | None, ...]


def priors_at(problem: Problem, learned: jax.Array) -> Space:
    return problem.space.mapped(lambda prior, h: prior.at_sites(h), problem.space.split(learned))


def update(problem: Problem, point: Point, *, differentiable: bool = False) -> tuple[Point, Result]:
    """The undamped successor of `point`, and the posterior at `point`."""
    space = priors_at(problem, point.learned)
    linear = Linearised.at(problem, point)  # g and the likelihood, as the rows of a least-squares problem
    posterior = gaussian.of(problem, point, linear, differentiable=differentiable)  # those rows times the sites
    cavity = _cavity(point.sites, posterior, linear.A)  # each marginal without its own site

    # Each cavity times the exact prior, or the exact likelihood, has moments that the new site is to give.
    here = _Here(problem, point, space, linear, posterior, cavity)
    priors, outputs = _match_priors(here, differentiable), _match_rows(here)
    of_priors, of_rows = sum(part.evidence for part in priors), sum(part.evidence for part in outputs)
    evidence = of_priors + of_rows - posterior.log_det / 2

    z, sites, learned = concatenate([part[:3] for part in priors])
    noise = point.noise + jnp.concatenate([part.change for part in outputs])
    following = Point(z, sites, tuple(part.sites for part in outputs), noise, learned, point.restraint, posterior.skew)
    return following, _result(here, priors, outputs, evidence)


class _Here(NamedTuple):
    problem: Problem
    point: Point
    space: Space
    linear: Linearised
    posterior: Joint
    cavity: Cavity


def _result(here: _Here, priors: list["_Matched"], outputs: list[rows.Matched], evidence: jax.Array) -> Result:
    problem, point, space, linear, posterior, cavity = here
    rounding = jnp.finfo(evidence.dtype).eps * jnp.sqrt(problem.data.squared_size(linear.eta, point.noise))
    return Result(
        mean=posterior.marginal.mean,
        covariance=posterior.covariance,
        variance=posterior.marginal.variance,
        space=space,
        cavity=cavity,
        moments=tuple(part.moments for part in priors),
        noise=point.noise,
        free_energy=evidence + problem.data.learning_gain(point.noise),
        ill_conditioned=too_ill_conditioned(posterior.condition, rounding),
        row_marginals=tuple(part.marginals for part in outputs),
    )


def _match_rows(here: _Here) -> list[rows.Matched]:
    problem, point, _, linear, posterior, _ = here
    data, reserve = problem.data, NOISE_RESERVE * problem.space.is_sparse
    return [
        rows.exact(term, h, linear.eta[at], linear.residual[at], posterior.fit.of(at), reserve)
        if sites is None
        else rows.match(term, h, sites, posterior.fit.of(at), reserve)
        for (term, at), sites, h in zip(data, point.row_sites, data.split(point.noise), strict=True)
    ]


def _match_priors(here: _Here, differentiable: bool) -> list["_Matched"]:
    problem, point, space, linear, posterior, cavity = here
    changes = None if problem.model.is_linear else functools.partial(linear.changes, problem, point)
    matched = []
    for (prior, at), h in zip(space, space.split(point.learned), strict=True):
        whole = Linearisation(point.z, linear.A, linear.residual, posterior.covariance, changes, at)
        own = take((point.sites, cavity, posterior.marginal, posterior.explained), at)
        matched.append(_match(prior, h, *own, whole, point.restraint, differentiable))
    return matched


def _cavity(sites: Sites, posterior: Joint, A: Any) -> Cavity:
    """The data's share of a precision is a difference from 1, which is only rounding under a narrow site.

    The column's own square then bounds it. Without that, data far out in a heavy tail would never be seen.
    """
    marginal, limits = posterior.marginal, jnp.finfo(posterior.explained.dtype)
    alone = (A**2).sum(axis=0) * marginal.variance
    is_rounding = (alone < limits.eps) & (alone > limits.tiny**0.75)
    root = jnp.sqrt(jnp.where(is_rounding, alone, jnp.maximum(posterior.explained, limits.eps)) / marginal.variance)
    pull = sites.precision * marginal.mean - sites.shift  # the likelihood's gradient, which balances the sites'
    return Cavity(root, root * marginal.mean + pull / root)


class _Matched(NamedTuple):
    z: jax.Array
    sites: Sites
    learned: jax.Array
    moments: Moments | None
    evidence: jax.Array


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
) -> _Matched:
    mean = marginal.mean
    moments: Any
    if prior.is_gaussian:
        centre, spread = prior.typical_site()
        return _Matched(mean, Sites(1 / spread, centre), h, None, -mean @ mean / 2)
    if prior.is_joint:  # its rows hold its curvature, and its site only its slope
        return _Matched(mean, Sites(0 * mean + FLAT, prior.push(mean) + FLAT * mean), h, None, prior.log_density(mean))
    if prior.grouping:
        sites, moments, evidence = groups.match(prior, sites, cavity, mean, linearisation, restraint)
    else:
        moments = prior.tilted_moments(cavity, differentiable=differentiable)
        sites, evidence = _single_sites(prior, sites, cavity, marginal, moments, restraint)
    if prior.learned_size:
        change, penalty = prior.learn_at_sites(h, cavity, moments, explained)
        h, evidence = h + change, evidence - penalty
    # The two means agree in the end. Until then only the tilted one is sure to lie within the prior's range.
    return _Matched(mean if prior.sticks_at_zero and not prior.one_sided else moments.mean, sites, h, moments, evidence)


def _single_sites(
    prior: Prior, old: Sites, cavity: Cavity, marginal: Gaussian, moments: Moments, restraint: Restraint
) -> tuple[Sites, jax.Array]:
    """Sites that give each marginal its tilted mean and, as far as a positive site can, its variance."""
    (centre, spread), (root, score) = prior.typical_site(), cavity
    least_variance = jnp.finfo(root.dtype).eps ** 0.5 * jnp.minimum(spread, root**-2)
    precision = 1 / jnp.maximum(moments.variance, least_variance) - root**2
    precision = restraint.apply(old.precision, precision, spread + (moments.mean - centre) ** 2)
    evidence = moments.log_normaliser + ((score - root * marginal.mean) ** 2 - jnp.log(marginal.variance)) / 2
    return Sites(precision, precision * moments.mean + root * (root * moments.mean - score)), evidence.sum()
