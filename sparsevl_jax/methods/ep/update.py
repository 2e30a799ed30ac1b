"""One parallel EP update: a Gaussian posterior from the sites, cavities from that, and new sites from those.

Sparse weights are measured in units of their block's scale; other parameters are standardised.
"""

from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax.covariance import Covariance
from sparsevl_jax.marginals import Moments, Tilted
from sparsevl_jax.methods import noise
from sparsevl_jax.methods.ep import learning, rows
from sparsevl_jax.methods.ep.rows import Gaussian, Sites
from sparsevl_jax.methods.linalg import factorise, too_ill_conditioned
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.models import TracedModel

# With more weights than observations the evidence can be flat all the way to zero noise. Holding back
# this many degrees of freedom stops the noise where that plateau begins.
_NOISE_RESERVE = 0.5


class Point(NamedTuple):
    z: jax.Array  # where g is linearised
    sites: Sites  # on the parameters
    row_sites: tuple[Sites | None, ...]  # on each output of counts
    log_precision: jax.Array
    learned: jax.Array  # see `learning`
    # The least precision of a site, relative to one over the weight's typical square.
    floor: jax.Array


class Result(NamedTuple):
    mean: jax.Array
    covariance: Covariance
    variance: jax.Array
    tilted: Tilted
    moments: Moments
    log_precision: jax.Array
    free_energy: jax.Array
    ill_conditioned: jax.Array
    row_marginals: tuple[Gaussian | None, ...]


def priors_at(problem: Problem, learned: jax.Array) -> tuple[Tilted, jax.Array]:
    parts = [learning.prior_at(block, h) for block, h in zip(problem.space.blocks, learned, strict=True)]
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


def _least_squares(problem: Problem, point: Point) -> tuple[jax.Array, jax.Array, jax.Array]:
    space = problem.space.over_weights("gaussian")
    eta, jacobian = problem.model.linearise(space.params(point.z))
    parts = [
        rows.least_squares(term, sites, eta[at], jacobian[at])
        if sites is not None
        else term.least_squares(eta[at], jacobian[at], u)
        for (term, at), sites, u in zip(problem.data, point.row_sites, point.log_precision, strict=True)
    ]
    A, residual = (jnp.concatenate(part) for part in zip(*parts, strict=True))
    return eta, space.pull_back(A * space.slope(space.native(point.z))), residual


def _drift(problem: Problem, point: Point, gain: jax.Array) -> jax.Array:
    """The gradient of ½ ln|Σ| in the linearisation point, given `gain` = A Σ.

    A posterior has more mass where it is wider, which moves its mean off its mode. Taking that into
    account needs second derivatives of g in reverse mode; a g without them goes without.
    """
    model = problem.model
    if problem.is_linear or (isinstance(model, TracedModel) and not model.program.allows_reverse_twice):
        return jnp.zeros_like(point.z)
    return -jax.grad(lambda z: jnp.sum(gain * _least_squares(problem, point._replace(z=z))[1]))(point.z)


def update(problem: Problem, point: Point, *, differentiable: bool = False) -> tuple[Point, Result]:
    """The undamped successor of `point`, and the posterior at `point`."""
    sparse, sites, u = problem.space.is_kind("sparse"), point.sites, point.log_precision
    eta, A, before = _least_squares(problem, point)
    factor = factorise(A, sites.precision, differentiable=differentiable)
    drift = _drift(problem, point, factor.covariance.times(A))
    step = factor.solve(before, sites.shift - sites.precision * point.z + drift)
    mean, residual = point.z + step, before - A @ step
    explained, variance = factor.marginals(sites.precision)

    prior, prior_variance = priors_at(problem, point.learned)
    tilted = _with_cavity(prior, sites, Gaussian(mean, variance), explained, residual @ A + drift)
    moments = tilted.moments(differentiable=differentiable)
    matched = _match(tilted, moments, prior_variance, point.floor)
    by_site = moments.log_normaliser + ((tilted.score - tilted.root * mean) ** 2 - jnp.log(variance)) / 2
    evidence = jnp.sum(jnp.where(sparse, by_site, -(mean**2) / 2)) - factor.log_det / 2

    row_sites, row_marginals = [], []
    for (term, at), own, own_u in zip(problem.data, point.row_sites, u, strict=True):
        marginal = None
        if own is None:
            part = term.log_density(eta[at], own_u) + jnp.sum(before[at] ** 2 - residual[at] ** 2) / 2
        else:
            own, marginal, part = rows.match(term, own, residual[at], factor.leverage[at])
        row_sites.append(own)
        row_marginals.append(marginal)
        evidence += part

    learned = []
    for (block, at), h in zip(problem.space, point.learned, strict=True):
        if block.learns:
            change, penalty = learning.update(block, h, *jax.tree.map(itemgetter(at), (tilted, moments, explained)))
            h, evidence = h + change, evidence - penalty
        learned.append(h * block.learns)
    noise_shift = noise.shifts(problem.data, u, residual, factor.leverage, _NOISE_RESERVE * problem.space.has("sparse"))
    evidence += noise.evidence_correction(problem.data, u)

    rounding = jnp.finfo(u.dtype).eps * jnp.sqrt(problem.data.squared_size(eta, u))
    imprecise = too_ill_conditioned(factor.condition, rounding)
    matched = Sites(jnp.where(sparse, matched.precision, 1), jnp.where(sparse, matched.shift, 0))
    return (
        Point(mean, matched, tuple(row_sites), u + noise_shift, jnp.stack(learned), point.floor),
        Result(mean, factor.covariance, variance, tilted, moments, u, evidence, imprecise, tuple(row_marginals)),
    )


def _with_cavity(prior: Tilted, sites: Sites, marginal: Gaussian, explained: jax.Array, pull: jax.Array) -> Tilted:
    """Each marginal without its own site. `pull` is the likelihood's gradient at the mean."""
    root = jnp.sqrt(jnp.maximum(explained, jnp.finfo(pull.dtype).eps) / marginal.variance)
    # The sites' gradient balances the likelihood's, and is the more accurate where the data dominate.
    pull = jnp.where(explained > 0.5, sites.precision * marginal.mean - sites.shift, pull)
    return replace(prior, root=root, score=root * marginal.mean + pull / root)


def _match(tilted: Tilted, moments: Moments, prior_variance: jax.Array, floor: jax.Array) -> Sites:
    """Sites that give each marginal its tilted mean and, as far as a positive site can, its variance."""
    cavity = tilted.root**2
    least_variance = jnp.finfo(cavity.dtype).eps ** 0.5 * jnp.minimum(prior_variance, 1 / cavity)
    precision = 1 / jnp.maximum(moments.variance, least_variance) - cavity
    precision = jnp.maximum(precision, floor / (prior_variance + moments.mean**2))
    return Sites(precision, precision * moments.mean + tilted.root * (tilted.root * moments.mean - tilted.score))
