"""EP's second attempts. A run that fails in one of two known ways gives up, and starts once more with more care."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax._core.status import Status
from sparsevl_jax.methods.attempts import Attempt, Proposal, SecondAttempt
from sparsevl_jax.methods.ep.iterate import is_linear
from sparsevl_jax.methods.ep.search import GivesUp
from sparsevl_jax.methods.ep.start import EPStart
from sparsevl_jax.methods.ep.stopping import EPProgress
from sparsevl_jax.methods.problem import Problem

_SKEW_PATIENCE = 25  # idle iterations; a network would otherwise circle until it ran out of time
_LONGEST_STEP = 0.5  # in SDs; longer steps leave the range of the linearisation, and a network loses a true input
_EXPLOSION = 1e3  # of the error over its best; such a run would not come back
_LEARNING_LAG = 0.1  # without it, the second run would explode as the first did


def _circles(start: EPStart, progress: EPProgress) -> jax.Array:
    return start.is_first & (progress.idle >= _SKEW_PATIENCE) & (progress.best_error > 0.01)


def _after_circling(problem: Problem, attempt: Attempt) -> Proposal:
    """A nonlinear model's skew may have no stable fixed point as a gradient, so it now acts as a precision."""
    start = _again(attempt)
    skew = start.iterate.skew._replace(is_precision=jnp.ones_like(start.iterate.skew.is_precision))
    longest_step = jnp.full_like(start.longest_step, _LONGEST_STEP)
    start = start._replace(iterate=start.iterate._replace(skew=skew), longest_step=longest_step)
    return Proposal(_has_given_up(_circles, attempt), start)


AFTER_CIRCLING = SecondAttempt(lambda problem: not is_linear(problem), _after_circling)


def _explodes(start: EPStart, progress: EPProgress) -> jax.Array:
    return start.is_first & (progress.error > _EXPLOSION * jnp.maximum(progress.best_error, 1))


def _after_explosion(problem: Problem, attempt: Attempt) -> Proposal:
    """Look-alike columns can all claim one signal, and a prior that learns from them lets ever more do so.

    So it learns only as fast as its sites keep up.
    """
    start = _again(attempt)
    start = start._replace(learning_lag=jnp.full_like(start.learning_lag, _LEARNING_LAG))
    return Proposal(_has_given_up(_explodes, attempt), start)


AFTER_EXPLOSION = SecondAttempt(lambda problem: is_linear(problem) and problem.space.learned_size > 0, _after_explosion)


def prepared_for(
    second_attempts: Sequence[SecondAttempt], problem: Problem, start: EPStart
) -> tuple[EPStart, GivesUp | None]:
    """The first start, with the limit that a second attempt would set left open; and when the first run gives up."""
    no_limit = jnp.array(jnp.inf, start.iterate.z.dtype)
    if AFTER_CIRCLING in second_attempts and AFTER_CIRCLING.applies_to(problem):
        longest = jnp.full_like(no_limit, _LONGEST_STEP) if _may_overshoot(problem) else no_limit
        return start._replace(longest_step=longest), _circles
    if AFTER_EXPLOSION in second_attempts and AFTER_EXPLOSION.applies_to(problem):
        return start._replace(learning_lag=no_limit), _explodes
    return start, None


def _may_overshoot(problem: Problem) -> bool:
    """A distribution such as a half-normal lets the mode of a spread lie far above its mean, where EP sets out.

    One whole step of the skew would go as far below it. The run then fails, or circles and ends back at the mode.
    """
    return problem.space.is_joint or not (problem.space.is_standard or problem.model.is_affine)


def joined(earlier: Attempt, latest: Attempt) -> Attempt:
    """The latest run, with the earlier one at the beginning of its trace."""
    report = latest.solution.report
    is_earlier = jnp.arange(len(report.trace)) < latest.start.iterations_spent
    report = report._replace(trace=jnp.where(is_earlier, earlier.solution.report.trace, report.trace))
    return latest._replace(solution=latest.solution._replace(report=report))


def _has_given_up(gives_up: GivesUp, attempt: Attempt) -> jax.Array:
    return (attempt.solution.report.status == Status.STALLED) & gives_up(attempt.start, attempt.ending)


def _again(attempt: Attempt) -> Any:
    return attempt.start._replace(iterations_spent=attempt.ending.iteration)
