"""Which curvature an iteration steps with, and which it reports."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._batching import when
from sparsevl_jax._tree import zeros_like_result
from sparsevl_jax.methods.laplace import energy
from sparsevl_jax.methods.laplace.energy import Expansion, Point
from sparsevl_jax.methods.linalg import Factor, factorise
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.models import TracedModel

# The factorisations of one iteration, in order. An indefinite one gives way to the next.
_NEWTON_STEP, _SAFE_STEP, _HESSIAN, _GAUSS_NEWTON, _DONE = range(5)


class Curvatures(NamedTuple):
    step: jax.Array  # toward the mode
    shrinkage: jax.Array  # the prior's part of `step`, negated
    reported: Factor
    C: jax.Array  # of `reported`
    fell_back: jax.Array  # the Hessian was asked for, and `reported` is Gauss-Newton
    provisional: jax.Array  # the Hessian was asked for, and `reported` only stands in for it


def is_dense(problem: Problem, hessian: bool) -> bool:
    """Only the second derivatives of a general g make C a full matrix."""
    return hessian and isinstance(problem.model, TracedModel)


def choose(
    problem: Problem,
    point: Point,
    local: Expansion,
    damping: jax.Array,
    *,
    hessian: bool,
    avoid_hessian: jax.Array,
    final: jax.Array,
    stationary: jax.Array,
) -> Curvatures:
    """Until the search is `final`, a safe curvature stands in for the reported one.

    So it does where the Hessian is indefinite, unless the point is `stationary` and will stay so.
    """
    # Off the mode the transform's curvature has either sign; its size is what should limit a step.
    size = jnp.clip(jnp.abs(local.diagonal), jnp.finfo(damping.dtype).eps ** 0.35, 1)
    safe = jnp.where(problem.space.is_kind("sparse"), size, 1)
    exact, unit, damped = local.diagonal, jnp.ones_like(safe), jnp.any(damping > 0)
    if is_dense(problem, hessian):
        exact, unit, safe, damping = (jnp.diag(c) for c in (exact, unit, safe, damping))
        exact = when(final, lambda: energy.full_curvature(problem, point, local), exact)
    transformed = problem.space.has("sparse") or problem.space.has("positive")

    # One loop makes every factorisation, so that it is compiled once and a batch pays only for those it needs.
    def factorise_next(carry: tuple[jax.Array, Curvatures]) -> tuple[jax.Array, Curvatures]:
        attempt, last = carry
        stepping, second_order = attempt <= _SAFE_STEP, (attempt == _NEWTON_STEP) | (attempt == _HESSIAN)
        C = jnp.where(second_order, exact, jnp.where(stepping, safe, unit)) + jnp.where(stepping, damping, 0)
        factor = factorise(local.A, C)
        step = jnp.where(stepping, factor.solve(local.residual, -point.z), last.step)
        shrinkage = jnp.where(stepping, factor.covariance.times(point.z), last.shrinkage)
        by_hessian = jnp.where(
            second_order, jnp.where(damped, _HESSIAN, _DONE), jnp.where(stationary, _GAUSS_NEWTON, _DONE)
        )
        by_gauss_newton = jnp.where(hessian | transformed | damped, _GAUSS_NEWTON, _DONE)
        reported = jnp.where(hessian & ~avoid_hessian, by_hessian, by_gauss_newton)
        following = jnp.where(
            second_order & ~factor.definite, attempt + 1, jnp.where(stepping & final, reported, _DONE)
        )
        return following, Curvatures(
            step, shrinkage, factor, C, hessian & (attempt == _GAUSS_NEWTON), hessian & (attempt == _SAFE_STEP)
        )

    blank = Curvatures(point.z, point.z, zeros_like_result(factorise, local.A, safe), safe, final, final)
    initial = (jnp.where(final, _NEWTON_STEP, _SAFE_STEP), blank)
    return jax.lax.while_loop(lambda carry: carry[0] != _DONE, factorise_next, initial)[1]
