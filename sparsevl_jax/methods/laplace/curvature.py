"""The factorisations of one iteration: one to step with and, in the finish, one to report (Eq. 8)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import zeros_like_result
from sparsevl_jax.methods.laplace.energy import Expansion, Point
from sparsevl_jax.numerics.linalg import Factor, factorise

# In order. An indefinite one gives way to the next.
_NEWTON_STEP, _SAFE_STEP, _HESSIAN, _GAUSS_NEWTON, _DONE = range(5)


class Request(NamedTuple):
    exact: jax.Array  # C for the finish
    safe: jax.Array  # C for the approach
    damping: jax.Array  # added to either for the step
    finishing: jax.Array
    hessian: jax.Array  # report `exact`, and not Gauss-Newton
    # The point will not move, so an indefinite Hessian will stay so. Otherwise `safe` stands in for it.
    stationary: jax.Array


class Curvatures(NamedTuple):
    step: jax.Array  # toward the mode
    shrinkage: jax.Array  # the prior's part of `step`, negated
    reported: Factor
    C: jax.Array  # of `reported`
    is_gauss_newton: jax.Array
    is_stand_in: jax.Array


class Pending(NamedTuple):
    """The factorisation that comes next, and the step that those before it have given."""

    attempt: jax.Array
    step: jax.Array
    shrinkage: jax.Array

    @classmethod
    def none(cls, point: Point) -> "Pending":
        return cls(jnp.int32(_DONE), point.z, point.z)

    @property
    def is_done(self) -> jax.Array:
        return self.attempt == _DONE


def factorise_for(
    request: Request, point: Point, local: Expansion, pending: Pending, *, one_at_a_time: bool
) -> tuple[Curvatures, Pending]:
    """One piece of code makes every factorisation, so that it is compiled once.

    With `one_at_a_time` the caller comes back until it is done, and the lanes of a batch need not wait for each other.
    """
    exact, safe, damping, unit = *request[:3], jnp.ones_like(request.safe)
    if exact.ndim == 2:
        safe, damping, unit = jnp.diag(safe), jnp.diag(damping), jnp.diag(unit)
    damped = jnp.any(damping > 0)

    def factorise_next(attempt: jax.Array, last: Pending | Curvatures) -> tuple[jax.Array, Curvatures]:
        stepping, second_order = attempt <= _SAFE_STEP, (attempt == _NEWTON_STEP) | (attempt == _HESSIAN)
        C = jnp.where(second_order, exact, jnp.where(stepping, safe, unit)) + jnp.where(stepping, damping, 0)
        factor, is_unit = factorise(local.A, C), jnp.all(unit == C)

        # The step's factor can be the one to report.
        for_hessian = jnp.where(
            second_order, jnp.where(damped, _HESSIAN, _DONE), jnp.where(request.stationary, _GAUSS_NEWTON, _DONE)
        )
        to_report = jnp.where(request.hessian, for_hessian, jnp.where(is_unit, _DONE, _GAUSS_NEWTON))
        following = jnp.where(stepping & request.finishing, to_report, _DONE)
        return jnp.where(second_order & ~factor.definite, attempt + 1, following).astype(jnp.int32), Curvatures(
            step=jnp.where(stepping, factor.solve(local.residual, -point.z), last.step),
            shrinkage=jnp.where(stepping, factor.covariance.times(point.z), last.shrinkage),
            reported=factor,
            C=C,
            is_gauss_newton=(attempt == _GAUSS_NEWTON) | (request.finishing & ~request.hessian),
            is_stand_in=(attempt == _SAFE_STEP) & request.finishing & request.hessian,
        )

    attempt = jnp.where(pending.is_done, jnp.where(request.finishing, _NEWTON_STEP, _SAFE_STEP), pending.attempt)
    if one_at_a_time:
        attempt, found = factorise_next(attempt, pending)
    else:
        no = request.finishing
        blank = Curvatures(point.z, point.z, zeros_like_result(factorise, local.A, safe), safe, no, no)
        attempt, found = jax.lax.while_loop(
            lambda carry: carry[0] != _DONE, lambda carry: factorise_next(*carry), (attempt, blank)
        )
    return found, Pending(attempt, found.step, found.shrinkage)
