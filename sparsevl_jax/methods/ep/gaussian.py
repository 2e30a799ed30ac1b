"""EP's Gaussian posterior: the stand-in times the sites. Its precision is AᵀA + diag(the sites' precisions).

`_plain` always serves. The others go around it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax.likelihoods.protocols.least_squares import Fit
from sparsevl_jax.methods.ep.iterate import Iterate, Skew, stand_in_at
from sparsevl_jax.methods.ep.rows import Gaussian
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.covariance import Covariance
from sparsevl_jax.numerics.linalg import Digest, has_quick_digest, quick_digest
from sparsevl_jax.numerics.working_set import factorise
from sparsevl_jax.posterior.stand_in import StandIn

_NEAR_ZERO = 0.3  # in variances; within it, a gradient over z is mostly noise, and the precision would swing


class GaussianPosterior(NamedTuple):
    marginal: Gaussian  # of each parameter
    explained: jax.Array  # the share of each one's precision that is not its site's
    fit: Fit
    covariance: Any  # None while a search does without
    log_det: jax.Array  # of the precision
    condition: jax.Array
    skew: Skew | None  # for the next update


def of(problem: Problem, iterate: Iterate, stand_in: StandIn, *, differentiable: bool) -> GaussianPosterior:
    if iterate.skew is not None:
        return _skewed(problem, iterate, iterate.skew, stand_in)
    is_quick = not differentiable and not problem.space.is_grouped and has_quick_digest(stand_in.A)
    return (_quick if is_quick else _plain)(problem, iterate, stand_in)


def covariance_at(problem: Problem, iterate: Iterate) -> Covariance:
    """For a posterior that has none."""
    return factorise(stand_in_at(problem, iterate).A, iterate.sites.precision).covariance


def _plain(problem: Problem, iterate: Iterate, stand_in: StandIn) -> GaussianPosterior:
    factor = factorise(stand_in.A, iterate.sites.precision)
    digest = Digest.of(factor, iterate.sites.precision, stand_in.residual, iterate.sites.gradient(iterate.z))
    return _assembled(problem, iterate, stand_in, digest, factor.covariance)


def _quick(problem: Problem, iterate: Iterate, stand_in: StandIn) -> GaussianPosterior:
    """Without the covariance itself."""
    digest = quick_digest(stand_in.A, iterate.sites.precision, stand_in.residual, iterate.sites.gradient(iterate.z))
    return _assembled(problem, iterate, stand_in, digest, None)


def _skewed(problem: Problem, iterate: Iterate, skew: Skew, stand_in: StandIn) -> GaussianPosterior:
    """A posterior has more mass where it is wider. To first order, its mean maximises the energy plus ½ ln|Σ(z)|.

    As a precision, that term's gradient d counts as −d / z wherever it points toward zero.
    """
    z, precision = iterate.z, iterate.sites.precision + skew.precision
    factor = factorise(stand_in.A, precision)
    of_width = _gradient_of_log_width(problem, iterate, stand_in, factor.covariance)
    gradient = iterate.sites.shift - precision * z + (1 - skew.is_precision) * of_width
    digest = Digest.of(factor, precision, stand_in.residual, gradient)
    digest = digest._replace(explained=digest.explained + skew.precision * digest.variances)
    posterior = _assembled(problem, iterate, stand_in, digest, factor.covariance)

    wanted = jnp.maximum(-of_width * z, 0) / (z**2 + _NEAR_ZERO * digest.variances)
    damped = wanted + (1 - iterate.restraint.pace) * (iterate.restraint.held(skew.precision) - wanted)
    return posterior._replace(skew=skew._replace(precision=skew.is_precision * damped))


def _gradient_of_log_width(problem: Problem, iterate: Iterate, stand_in: StandIn, covariance: Covariance) -> jax.Array:
    """That of ½ ln|Σ| in the linearisation point, which is −tr(Σ Aᵀ ∂A).

    It needs finite second derivatives of g in reverse mode; a g without them goes without.
    """
    if not problem.model.allows_reverse_twice:
        return jnp.zeros_like(iterate.z)
    if problem.curves_through_eta:
        gradient = -jax.grad(functools.partial(_half_trace_through_eta, problem, covariance))(iterate.z)
    else:
        gain = covariance.times(stand_in.A)
        gradient = -jax.grad(lambda z: jnp.sum(gain * stand_in_at(problem, iterate._replace(z=z)).A))(iterate.z)
    return jnp.where(jnp.isfinite(gradient), gradient, 0)


def _half_trace_through_eta(problem: Problem, covariance: Covariance, z: jax.Array) -> jax.Array:
    """½ tr(Σ AᵀA), as ½ tr(H Z Σ Zᵀ) with Z = d eta / dz. That needs no derivative of the root of H."""
    coordinates = problem.space.site_coordinates()
    Z = coordinates.by_z(problem.densities.X, coordinates.native(z))
    _, H = problem.densities.in_eta(coordinates.params(z), is_rare=True)
    return jnp.sum(H * (covariance.times(Z) @ Z.T)) / 2


def _assembled(
    problem: Problem, iterate: Iterate, stand_in: StandIn, digest: Digest, covariance: Covariance | None
) -> GaussianPosterior:
    """With what the likelihoods learn from. Only some ask for the linearised model, so that is made on demand."""

    @functools.cache
    def linearised() -> tuple[Any, ...]:
        coordinates, whole = problem.space.site_coordinates(), covariance or covariance_at(problem, iterate)
        by_z = coordinates.by_z(stand_in.jacobian, coordinates.native(iterate.z))
        return stand_in.eta + by_z @ digest.step, by_z, whole.gain(stand_in.A)

    marginal = Gaussian(iterate.z + digest.step, digest.variances)
    fit = Fit(digest.residual, digest.leverage, linearised)
    return GaussianPosterior(marginal, digest.explained, fit, covariance, digest.log_det, digest.condition, None)
