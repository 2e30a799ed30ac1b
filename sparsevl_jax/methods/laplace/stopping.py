"""The decision to stop: how much is left to do, whether the search still gains, and how it has ended."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.status import Status
from sparsevl_jax.methods.laplace import equations, steps
from sparsevl_jax.methods.laplace.equations import Evaluation, Expansion, Point
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.methods.report import CLOSE_ENOUGH, RUNNING, Report
from sparsevl_jax.numerics.linalg import too_ill_conditioned
from sparsevl_jax.numerics.special import divide_or_zero

_PATIENCE = 12  # iterations without progress; a network never meets the tolerance, and would run out of time
_NEAR = 0.5  # to the solution, in posterior SDs; without Newton's steps from there, the search converges only linearly
# In posterior SDs. Further from the mode, a weight's gradient says little of whether it should leave zero, and heeding
# it leads to lower modes.
_ESCAPE_WITHIN = CLOSE_ENOUGH


class Remaining(NamedTuple):
    """What is left to do at a point."""

    update: jax.Array  # of the hyperparameters
    distance: jax.Array  # to the mode, in posterior SDs
    error: jax.Array  # the larger of the two
    rounding: jax.Array  # the least error that this precision allows
    escaping: jax.Array  # the weights that should leave zero
    is_in_transit: jax.Array  # some should, or the Hessian is indefinite in passing

    @classmethod
    def at(cls, problem: Problem, point: Point, evaluation: Evaluation) -> "Remaining":
        local, update, details = evaluation.local, evaluation.update, evaluation.curvature.details
        # Gauss-Newton underrates the distance where the transform flattens the energy, and damping does too.
        distance = jnp.maximum(*(equations.step_in_sds(local, step) for step in (update.z, details.pending.step)))
        escaping = steps.escaping(problem.space, local) & (distance < _ESCAPE_WITHIN)
        is_in_transit = details.is_provisional | (problem.space.is_sparse and escaping.any())
        return cls(
            update=_unless_in_transit(update.hyperparameters, is_in_transit),
            distance=distance,
            error=jnp.maximum(distance, jnp.max(jnp.abs(update.hyperparameters), initial=0)),
            rounding=_rounding_in_sds(problem, point, local),
            escaping=escaping,
            is_in_transit=is_in_transit,
        )


def _unless_in_transit(update: jax.Array, is_in_transit: jax.Array) -> jax.Array:
    """The hyperparameters wait while the point changes in kind, or the search ends in lower modes."""
    return jnp.where(is_in_transit, 0, update)


def _rounding_in_sds(problem: Problem, point: Point, local: Expansion) -> jax.Array:
    """How far rounding moves the mode: ε times the length of g and of the parameters, each in its own SDs."""
    offset = problem.space.each(lambda prior: divide_or_zero(prior.native_mean, prior.native_sd))
    of_parameters = local.information_in_z @ (point.z**2 + offset**2)
    of_data = problem.data.squared_size(local.eta, point.noise)
    return jnp.finfo(offset.dtype).eps * jnp.sqrt(of_data + of_parameters)


class Progress(NamedTuple):
    iteration: jax.Array
    last_distance: jax.Array
    best_error: jax.Array
    idle: jax.Array  # iterations without progress

    @classmethod
    def start(cls, dtype: jnp.dtype) -> "Progress":
        return cls(jnp.int32(0), jnp.array(jnp.inf, dtype), jnp.array(jnp.inf, dtype), jnp.int32(0))

    @property
    def is_stuck(self) -> jax.Array:
        return self.idle >= _PATIENCE

    @property
    def is_stationary(self) -> jax.Array:
        return (self.last_distance < 1e-4) | self.is_stuck

    def after(self, remaining: Remaining, has_gained: jax.Array) -> "Progress":
        """An iteration counts as progress if the energy has risen, or the error is a tenth below its best."""
        has_gained |= remaining.error < 0.9 * self.best_error
        best_error = jnp.where(has_gained, remaining.error, self.best_error)
        return Progress(self.iteration + 1, remaining.distance, best_error, jnp.where(has_gained, 0, self.idle + 1))


def is_creeping(remaining: Remaining, move: steps.Move, is_provisional: jax.Array) -> jax.Array:
    """Past a saddle, whole steps can gain too little for float32 to show it."""
    return is_provisional & (move.length == 1) & (remaining.distance > 8 * remaining.rounding)


def is_near(remaining: Remaining, progress: Progress) -> jax.Array:
    """Whether it is time for Newton's steps, and for the curvature that is to be reported."""
    return (remaining.error < _NEAR) | (remaining.distance < CLOSE_ENOUGH) | progress.is_stuck


def status(
    evaluation: Evaluation,
    remaining: Remaining,
    progress: Progress,
    tolerance: jax.Array,
    *,
    may_end: jax.Array,
    has_fallen_back: jax.Array,
    is_out_of_time: jax.Array,
    is_sparse: Any,
) -> jax.Array:
    """Converged once the error is within the tolerance, or within what rounding allows, unless it is in transit."""
    # The curvature of a weight that has barely left zero is nearly none, and changes with the least move of the mode.
    is_still_closing_in = is_sparse & (remaining.distance < progress.last_distance / 4)
    least = jnp.where(is_still_closing_in, 0, 8 * remaining.rounding)
    # Beyond what is close enough, that must first prove to be out of reach.
    least = jnp.where(progress.is_stuck, jnp.maximum(least, CLOSE_ENOUGH), jnp.minimum(least, CLOSE_ENOUGH))
    is_within_tolerance = remaining.error <= jnp.maximum(tolerance, least)
    has_arrived = is_within_tolerance & (progress.is_stuck | ~remaining.is_in_transit)
    return Report.first_status(
        (~jnp.isfinite(evaluation.posterior.free_energy + remaining.error), Status.NOT_FINITE),
        (~may_end | ~(has_arrived | progress.is_stuck | is_out_of_time), RUNNING),
        (too_ill_conditioned(evaluation.curvature.factor.condition, remaining.rounding), Status.ILL_CONDITIONED),
        (has_arrived, jnp.where(has_fallen_back, Status.GAUSS_NEWTON_FALLBACK, Status.CONVERGED)),
        (is_out_of_time, Status.MAX_ITERATIONS),
        (progress.is_stuck, Status.STALLED),
    )
