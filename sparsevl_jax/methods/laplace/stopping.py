"""The decision to stop: how much is left to do, whether the search still gains, and how it has ended."""

from typing import NamedTuple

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
_NEAR = 0.5  # to the solution, in posterior SDs; Newton's steps that begin later cost a sixth more iterations


class Outlook(NamedTuple):
    """What is left to do at a point."""

    shift: jax.Array  # of the hyperparameters; they wait while the point changes in kind, or it ends in lower modes
    distance: jax.Array  # to the mode, in posterior SDs
    error: jax.Array  # the larger of the two
    rounding: jax.Array  # the least error that this precision allows
    escaping: jax.Array  # the weights that should leave zero

    @classmethod
    def at(cls, problem: Problem, point: Point, found: Evaluation) -> "Outlook":
        local, update, details = found.local, found.update, found.curvature.details
        # Gauss-Newton underrates the distance where the transform flattens the energy, and damping does too.
        distance = jnp.maximum(*(equations.step_in_sds(local, step) for step in (update.z, details.pending.step)))
        # Far from the mode a weight's pull says little of whether it belongs, and heeding it leads to lower modes.
        escaping = steps.escaping(problem.space, local) & (distance < CLOSE_ENOUGH)
        return cls(
            shift=jnp.where(details.is_stand_in | escaping.any(), 0, update.hyperparameters),
            distance=distance,
            error=jnp.maximum(distance, jnp.max(jnp.abs(update.hyperparameters), initial=0)),
            rounding=_rounding_in_sds(problem, point, local),
            escaping=escaping,
        )


def _rounding_in_sds(problem: Problem, point: Point, local: Expansion) -> jax.Array:
    """How far rounding in g and in the parameters moves the mode."""
    offset = problem.space.each(lambda prior: divide_or_zero(prior.native_mean, prior.native_sd))
    of_parameters = local.information @ (point.z**2 + offset**2)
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
    def stuck(self) -> jax.Array:
        return self.idle >= _PATIENCE

    @property
    def stationary(self) -> jax.Array:
        return (self.last_distance < 1e-4) | self.stuck

    def after(self, outlook: Outlook, gained: jax.Array) -> "Progress":
        gained |= outlook.error < 0.9 * self.best_error
        best_error = jnp.where(gained, outlook.error, self.best_error)
        return Progress(self.iteration + 1, outlook.distance, best_error, jnp.where(gained, 0, self.idle + 1))


def is_creeping(outlook: Outlook, move: steps.Move, passing: jax.Array) -> jax.Array:
    """Past a saddle, whole steps can gain too little for float32 to show it."""
    return passing & (move.length == 1) & (outlook.distance > 8 * outlook.rounding)


def is_near(outlook: Outlook, progress: Progress) -> jax.Array:
    """Whether the approach is over."""
    return (outlook.error < _NEAR) | (outlook.distance < CLOSE_ENOUGH) | progress.stuck


def status(
    found: Evaluation,
    outlook: Outlook,
    progress: Progress,
    tolerance: jax.Array,
    may_end: jax.Array,
    fell_back: jax.Array,
    out_of_time: jax.Array,
) -> jax.Array:
    """A search goes on while a weight should leave zero, or the Hessian is indefinite in passing."""
    least = 8 * outlook.rounding  # beyond what is close enough, that must first prove to be out of reach
    least = jnp.where(progress.stuck, jnp.maximum(least, CLOSE_ENOUGH), jnp.minimum(least, CLOSE_ENOUGH))
    tolerance = jnp.maximum(tolerance, least)
    is_changing = found.curvature.details.is_stand_in | outlook.escaping.any()
    arrived = (outlook.error <= tolerance) & (progress.stuck | ~is_changing)
    return Report.first_status(
        (~jnp.isfinite(found.result.free_energy + outlook.error), Status.NOT_FINITE),
        (~may_end | ~(arrived | progress.stuck | out_of_time), RUNNING),
        (too_ill_conditioned(found.curvature.factor.condition, outlook.rounding), Status.ILL_CONDITIONED),
        (arrived, jnp.where(fell_back, Status.GAUSS_NEWTON_FALLBACK, Status.CONVERGED)),
        (out_of_time, Status.MAX_ITERATIONS),
        (progress.stuck, Status.STALLED),
    )
