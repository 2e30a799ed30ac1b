"""The decision to stop: how much is left to do, whether the search still gains, and how it has ended."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.status import Status
from sparsevl_jax.methods.laplace import energy, steps
from sparsevl_jax.methods.laplace.curvature import Curvatures
from sparsevl_jax.methods.laplace.energy import Expansion, Point
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.methods.report import CLOSE_ENOUGH, RUNNING, Report
from sparsevl_jax.numerics.linalg import too_ill_conditioned

_PATIENCE = 12


class Outlook(NamedTuple):
    """What is left to do at a point."""

    shift: jax.Array  # of the hyperparameters, which wait while the point is about to change in kind
    distance: jax.Array  # to the mode, in posterior SDs
    error: jax.Array  # the larger of the two
    rounding: jax.Array  # the least error that this precision allows
    escaping: jax.Array  # the weights that should leave zero

    @classmethod
    def at(cls, problem: Problem, point: Point, local: Expansion, update: Point, curvatures: Curvatures) -> "Outlook":
        # Gauss-Newton underrates the distance where the transform flattens the energy, and damping does too.
        distance = jnp.maximum(*(energy.step_in_sds(point, local, step) for step in (update.z, curvatures.step)))
        # Far from the mode a weight's pull says little of whether it belongs.
        escaping = steps.escaping(problem.space, local) & (distance < CLOSE_ENOUGH)
        return cls(
            shift=jnp.where(curvatures.is_stand_in | escaping.any(), 0, update.hyperparameters),
            distance=distance,
            error=jnp.maximum(distance, jnp.max(jnp.abs(update.hyperparameters), initial=0)),
            rounding=energy.rounding_in_sds(problem, point, local),
            escaping=escaping,
        )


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


def has_arrived(outlook: Outlook, progress: Progress, tolerance: jax.Array, passing: jax.Array) -> jax.Array:
    """A search goes on while a weight should leave zero, or the Hessian is indefinite in `passing`."""
    tolerance = jnp.maximum(tolerance, jnp.where(progress.stuck, CLOSE_ENOUGH, 8 * outlook.rounding))
    return (outlook.error <= tolerance) & (progress.stuck | ~(passing | outlook.escaping.any()))


def status(
    outlook: Outlook,
    progress: Progress,
    curvatures: Curvatures,
    *,
    free_energy: jax.Array,
    may_end: jax.Array,
    arrived: jax.Array,
    fell_back: jax.Array,
    out_of_time: jax.Array,
) -> jax.Array:
    return Report.first_status(
        (~jnp.isfinite(free_energy + outlook.error), Status.NOT_FINITE),
        (~may_end | ~(arrived | progress.stuck | out_of_time), RUNNING),
        (too_ill_conditioned(curvatures.reported.condition, outlook.rounding), Status.ILL_CONDITIONED),
        (arrived, jnp.where(fell_back, Status.GAUSS_NEWTON_FALLBACK, Status.CONVERGED)),
        (out_of_time, Status.MAX_ITERATIONS),
        (progress.stuck, Status.STALLED),
    )
