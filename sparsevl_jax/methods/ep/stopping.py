"""EP's decision to stop. Its error is the most that one more update would change any marginal, in SDs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.status import Status
from sparsevl_jax.methods.ep.update import EPPosterior
from sparsevl_jax.methods.options import EP
from sparsevl_jax.methods.report import CLOSE_ENOUGH, Report

# Iterations without progress, after which ...
_ROUNDING_PATIENCE = 20  # an error at the level of rounding is accepted, as exact data in float32 get no lower
_NEAR_PATIENCE = 60  # an error that is close enough is accepted, as a network's never falls further
_PATIENCE = 150  # it is going nowhere, and would hold up the other starts until it ran out of time


class EPProgress(NamedTuple):
    iteration: jax.Array
    error: jax.Array
    best_error: jax.Array
    recent_error: jax.Array  # the largest of late, which one lucky iteration does not lower
    idle: jax.Array  # iterations since the error last fell a tenth below its best

    @classmethod
    def start(cls, iteration: jax.Array, dtype: Any) -> "EPProgress":
        unknown = jnp.array(jnp.inf, dtype)
        return cls(iteration, unknown, unknown, jnp.zeros((), dtype), jnp.int32(0))

    def after(self, error: jax.Array) -> "EPProgress":
        has_fallen = error < 0.9 * self.best_error
        return EPProgress(
            iteration=self.iteration + 1,
            error=error,
            best_error=jnp.where(has_fallen, error, self.best_error),
            recent_error=jnp.fmax(jnp.minimum(error, 1), 0.8 * self.recent_error),
            idle=jnp.where(has_fallen, 0, self.idle + 1),
        )


def status(
    method: EP, posterior: EPPosterior, progress: EPProgress, idle: jax.Array, rival: jax.Array | None, gives_up: Any
) -> jax.Array:
    """`idle` is the count from before this iteration, and `rival` as in `Start`."""
    error, eps = progress.error, float(jnp.finfo(progress.error.dtype).eps)
    tolerance = max(method.tolerance, eps**0.5)
    has_arrived = error <= tolerance
    has_arrived |= (idle >= _ROUNDING_PATIENCE) & (error < eps**0.25)
    has_arrived |= (idle >= _NEAR_PATIENCE) & (progress.recent_error < CLOSE_ENOUGH)
    if rival is not None:
        has_arrived |= _is_outweighed(error, posterior.free_energy - rival, tolerance)

    is_out_of_time = progress.iteration >= method.max_iterations
    may_end = has_arrived | is_out_of_time | (idle >= _ROUNDING_PATIENCE)
    return Report.first_status(
        (~jnp.isfinite(posterior.free_energy + error), Status.NOT_FINITE),
        (posterior.is_ill_conditioned & may_end, Status.ILL_CONDITIONED),
        (has_arrived, Status.CONVERGED),
        (is_out_of_time, Status.MAX_ITERATIONS),
        ((idle >= _PATIENCE) | gives_up, Status.STALLED),
    )


def _is_outweighed(error: jax.Array, log_odds: jax.Array, tolerance: float) -> jax.Array:
    """A fit's error reaches an average only in proportion to its weight there."""
    return (error <= CLOSE_ENOUGH) & (error * jnp.exp(log_odds) <= tolerance)
