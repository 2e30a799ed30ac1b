"""One parallel EP update: a Gaussian posterior from the sites, cavities from that, and new sites from those.

Each parameter is measured in its prior's site coordinates.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import concatenate, take
from sparsevl_jax.likelihoods.base import Fit
from sparsevl_jax.methods.ep import groups, rows
from sparsevl_jax.methods.ep.rows import Gaussian, Restraint, Sites
from sparsevl_jax.methods.ep.trust import Linearisation
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.covariance import Covariance
from sparsevl_jax.numerics.linalg import Digest, factorise, has_quick_digest, quick_digest, too_ill_conditioned
from sparsevl_jax.priors import Prior, Space
from sparsevl_jax.priors.tilted import Cavity, Moments

# With more weights than observations the evidence can be flat all the way to zero noise. Holding back
# this many degrees of freedom stops the noise where that plateau begins.
NOISE_RESERVE = 0.5
_NEAR_ZERO = 0.3  # in variances; within it, a drift tells little of its own slope


class Point(NamedTuple):
    z: jax.Array  # where g is linearised
    sites: Sites  # on the parameters
    row_sites: tuple[Sites | None, ...]  # on each output that has them
    noise: jax.Array  # what the likelihoods learn
    learned: jax.Array  # what the priors learn
    restraint: Restraint
    skew: "Skew | None"  # None if the model is linear


class Skew(NamedTuple):
    """How the drift acts: as a force or, if that has no stable fixed point, as a precision that pulls toward zero.

    The second suits products of parameters, as in a network, where each one's drift is proportional to itself.
    """

    is_precision: jax.Array  # 0 or 1
    precision: jax.Array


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
    misfit: jax.Array  # the larger of those at the linearisation point and, by the linearisation, at the mean
    row_marginals: tuple[Gaussian | None, ...]


def priors_at(problem: Problem, learned: jax.Array) -> Space:
    return problem.space.mapped(lambda prior, h: prior.at_sites(h), problem.space.split(learned))


def is_linear(problem: Problem) -> bool:
    """Whether the rows are the same wherever EP linearises."""
    fixed_rows = all(term.has_row_sites or term.is_least_squares for term in problem.data.terms)
    return problem.model.is_linear and fixed_rows and problem.space.site_coordinates().is_gaussian


def _rows(problem: Problem, point: Point, eta: jax.Array, jacobian: jax.Array) -> tuple[jax.Array, jax.Array]:
    parts = [
        term.least_squares(eta[at], jacobian[at], h)
        if sites is None
        else rows.least_squares(term, sites, eta[at], jacobian[at])
        for (term, at), sites, h in zip(problem.data, point.row_sites, problem.data.split(point.noise), strict=True)
    ]
    return concatenate(parts)


def _least_squares(problem: Problem, point: Point) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """g, its Jacobian in w, and the rows and residual."""
    space = problem.space.site_coordinates()
    eta, jacobian = problem.linearise(space.params(point.z))
    A, residual = _rows(problem, point, eta, jacobian)
    return eta, jacobian, space.by_z(A, space.native(point.z)), residual


def linear_model(problem: Problem, point: Point) -> tuple[jax.Array, jax.Array]:
    """A and data, such that the log likelihood is about -‖data - A x‖² / 2."""
    *_, A, residual = _least_squares(problem, point)
    return A, residual + A @ point.z


def misfit_at(problem: Problem, point: Point) -> jax.Array:
    eta = problem.model(problem.space.site_coordinates().params(point.z))
    return jnp.sum(_rows(problem, point, eta, eta[:, None])[1] ** 2)


def _changes(problem: Problem, point: Point, eta: jax.Array, moves: jax.Array) -> jax.Array:
    """How g departs from `eta`, in the units of the rows, for each row of `moves`."""
    moved = jax.vmap(problem.model)(problem.space.site_coordinates().params(point.z + moves))
    return _rows(problem, point, eta, (moved - eta).T)[0].T


def _drift(problem: Problem, point: Point, gain: jax.Array) -> jax.Array:
    """The gradient of ½ ln|Σ| in the linearisation point, given `gain` = A Σ.

    A posterior has more mass where it is wider, which moves its mean off its mode. Taking that into
    account needs finite second derivatives of g in reverse mode; a g without them goes without.
    """
    if not problem.model.allows_reverse_twice:
        return jnp.zeros_like(point.z)
    drift = -jax.grad(lambda z: jnp.sum(gain * _least_squares(problem, point._replace(z=z))[2]))(point.z)
    return jnp.where(jnp.isfinite(drift), drift, 0)


def _skewed(point: Point, skew: Skew, drift: jax.Array, variance: jax.Array) -> tuple[jax.Array, Skew]:
    """The drift as a force and as a precision, of which one is zero."""
    slope = jnp.maximum(-drift * point.z, 0) / (point.z**2 + _NEAR_ZERO * variance)
    slope += (1 - point.restraint.pace) * (point.restraint.held(skew.precision) - slope)
    return (1 - skew.is_precision) * drift, skew._replace(precision=skew.is_precision * slope)


def covariance_at(problem: Problem, point: Point) -> Covariance:
    """For a `Result` that has none."""
    return factorise(_least_squares(problem, point)[2], point.sites.precision).covariance


def update(problem: Problem, point: Point, *, differentiable: bool = False) -> tuple[Point, Result]:
    """The undamped successor of `point`, and the posterior at `point`."""
    data, space, sites, skew = problem.data, priors_at(problem, point.learned), point.sites, point.skew
    eta, jacobian, A, before = _least_squares(problem, point)
    drift, extra = jnp.zeros_like(point.z), 0 if skew is None else skew.precision
    precision = sites.precision + extra
    factor, pull = functools.cache(lambda: factorise(A, precision)), sites.shift - precision * point.z
    if is_quick := skew is None and not differentiable and not space.is_grouped and has_quick_digest(A):
        digest = quick_digest(A, precision, before, pull)
    else:
        explained, variance = factor().marginals(precision)
        if skew is not None:
            explained += extra * variance
            drift, skew = _skewed(point, skew, _drift(problem, point, factor().covariance.times(A)), variance)
        digest = Digest.of(factor(), factor().solve(before, pull + drift), (explained, variance))
    step, explained, variance = digest[:3]
    mean, residual = point.z + step, before - A @ step
    marginal = Gaussian(mean, variance)
    cavity = _cavity(sites, marginal, explained, residual @ A + drift - extra * mean)

    changes = None if problem.model.is_linear else functools.partial(_changes, problem, point, eta)
    parts = [
        _match(prior, h, *take((sites, cavity, marginal, explained), at), here, point.restraint, differentiable)
        for (prior, at), h in zip(space, space.split(point.learned), strict=True)
        for here in [Linearisation(point.z, A, before, factor().covariance, changes, at) if prior.grouping else None]
    ]
    z, matched, learned = concatenate([part[:3] for part in parts])

    @functools.cache
    def linearised() -> tuple[jax.Array, ...]:
        coordinates = space.site_coordinates()
        by_z = coordinates.by_z(jacobian, coordinates.native(point.z))
        return eta + by_z @ step, by_z, factor().covariance.times(A)

    fit, reserve = Fit(residual, digest.leverage, linearised), NOISE_RESERVE * space.is_sparse
    outputs = [
        rows.exact(term, h, eta[at], before[at], fit.of(at), reserve)
        if own is None
        else rows.match(term, h, own, fit.of(at), reserve)
        for (term, at), own, h in zip(data, point.row_sites, data.split(point.noise), strict=True)
    ]
    row_sites, row_marginals, of_rows, noise_steps = zip(*outputs, strict=True)
    noise = point.noise + jnp.concatenate(noise_steps)
    evidence = (
        sum(part.evidence for part in parts) + sum(of_rows) - digest.log_det / 2 + data.learning_gain(point.noise)
    )

    rounding = jnp.finfo(mean.dtype).eps * jnp.sqrt(data.squared_size(eta, point.noise))
    return Point(z, matched, row_sites, noise, learned, point.restraint, skew), Result(
        mean=mean,
        covariance=None if is_quick else factor().covariance,
        variance=variance,
        space=space,
        cavity=cavity,
        moments=tuple(part.moments for part in parts),
        noise=point.noise,
        free_energy=evidence,
        ill_conditioned=too_ill_conditioned(digest.condition, rounding),
        misfit=jnp.maximum(before @ before, residual @ residual),
        row_marginals=row_marginals,
    )


def _cavity(sites: Sites, marginal: Gaussian, explained: jax.Array, pull: jax.Array) -> Cavity:
    """Each marginal without its own site. `pull` is the likelihood's gradient at the mean."""
    root = jnp.sqrt(jnp.maximum(explained, jnp.finfo(pull.dtype).eps) / marginal.variance)
    # The sites' gradient balances the likelihood's, and is the more accurate where the data dominate.
    pull = jnp.where(explained > 0.5, sites.precision * marginal.mean - sites.shift, pull)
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
    linearisation: Linearisation | None,  # for a prior with groups
    restraint: Restraint,
    differentiable: bool,
) -> _Matched:
    mean = marginal.mean
    moments: Any
    if prior.is_gaussian:
        centre, spread = prior.typical_site()
        return _Matched(mean, Sites(1 / spread, centre), h, None, -mean @ mean / 2)
    if linearisation:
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
