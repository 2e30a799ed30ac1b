"""EP's Gaussian posterior: the linearised model times the sites. `_plain` always serves; the others go around it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax.likelihoods.protocols.least_squares import Fit
from sparsevl_jax.methods.ep.linearised import Linearised, Point, Skew
from sparsevl_jax.methods.ep.rows import Gaussian
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.covariance import Covariance
from sparsevl_jax.numerics.linalg import Digest, has_quick_digest, quick_digest
from sparsevl_jax.numerics.working_set import factorise

_NEAR_ZERO = 0.3  # in variances; within it a drift tells little of its slope, and networks take 40% longer


class Joint(NamedTuple):
    marginal: Gaussian  # of each parameter
    explained: jax.Array  # the share of each one's precision that is not its site's
    fit: Fit
    covariance: Any  # None while a search does without
    log_det: jax.Array  # of the precision
    condition: jax.Array
    skew: Skew | None  # for the next update


def of(problem: Problem, point: Point, linear: Linearised, *, differentiable: bool) -> Joint:
    if point.skew is not None:
        return _skewed(problem, point, point.skew, linear)
    is_quick = not differentiable and not problem.space.is_grouped and has_quick_digest(linear.A)
    return (_quick if is_quick else _plain)(problem, point, linear)


def covariance_at(problem: Problem, point: Point) -> Covariance:
    """For a posterior that has none."""
    return factorise(Linearised.at(problem, point).A, point.sites.precision).covariance


def _pull_of_sites(point: Point) -> jax.Array:
    return point.sites.shift - point.sites.precision * point.z


def _plain(problem: Problem, point: Point, linear: Linearised) -> Joint:
    factor = factorise(linear.A, point.sites.precision)
    digest = Digest.of(factor, point.sites.precision, linear.residual, _pull_of_sites(point))
    return _joint(problem, point, linear, digest, factor.covariance)


def _quick(problem: Problem, point: Point, linear: Linearised) -> Joint:
    digest = quick_digest(linear.A, point.sites.precision, linear.residual, _pull_of_sites(point))
    return _joint(problem, point, linear, digest, None)


def _skewed(problem: Problem, point: Point, skew: Skew, linear: Linearised) -> Joint:
    """A posterior has more mass where it is wider, which moves its mean off its mode."""
    precision = point.sites.precision + skew.precision
    factor = factorise(linear.A, precision)
    drift = _drift(problem, point, factor.covariance.times(linear.A))
    force = (1 - skew.is_precision) * drift
    digest = Digest.of(factor, precision, linear.residual, point.sites.shift - precision * point.z + force)
    digest = digest._replace(explained=digest.explained + skew.precision * digest.variances)
    joint = _joint(problem, point, linear, digest, factor.covariance)

    slope = jnp.maximum(-drift * point.z, 0) / (point.z**2 + _NEAR_ZERO * digest.variances)
    slope += (1 - point.restraint.pace) * (point.restraint.held(skew.precision) - slope)
    return joint._replace(skew=skew._replace(precision=skew.is_precision * slope))


def _drift(problem: Problem, point: Point, gain: jax.Array) -> jax.Array:
    """The gradient of ½ ln|Σ| in the linearisation point, given `gain` = A Σ.

    It needs finite second derivatives of g in reverse mode; a g without them goes without.
    """
    if not problem.model.allows_reverse_twice:
        return jnp.zeros_like(point.z)
    drift = -jax.grad(lambda z: jnp.sum(gain * Linearised.at(problem, point._replace(z=z)).A))(point.z)
    return jnp.where(jnp.isfinite(drift), drift, 0)


def _joint(problem: Problem, point: Point, linear: Linearised, digest: Digest, covariance: Covariance | None) -> Joint:
    @functools.cache
    def linearised() -> tuple[Any, ...]:
        coordinates, whole = problem.space.site_coordinates(), covariance or covariance_at(problem, point)
        by_z = coordinates.by_z(linear.jacobian, coordinates.native(point.z))
        return linear.eta + by_z @ digest.step, by_z, whole.gain(linear.A)

    marginal, fit = Gaussian(point.z + digest.step, digest.variances), Fit(digest.residual, digest.leverage, linearised)
    return Joint(marginal, digest.explained, fit, covariance, digest.log_det, digest.condition, None)
