"""The factorisations of one iteration of the search.

Far from the mode, in the approach, one safe curvature serves both the step and the hyperparameters. Near it, in the
finish, there is one for Newton's step and one to report.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.tree import zeros_like_result
from sparsevl_jax.methods.laplace import hessian, steps
from sparsevl_jax.methods.laplace.equations import Curvature, Expansion, Point
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.working_set import factorise

# In order. An indefinite one gives way to the next.
_NEWTON_STEP, _SAFE_STEP, _HESSIAN, _GAUSS_NEWTON, _DONE = range(5)
_MOST_REVERSALS = 8  # without a limit, most wide searches that learn a scale never converge


class Request(NamedTuple):
    damping: jax.Array  # of the step
    finishing: jax.Array
    hessian: jax.Array  # report the Hessian, and not Gauss-Newton
    # The point will not move, so an indefinite Hessian will stay so. Otherwise the safe curvature stands in for it.
    stationary: jax.Array


class Pending(NamedTuple):
    """The factorisation that comes next, and the step that those before it have given."""

    attempt: jax.Array
    step: jax.Array  # toward the mode
    shrinkage: jax.Array  # the prior's part of `step`, negated

    @classmethod
    def none(cls, point: Point) -> "Pending":
        return cls(jnp.int32(_DONE), point.z, point.z)

    @property
    def is_done(self) -> jax.Array:
        return self.attempt == _DONE


class Details(NamedTuple):
    pending: Pending
    is_gauss_newton: jax.Array
    is_stand_in: jax.Array


class Reversals(NamedTuple):
    """The Hessian is singular wherever a weight enters or leaves.

    An update of the hyperparameters that keeps turning back is caught on such a point, and has no solution but under
    Gauss-Newton curvature.
    """

    heading: jax.Array  # the sign of each one's last sizeable shift
    total: jax.Array

    @property
    def caught(self) -> jax.Array:
        return self.total >= _MOST_REVERSALS

    def after(self, shift: jax.Array, counts: jax.Array) -> "Reversals":
        heading = jnp.where(jnp.abs(shift) > 0.01, jnp.sign(shift), self.heading)
        return Reversals(heading, self.total + (counts & jnp.any(heading * self.heading < 0)))


def for_search(
    problem: Problem, point: Point, request: Request, pending: Pending, local: Expansion, *, sees_g_bend: bool
) -> Curvature:
    """The curvature to report, with the step among its `Details`. One piece of code makes every factorisation.

    A linear model makes one at a time and comes back until it is done, so that the lanes of a batch need not wait for
    each other. For any other, coming back would cost a Jacobian.
    """
    exact = diagonal = hessian.of_maps(problem.space, point, local)
    # Off the mode the transform's curvature has either sign; its size is what should limit a step. With the
    # prior's in its place, correlated columns take a tenth more iterations.
    size = jnp.clip(jnp.abs(diagonal), jnp.finfo(diagonal.dtype).eps ** 0.35, 1)
    unit = safe = hessian.of_priors(problem.space, point)
    if not problem.space.is_standard:  # in a straight tail the prior's slope must limit a step, or far starts fail
        safe = jnp.maximum(unit, 0.1 * jnp.minimum(local.push**2, 1))
    damping = request.damping * steps.damping_metric(safe + local.information)
    safe = jnp.where(problem.space.sparse, size, safe)
    if sees_g_bend and hessian.is_dense(problem):
        exact = when(request.finishing, lambda: hessian.in_full(problem, point, local, diagonal), jnp.diag(diagonal))
        safe, damping, unit = jnp.diag(safe), jnp.diag(damping), jnp.diag(unit)

    def factorise_next(last: Pending) -> Curvature:
        attempt = last.attempt
        stepping, second_order = attempt <= _SAFE_STEP, (attempt == _NEWTON_STEP) | (attempt == _HESSIAN)
        C = jnp.where(second_order, exact, jnp.where(stepping, safe, unit)) + jnp.where(stepping, damping, 0)
        factor = factorise(local.A, C)
        following = _following(request, stepping, second_order, jnp.all(unit == C))
        pending = Pending(
            attempt=jnp.where(second_order & ~factor.definite, attempt + 1, following).astype(jnp.int32),
            step=jnp.where(stepping, factor.solve(local.residual, local.push), last.step),
            shrinkage=jnp.where(stepping, factor.times(-local.push), last.shrinkage),
        )
        is_gauss_newton = (attempt == _GAUSS_NEWTON) | (request.finishing & ~request.hessian)
        is_stand_in = (attempt == _SAFE_STEP) & request.finishing & request.hessian
        return Curvature(factor, C, Details(pending, is_gauss_newton, is_stand_in))

    first = jnp.where(request.finishing, _NEWTON_STEP, _SAFE_STEP).astype(jnp.int32)
    pending = pending._replace(attempt=jnp.where(pending.is_done, first, pending.attempt))
    if problem.model.is_linear:
        return factorise_next(pending)
    blank = Curvature(zeros_like_result(factorise, local.A, safe), safe, Details(pending, *[request.finishing] * 2))
    return jax.lax.while_loop(
        lambda found: ~found.details.pending.is_done, lambda found: factorise_next(found.details.pending), blank
    )


def _following(request: Request, stepping: jax.Array, second_order: jax.Array, is_unit: jax.Array) -> jax.Array:
    """After a definite factorisation. That of the step can also be the one to report."""
    after_newton = jnp.where(request.damping > 0, _HESSIAN, _DONE)
    after_safe = jnp.where(request.stationary, _GAUSS_NEWTON, _DONE)
    for_hessian = jnp.where(second_order, after_newton, after_safe)
    to_report = jnp.where(request.hessian, for_hessian, jnp.where(is_unit, _DONE, _GAUSS_NEWTON))
    return jnp.where(stepping & request.finishing, to_report, _DONE)
