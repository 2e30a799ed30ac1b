"""The search for the mode and the hyperparameters: one loop, from one start.

Linear and general models take the same steps, so that they end in the same one of many modes.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.batching import loop
from sparsevl_jax._core.tree import zeros_like_result
from sparsevl_jax.methods.attempts import Attempt, Proposal
from sparsevl_jax.methods.implicit import Solution
from sparsevl_jax.methods.laplace import windows
from sparsevl_jax.methods.laplace.equations import with_prior_at
from sparsevl_jax.methods.laplace.iteration import Goal, Iterated, LaplaceState, iterate
from sparsevl_jax.methods.laplace.start import LaplaceStart, made_finite, with_noise_guessed
from sparsevl_jax.methods.options import Laplace
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.methods.report import CLOSE_ENOUGH, RUNNING, Report

_PRELIMINARY_ITERATIONS = 100  # a network's start never settles, and would use up its time
# A start needs no precision. One that learns no scale gets it all the same, so that it equals the closed form.
_TOLERANCE_OF_A_START = CLOSE_ENOUGH


class _LaplaceLoop(NamedTuple):
    last: Iterated
    trace: jax.Array  # the free energy after each step


def search(method: Laplace, problem: Problem, proposal: Proposal) -> Attempt:
    """Iterate until the status says to stop."""
    start: LaplaceStart = proposal.start
    goal, point = _goal(method, problem, start), start.point
    if start.window is not None:
        problem = windows.within(problem, start.window)
        goal = windows.adjusted(goal, problem, start.window, _PRELIMINARY_ITERATIONS)
    if not problem.model.is_linear:
        prepare = with_noise_guessed if method.is_plain else made_finite
        point = prepare(with_prior_at(problem, point, start.is_relaxed), point)
    state = LaplaceState.at(method, problem, point, start.is_gaussian_mode, start.damping)
    step = jax.jit(partial(iterate, method))

    def advance(fixed: tuple[Problem, Goal], before: _LaplaceLoop) -> _LaplaceLoop:
        problem, goal = fixed
        iterated, count = step(problem, goal, before.last.state), before.last.state.progress.iteration
        free_energy = iterated.posterior.free_energy
        status = problem.status_unless_interrupted(iterated.status, count, free_energy)
        return _LaplaceLoop(
            iterated._replace(status=status), before.trace.at[jnp.maximum(count - 1, 0)].set(free_energy)
        )

    blank = zeros_like_result(step, problem, goal, state)._replace(
        state=state, status=jnp.int32(RUNNING) * proposal.exists
    )
    first = _LaplaceLoop(blank, jnp.zeros(method.max_iterations, point.z.dtype))
    last, trace = loop(lambda state: state.last.status == RUNNING, advance, (problem, goal), first)

    posterior = last.posterior
    units = jax.tree.map(jnp.ones_like, posterior.point)._replace(z=last.ending.conditional_sd)
    report = Report.of(last.status, last.state.progress.iteration - 1, trace, posterior.free_energy)
    return Attempt(start, Solution(posterior.point, units, posterior, report), last.ending)


def _goal(method: Laplace, problem: Problem, start: LaplaceStart) -> Goal:
    """A search under relaxed priors only finds a start."""
    if start.is_relaxed is None:
        return Goal(None, False, None, method.tolerance, method.max_iterations)
    rough = _TOLERANCE_OF_A_START if problem.space.learned_size else method.tolerance
    short = min(_PRELIMINARY_ITERATIONS, method.max_iterations)
    return Goal(
        is_relaxed=start.is_relaxed,
        is_preliminary=start.is_relaxed,
        holds_noise=None,
        tolerance=jnp.where(start.is_relaxed, rough, method.tolerance),
        max_iterations=jnp.where(start.is_relaxed, short, method.max_iterations),
    )
