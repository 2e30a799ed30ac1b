"""The factorisations of AᵀA + C that one iteration of the search needs.

Far from the mode, one safe curvature serves both the step and the hyperparameters. Near it, there is one for Newton's
step and one to report, and each gives way to a safer one if it is indefinite:

    purpose           first choice of C          if that is indefinite
    a step, far       safe + damping
    a step, near      the Hessian's + damping    safe + damping
    a report, near    the Hessian's              Gauss-Newton's
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.batching import SMALL, when
from sparsevl_jax._core.tree import zeros_like_result
from sparsevl_jax.methods.laplace import hessian, steps
from sparsevl_jax.methods.laplace.equations import Curvature, Expansion, Point
from sparsevl_jax.methods.options import Laplace
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics import linalg, working_set

_Factorise = Callable[[jax.Array, jax.Array], linalg.Factor]

# The kinds of factorisation, in order. An indefinite one gives way to the next.
_NEWTON_STEP, _SAFE_STEP, _HESSIAN, _GAUSS_NEWTON, _DONE = range(5)
_MOST_REVERSALS = 8  # without a limit, a wide search that learns a scale may never converge
_TAIL_CURVATURE = 0.1  # times the log prior's squared slope; in a straight tail nothing else would limit a step


class Request(NamedTuple):
    damping: jax.Array  # of the step
    is_near: jax.Array  # to the mode
    wants_hessian: jax.Array  # to report, and not Gauss-Newton's curvature
    # The point will not move, so an indefinite Hessian will stay so. Otherwise the safe curvature serves meanwhile.
    is_stationary: jax.Array


class Pending(NamedTuple):
    """The factorisation that comes next, and the step that those before it have given."""

    kind: jax.Array
    step: jax.Array  # toward the mode
    shrinkage: jax.Array  # the prior's part of `step`, negated

    @classmethod
    def none(cls, point: Point) -> "Pending":
        return cls(jnp.int32(_DONE), point.z, point.z)

    @property
    def is_done(self) -> jax.Array:
        return self.kind == _DONE


class Details(NamedTuple):
    pending: Pending
    is_gauss_newton: jax.Array
    is_provisional: jax.Array  # the Hessian is indefinite here, but the search is passing through


class Reversals(NamedTuple):
    """How often the update of the hyperparameters has turned back.

    The Hessian is singular wherever a weight enters or leaves. An update that keeps turning back is caught on such a
    point, and has no solution but under Gauss-Newton curvature.
    """

    heading: jax.Array  # the sign of each one's last sizeable update
    total: jax.Array

    @property
    def are_too_many(self) -> jax.Array:
        return self.total >= _MOST_REVERSALS

    def after(self, update: jax.Array, counts: jax.Array) -> "Reversals":
        heading = jnp.where(jnp.abs(update) > 0.01, jnp.sign(update), self.heading)
        return Reversals(heading, self.total + (counts & jnp.any(heading * self.heading < 0)))


class _Choices(NamedTuple):
    """Of C. All are diagonals, or all are matrices."""

    hessian: jax.Array
    safe: jax.Array
    gauss_newton: jax.Array
    damping: jax.Array


def for_search(
    problem: Problem, point: Point, request: Request, pending: Pending, local: Expansion, *, method: Laplace
) -> Curvature:
    """The curvature to report, with the step among its `Details`. One piece of code makes every factorisation.

    A linear model makes one at a time and comes back until it is done, so that the lanes of a batch need not wait for
    each other. For any other, coming back would cost a Jacobian.
    """
    choices, factorise = _choices(problem, point, request, local, method.has_full_hessian), _factoriser(method, local)
    first = jnp.where(request.is_near, _NEWTON_STEP, _SAFE_STEP).astype(jnp.int32)
    pending = pending._replace(kind=jnp.where(pending.is_done, first, pending.kind))
    if problem.model.is_linear:
        return _factorise_next(factorise, local, choices, request, pending)

    factor = zeros_like_result(factorise, local.A, choices.safe)
    return jax.lax.while_loop(
        lambda curvature: ~curvature.details.pending.is_done,
        lambda curvature: _factorise_next(factorise, local, choices, request, curvature.details.pending),
        Curvature(factor, choices.safe, Details(pending, request.is_near, request.is_near)),
    )


def _factoriser(method: Laplace, local: Expansion) -> _Factorise:
    """For a small matrix, a second Cholesky pass takes less time than compiling the branch that would avoid it."""
    is_small = math.prod(local.A.shape) < SMALL
    return linalg.factorise_in_two_passes if method.is_plain and is_small else working_set.factorise


def _choices(problem: Problem, point: Point, request: Request, local: Expansion, has_full_hessian: bool) -> _Choices:
    """The safe C is positive: the prior's own curvature, but for sparse weights the size of the Hessian's."""
    safe = gauss_newton = hessian.of_priors(problem.space, point)
    if not problem.space.is_standard:
        safe = jnp.maximum(safe, _TAIL_CURVATURE * jnp.minimum(local.prior_gradient**2, 1))
    damping = request.damping * steps.damping_metric(safe + local.information_in_z)
    diagonal = hessian.of_maps(problem.space, point, local)
    if problem.space.is_sparse:
        safe = jnp.where(problem.space.sparse, _safe_for_sparse_weights(diagonal), safe)
    if not (has_full_hessian and hessian.is_dense(problem)):
        return _Choices(diagonal, safe, gauss_newton, damping)
    in_full = partial(hessian.in_full, problem, point, local, diagonal)
    if (integral := problem.data.integral) and integral.has_exact_rows:  # a branch would work them out again
        full = jnp.where(request.is_near, in_full(), jnp.diag(diagonal))
    else:
        full = when(request.is_near, in_full, jnp.diag(diagonal))
    return _Choices(full, jnp.diag(safe), jnp.diag(gauss_newton), jnp.diag(damping))


def _safe_for_sparse_weights(diagonal: jax.Array) -> jax.Array:
    """Off the mode, the curvature that the transform gives has either sign. Its size is what should limit a step.

    The prior's own would shorten the steps along correlated columns.
    """
    return jnp.clip(jnp.abs(diagonal), jnp.finfo(diagonal.dtype).eps ** 0.35, 1)


def _factorise_next(
    factorise: _Factorise, local: Expansion, choices: _Choices, request: Request, last: Pending
) -> Curvature:
    """Factorise the kind that is pending. One for a step gives (AᵀA + C)⁻¹ · gradient."""
    is_for_step = last.kind <= _SAFE_STEP
    is_second_order = (last.kind == _NEWTON_STEP) | (last.kind == _HESSIAN)
    C = jnp.where(is_second_order, choices.hessian, jnp.where(is_for_step, choices.safe, choices.gauss_newton))
    C += jnp.where(is_for_step, choices.damping, 0)
    factor = factorise(local.A, C)

    following = _following(request, is_for_step, is_second_order, jnp.all(choices.gauss_newton == C))
    pending = Pending(
        kind=jnp.where(is_second_order & ~factor.definite, last.kind + 1, following).astype(jnp.int32),
        step=jnp.where(is_for_step, factor.solve(local.residual, local.prior_gradient), last.step),
        shrinkage=jnp.where(is_for_step, factor.times(-local.prior_gradient), last.shrinkage),
    )
    is_gauss_newton = (last.kind == _GAUSS_NEWTON) | (request.is_near & ~request.wants_hessian)
    is_provisional = (last.kind == _SAFE_STEP) & request.is_near & request.wants_hessian
    return Curvature(factor, C, Details(pending, is_gauss_newton, is_provisional))


def _following(
    request: Request, was_for_step: jax.Array, was_second_order: jax.Array, was_gauss_newton: jax.Array
) -> jax.Array:
    """The kind that follows a definite factorisation. That of the step can also be the one to report."""
    after_newton = jnp.where(request.damping > 0, _HESSIAN, _DONE)
    after_safe = jnp.where(request.is_stationary, _GAUSS_NEWTON, _DONE)
    for_hessian = jnp.where(was_second_order, after_newton, after_safe)
    for_gauss_newton = jnp.where(was_gauss_newton, _DONE, _GAUSS_NEWTON)
    to_report = jnp.where(request.wants_hessian, for_hessian, for_gauss_newton)
    return jnp.where(was_for_step & request.is_near, to_report, _DONE)
