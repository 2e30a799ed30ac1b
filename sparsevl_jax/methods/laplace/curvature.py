"""Which curvature an iteration steps with, and which it reports."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._tree import when, zeros_like_result
from sparsevl_jax.methods.laplace import energy
from sparsevl_jax.methods.laplace.energy import Expansion, Point
from sparsevl_jax.methods.linalg import Factor, factorise
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.models import TracedModel

_LEAST_SAFE_CURVATURE = 1e-2


class Curvatures(NamedTuple):
    stepping: Factor
    reported: Factor
    C: jax.Array  # of `reported`
    indefinite: jax.Array  # the Hessian was asked for, and is not definite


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
    final: jax.Array,
    stationary: jax.Array,
) -> Curvatures:
    """Until the search is `final`, a safe curvature stands in for the reported one.

    So it does where the Hessian is indefinite, unless the point is `stationary` and will stay so.
    """
    # Off the mode the transform's curvature has either sign; its size is what should limit a step.
    size = jnp.clip(jnp.abs(local.diagonal), _LEAST_SAFE_CURVATURE, 1)
    safe = jnp.where(problem.space.is_kind("sparse"), size, 1)
    exact, unit, damped = local.diagonal, jnp.ones_like(safe), jnp.any(damping > 0)
    if is_dense(problem, hessian):
        exact, unit, safe, damping = (jnp.diag(c) for c in (exact, unit, safe, damping))
        exact = when(final, lambda: energy.full_curvature(problem, point, local), exact)
    stepping, newton = _first_definite(local.A, exact + damping, safe + damping, final)
    transformed = problem.space.has("sparse") or problem.space.has("positive")
    differs = final & (jnp.where(newton, damped, stationary) if hessian else damped | transformed)
    reported, is_hessian = when(
        differs, lambda: _first_definite(local.A, exact, unit, newton & hessian), (stepping, newton)
    )
    C = jnp.where(is_hessian, exact, jnp.where(differs, unit, safe + damping))
    return Curvatures(stepping, reported, C, final & hessian & ~is_hessian)


def _first_definite(
    A: jax.Array, wanted: jax.Array, safe: jax.Array, attempt: jax.Array
) -> tuple[Factor, jax.Array]:
    """Factorise with C = `wanted` if `attempt` is set and that is definite, else with `safe`; and say which."""

    def factorise_next(carry: tuple[Factor, jax.Array, jax.Array]) -> tuple[Factor, jax.Array, jax.Array]:
        attempt = carry[1]
        factor = factorise(A, jnp.where(attempt, wanted, safe))
        return factor, attempt & factor.definite, attempt & ~factor.definite

    initial = (zeros_like_result(factorise, A, safe), attempt, jnp.array(True))
    return jax.lax.while_loop(lambda carry: carry[2], factorise_next, initial)[:2]
