"""The search for the mode and the hyperparameters: start, approach, finish, and the decision to stop.

Linear and general models take the same steps, so that they end in the same one of many modes.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.batching import loop, when
from sparsevl_jax._core.status import Status
from sparsevl_jax._core.tree import select, zeros_like_result
from sparsevl_jax.methods.implicit import Solution
from sparsevl_jax.methods.laplace import energy, start, windows
from sparsevl_jax.methods.laplace.energy import Point
from sparsevl_jax.methods.laplace.iteration import Outcome, Stage, State, iterate
from sparsevl_jax.methods.options import Laplace
from sparsevl_jax.methods.problem import Problem, Start
from sparsevl_jax.methods.report import RUNNING, Report

_MARGIN = 1.0  # nats, by which a second attempt must be better


_Carry = tuple[State, Outcome, jax.Array]  # the last is the trace


def _climb(
    method: Laplace, problem: Problem, stage: Stage, state: State, wanted: Any = True
) -> tuple[Solution, jax.Array]:
    """Also g at the solution. `wanted` is false in a lane of a batch that has no more climbs to make."""
    if stage.window is not None:
        problem = windows.within(problem, stage.window)
    if not problem.model.is_linear:
        state = state._replace(
            point=start.made_finite(energy.with_prior_at(problem, state.point, stage.relaxed), state.point)
        )
    step = jax.jit(partial(iterate, method))

    def advance(fixed: tuple[Problem, Stage], carry: _Carry) -> _Carry:
        (problem, stage), (before, _, trace) = fixed, carry
        state, outcome = step(problem, stage, before)
        status = problem.unless_called_off(outcome.status, before.progress.iteration, outcome.result.free_energy)
        outcome = outcome._replace(status=status)
        return state, outcome, trace.at[jnp.maximum(before.progress.iteration - 1, 0)].set(outcome.result.free_energy)

    blank = zeros_like_result(step, problem, stage, state)[1]._replace(status=jnp.int32(RUNNING) * wanted)
    initial = (state, blank, jnp.zeros(method.max_iterations, state.damping.dtype))
    state, (result, eta, sd, status), trace = loop(
        lambda carry: carry[1].status == RUNNING, advance, (problem, stage), initial
    )
    units = jax.tree.map(jnp.ones_like, result.point)._replace(z=sd)
    report = Report.of(status, state.progress.iteration - 1, trace, result.free_energy)
    return Solution(result.point, units, result, report), eta


class _Plan(NamedTuple):
    """Between two climbs."""

    stage: Stage  # of the next
    point: Point
    best: Solution  # of the whole data, under the priors of the last climb
    second_attempt: jax.Array
    done: jax.Array


def search(method: Laplace, problem: Problem, given: Start) -> Solution:
    problem = problem.compressed()
    return problem.in_turn(partial(_climbs, method))(problem, given, start.opening(problem, given))


def _climbs(method: Laplace, problem: Problem, given: Start, opening: start.Opening) -> Solution:
    """Up to three kinds of climb, as turns of one loop so that they compile once.

    The first is under relaxed priors. If that seems to have missed, growing windows make a second attempt. The last
    is under the sparse priors.
    """
    yes, sparse, has_windows = jnp.array(True), problem.space.is_sparse, windows.apply_to(problem)
    whole = jnp.int32(windows.length(problem.data.layout))
    first = Stage(~given.given & ~opening.solved if sparse else None, whole if has_windows else None)
    if not sparse and not has_windows:
        return _climb(method, problem, first, State.at(opening.point, opening.solved, opening.damping))[0]

    @jax.jit
    def climb(stage: Stage, point: Point, wanted: jax.Array) -> tuple[Solution, jax.Array]:
        damping = opening.damping
        if stage.relaxed is not None:
            point = when(
                wanted & ~stage.relaxed & ~given.given,
                lambda: start.from_relaxed(problem, point, method.tolerance),
                point,
            )
            damping *= stage.relaxed
        return _climb(method, problem, stage, State.at(point, ~yes, damping), wanted)

    def turn(plan: _Plan) -> _Plan:
        (solution, eta), (relaxed, window) = climb(plan.stage, plan.point, ~plan.done), plan.stage
        point, best, goes_on = solution.point, solution, ~yes
        if window is not None:
            in_window = plan.stage.is_partial(problem)
            may_retry = ~plan.second_attempt & ~given.given & (yes if relaxed is None else relaxed)
            best = select(plan.second_attempt & (in_window | ~_is_better(solution, plan.best)), plan.best, solution)
            residual = problem.data.residuals(eta, point.noise)
            retries = may_retry & (~solution.report.converged | windows.has_missed(problem, residual))
            afresh = opening.point._replace(noise=problem.data.at_noise_share(windows.NOISE_SHARE))
            goes_on = retries | in_window
            point = select(retries, afresh, select(in_window, point, best.point))
            window = jnp.where(goes_on, windows.following(problem, residual, window * ~retries), whole)
        done = ~goes_on & (yes if relaxed is None else ~relaxed | (best.report.status == Status.NOT_FINITE))
        return _Plan(Stage(None if relaxed is None else goes_on, window), point, best, goes_on, done)

    initial = _Plan(first, opening.point, zeros_like_result(climb, first, opening.point, yes)[0], ~yes, ~yes)
    return jax.lax.while_loop(lambda plan: ~plan.done, turn, initial).best


def _is_better(second: Solution, first: Solution) -> jax.Array:
    gain = second.result.free_energy - first.result.free_energy
    return jnp.where(
        second.report.converged == first.report.converged, ~(gain <= _MARGIN), second.report.converged
    ) & jnp.isfinite(second.result.free_energy)
