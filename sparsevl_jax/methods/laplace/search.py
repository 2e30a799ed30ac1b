"""The search for the mode and the hyperparameters: a climb, and the parts that may call for another.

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
from sparsevl_jax.methods.laplace import saddles, start, windows
from sparsevl_jax.methods.laplace.equations import Point, with_prior_at
from sparsevl_jax.methods.laplace.iteration import Outcome, Stage, State, iterate
from sparsevl_jax.methods.options import Laplace
from sparsevl_jax.methods.problem import Problem, Start
from sparsevl_jax.methods.report import RUNNING, Report

_MARGIN = 1.0  # nats, by which a second attempt must be better; rounding would choose between mirrored modes
_CONVERGENCE = 10.0  # nats, that it is worth; were it worth any number, a wrong mode would beat a slow, right climb
_MOST_JUMPS = 4  # off plateaus; with one, a fit of several rates often stays on a second


def search(method: Laplace, problem: Problem, given: Start) -> Solution:
    problem = problem.compressed()
    return problem.in_turn(partial(_climbs, method))(problem, given, start.opening(problem, given))


class _Climb(NamedTuple):
    solution: Solution
    last: Outcome


def _climb(method: Laplace, problem: Problem, stage: Stage, state: State, wanted: Any = True) -> _Climb:
    """Iterate until the status says to stop. `wanted` is false in a lane of a batch that has no more climbs to make."""
    if stage.window is not None:
        problem = windows.within(problem, stage.window)
    if not problem.model.is_linear:
        state = state._replace(point=start.made_finite(with_prior_at(problem, state.point, stage.relaxed), state.point))
    step = jax.jit(partial(iterate, method))

    def advance(fixed: tuple[Problem, Stage], carry: tuple) -> tuple[State, Outcome, jax.Array]:
        (problem, stage), (before, _, trace) = fixed, carry
        state, outcome = step(problem, stage, before)
        count, free_energy = before.progress.iteration, outcome.result.free_energy
        outcome = outcome._replace(status=problem.unless_called_off(outcome.status, count, free_energy))
        return state, outcome, trace.at[jnp.maximum(count - 1, 0)].set(free_energy)

    blank = zeros_like_result(step, problem, stage, state)[1]._replace(status=jnp.int32(RUNNING) * wanted)
    initial = (state, blank, jnp.zeros(method.max_iterations, state.damping.dtype))
    state, last, trace = loop(lambda carry: carry[1].status == RUNNING, advance, (problem, stage), initial)
    units = jax.tree.map(jnp.ones_like, last.result.point)._replace(z=last.conditional_sd)
    report = Report.of(last.status, state.progress.iteration - 1, trace, last.result.free_energy)
    return _Climb(Solution(last.result.point, units, last.result, report), last)


class _Next(NamedTuple):
    """The climb that comes next."""

    stage: Stage
    point: Point
    from_relaxed: jax.Array  # the point is the mode under relaxed priors, and the climb is under the sparse ones
    second_attempt: jax.Array
    wanted: jax.Array


class _Plan(NamedTuple):
    next: _Next
    best: Solution  # of the whole data, under the priors of the last climb
    left_saddle: jax.Array
    jumps: jax.Array


def _climbs(method: Laplace, problem: Problem, given: Start, opening: start.Opening) -> Solution:
    """All climbs are turns of one loop, so that they compile once. After each, every part may ask for another."""
    yes, no, sparse = jnp.array(True), jnp.array(False), problem.space.is_sparse
    whole = jnp.int32(windows.length(problem.data.layout)) if windows.apply_to(problem) else None
    first = Stage(~given.given & ~opening.solved if sparse else None, whole)
    if problem.model.is_linear and problem.space.is_gaussian and problem.data.is_concave:  # it has one mode
        state = State.at(method, problem, opening.point, opening.solved, opening.damping)
        return _climb(method, problem, first, state).solution

    @jax.jit
    def climb(next: _Next) -> _Climb:
        # A window starts near its mode. Damping would shorten its first step so much that it seemed to be there.
        point, damping = next.point, opening.damping * ~next.second_attempt
        if next.stage.relaxed is not None:
            point = when(
                next.wanted & next.from_relaxed, lambda: start.from_relaxed(problem, point, method.tolerance), point
            )
            damping *= next.stage.relaxed
        return _climb(method, problem, next.stage, State.at(method, problem, point, no, damping), next.wanted)

    def turn(before: _Plan) -> _Plan:
        made = climb(before.next)
        done = _Next(before.next.stage, made.solution.point, no, no, no)
        plan = before._replace(next=done, best=made.solution)
        if whole is not None:
            plan = _with_windows(problem, given, opening.point, before, made, plan)
        if sparse:
            plan = _with_sparse_priors(before, plan)
        plan = _off_saddles(problem, before, made, plan)
        if saddles.may_have_plateaus(problem):
            plan = _off_plateaus(problem, before, made, plan)
        return plan

    opens = _Next(first, opening.point, opening.solved, no, yes)
    initial = _Plan(opens, zeros_like_result(climb, opens).solution, no, jnp.int32(0))
    return jax.lax.while_loop(lambda plan: plan.next.wanted, turn, initial).best


def _with_windows(problem: Problem, given: Start, origin: Point, before: _Plan, made: _Climb, plan: _Plan) -> _Plan:
    """If the first climb seems to have missed, a second attempt climbs on growing windows. The better one is kept."""
    (stage, _, _, second_attempt, _), solution = before.next, made.solution
    in_window, residual = stage.is_partial(problem), problem.data.residuals(made.last.eta, solution.point.noise)
    best = when(second_attempt & (in_window | ~_is_better(solution, before.best)), lambda: before.best, solution)
    may_retry = ~second_attempt & ~given.given & (True if stage.relaxed is None else stage.relaxed)
    retries = may_retry & (~solution.report.converged | windows.has_missed(problem, residual))
    goes_on = retries | in_window

    afresh = origin._replace(noise=problem.data.at_noise_share(windows.NOISE_SHARE))
    point = select(retries, afresh, select(in_window, solution.point, best.point))
    longer = windows.following(problem, jnp.where(retries, 1, stage.window), residual)
    stage = stage._replace(window=jnp.where(goes_on, longer, windows.length(problem.data.layout)))
    return plan._replace(
        next=plan.next._replace(stage=stage, point=point, second_attempt=goes_on, wanted=goes_on), best=best
    )


def _is_better(second: Solution, first: Solution) -> jax.Array:
    new, old = (one.result.free_energy + _CONVERGENCE * one.report.converged for one in (second, first))
    return ~(new - old <= _MARGIN) & jnp.isfinite(new)


def _with_sparse_priors(before: _Plan, plan: _Plan) -> _Plan:
    """Once the climbs under relaxed priors are over."""
    next = plan.next
    begins = before.next.stage.relaxed & ~next.wanted & (plan.best.report.status != Status.NOT_FINITE)
    stage = next.stage._replace(relaxed=next.wanted)
    return plan._replace(next=next._replace(stage=stage, from_relaxed=begins, wanted=next.wanted | begins))


def _again(before: _Plan, made: _Climb, z: jax.Array) -> _Next:
    return before.next._replace(point=made.solution.point._replace(z=z), from_relaxed=jnp.array(False))


def _off_saddles(problem: Problem, before: _Plan, made: _Climb, plan: _Plan) -> _Plan:
    """The same climb from beside what may be a saddle, but not twice in a row."""
    leaves = made.solution.report.converged & made.last.off_saddle.any() & ~before.left_saddle
    next = select(leaves, _again(before, made, made.solution.point.z + made.last.off_saddle), plan.next)
    return plan._replace(next=next, left_saddle=leaves)


def _off_plateaus(problem: Problem, before: _Plan, made: _Climb, plan: _Plan) -> _Plan:
    """The same climb from a better point, if there is one where it has learned nothing."""
    (stage, *_), result = before.next, made.solution.result
    # Zeroed weights have learned nothing either, but that is their mode.
    free = ~(problem.space.sparse & (False if stage.relaxed is None else ~stage.relaxed))
    looks = made.solution.report.converged & ~stage.is_partial(problem) & (before.jumps < _MOST_JUMPS)
    look = partial(
        saddles.off_plateau, with_prior_at(problem, result.point, stage.relaxed), result, made.last.eta, free
    )
    z, jumps = when(looks, look, (result.point.z, jnp.array(False)))
    return plan._replace(next=select(jumps, _again(before, made, z), plan.next), jumps=before.jumps + jumps)
