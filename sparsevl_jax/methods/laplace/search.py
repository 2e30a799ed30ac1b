"""The search for the mode and the hyperparameters: start, approach, finish, and the decision to stop.

Linear and general models take the same steps, so that they end in the same one of many modes.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.status import Status
from sparsevl_jax._core.tree import select, zeros_like_result
from sparsevl_jax.methods.implicit import Solution
from sparsevl_jax.methods.laplace import approach, curvature, energy, finish, moving, start, steps, stopping, windows
from sparsevl_jax.methods.laplace.energy import Point, Result
from sparsevl_jax.methods.laplace.stopping import Outlook, Progress
from sparsevl_jax.methods.options import Laplace
from sparsevl_jax.methods.problem import Problem, Start
from sparsevl_jax.methods.report import RUNNING, Report
from sparsevl_jax.numerics.acceleration import Secant

_START_ITERATIONS, _WINDOW_ITERATIONS, _WINDOW_TOLERANCE = 100, 20, 0.1
_MARGIN = 1.0  # nats, by which a second attempt must be better


class State(NamedTuple):
    point: Point
    finishing: jax.Array  # the approach is over
    damping: jax.Array
    secant: Secant
    progress: Progress
    reversals: finish.Reversals
    left_saddle: jax.Array

    @classmethod
    def at(cls, point: Point, finishing: jax.Array, damping: jax.Array) -> "State":
        still, progress = jnp.zeros_like(point.hyperparameters), Progress.start(point.z.dtype)
        reversals = finish.Reversals(still, jnp.int32(0))
        return cls(point, finishing, damping, Secant.start(still), progress, reversals, jnp.array(False))


class Stage(NamedTuple):
    """What a climb is for. A field is None where the problem never calls for it."""

    relaxed: jax.Array | None  # sparse priors are replaced by Gaussian ones, to find a start for them
    window: jax.Array | None  # how many points in time are let in

    def is_partial(self, problem: Problem) -> jax.Array:
        return jnp.array(False) if self.window is None else self.window < windows.length(problem.data.layout)


class Outcome(NamedTuple):
    result: Result
    conditional_sd: jax.Array
    status: jax.Array


def iterate(method: Laplace, given: Problem, stage: Stage, state: State) -> tuple[State, Outcome]:
    """The next state, and the posterior at this one."""
    point, progress, hessian = state.point, state.progress, method.curvature == "hessian"
    problem, in_window = energy.with_prior_at(given, point, stage.relaxed), stage.is_partial(given)
    starting, sparse = (in_window, jnp.array(False)) if stage.relaxed is None else (stage.relaxed, ~stage.relaxed)
    limit = jnp.where(starting, min(_START_ITERATIONS, method.max_iterations), method.max_iterations)
    limit = jnp.where(in_window, _WINDOW_ITERATIONS, limit)
    out_of_time = progress.iteration >= limit
    finishing = (state.finishing | out_of_time) & ~starting

    # Eq. 9 and its derivatives; Eq. 8's curvature; Eq. 10, and the update of everything.
    local = energy.expand(problem, point)
    request = curvature.Request(
        exact=finish.curvature(problem, point, local, hessian=hessian, needed=finishing),
        safe=approach.curvature(problem.space, local),
        damping=state.damping * steps.damping_metric(1 + local.information),
        finishing=finishing,
        hessian=hessian & ~state.reversals.caught,
        stationary=progress.stationary | out_of_time,
    )
    curvatures = curvature.factorise_for(request, point, local)
    update, result = energy.assess(problem, point, local, curvatures.reported, curvatures.C)
    if stage.window is not None:
        update = select(in_window, update._replace(noise=jnp.zeros_like(update.noise)), update)
    outlook = Outlook.at(problem, point, local, update, curvatures)

    # The move.
    following, secant = moving.hyperparameters(
        point, state.secant, outlook, progress, finishing=finishing, sparse=sparse
    )
    sidestep = None if given.model.is_linear else start.symmetry_breaking(local) * (progress.iteration == 0)
    moved = moving.mode(
        problem,
        point,
        following.noise,
        local,
        curvatures,
        outlook,
        optimizer=method.optimizer,
        sidestep=sidestep,
        finishing=finishing,
    )
    z = moved.z
    if given.space.learned_size:
        z = energy.carry_over(problem, energy.with_prior_at(given, following, stage.relaxed), z)

    # The decision to stop. A start needs no precision, except to equal the closed form, which learns no scale.
    tolerance = jnp.where(starting & bool(given.space.learned_size), stopping.CLOSE_ENOUGH, method.tolerance)
    tolerance = jnp.where(in_window, _WINDOW_TOLERANCE, tolerance)
    arrived = stopping.has_arrived(outlook, progress, tolerance, curvatures.is_stand_in)
    may_end = (finishing | starting) & (sidestep is None or ~sidestep.any())
    fell_back = hessian & curvatures.is_gauss_newton
    saddle = finish.may_be_saddle(problem, local, fell_back & ~state.reversals.caught)
    leaves_saddle = arrived & may_end & saddle & ~state.left_saddle & ~out_of_time
    status = stopping.status(
        outlook,
        progress,
        curvatures,
        free_energy=result.free_energy,
        may_end=may_end & ~leaves_saddle,
        arrived=arrived,
        fell_back=fell_back,
        out_of_time=out_of_time,
    )

    near = (state.finishing | approach.is_over(outlook, progress)) & ~starting
    return State(
        point=select(leaves_saddle, finish.off_saddle(point, local), following._replace(z=z)),
        finishing=near,
        damping=steps.next_damping(state.damping, moved.move),
        secant=secant._replace(move=jnp.where(near & ~state.finishing, 0, secant.move)),  # the curvature changes
        progress=progress.after(outlook, moved.gained | leaves_saddle),
        reversals=state.reversals.after(outlook.shift, state.finishing & sparse),
        left_saddle=state.left_saddle | leaves_saddle,
    ), Outcome(result, jax.lax.rsqrt(1 + local.information), status)


def _climb(method: Laplace, problem: Problem, stage: Stage, state: State) -> Solution:
    if stage.window is not None:
        problem = windows.within(problem, stage.window)
    if not problem.model.is_linear:
        state = state._replace(
            point=start.made_finite(energy.with_prior_at(problem, state.point, stage.relaxed), state.point)
        )
    step = partial(jax.jit(partial(iterate, method)), problem, stage)

    def advance(carry: tuple[State, Outcome, jax.Array]) -> tuple[State, Outcome, jax.Array]:
        before, _, trace = carry
        state, outcome = step(before)
        status = problem.unless_called_off(outcome.status, before.progress.iteration, outcome.result.free_energy)
        outcome = outcome._replace(status=status)
        return state, outcome, trace.at[jnp.maximum(before.progress.iteration - 1, 0)].set(outcome.result.free_energy)

    blank = zeros_like_result(step, state)[1]._replace(status=jnp.int32(RUNNING))
    initial = (state, blank, jnp.zeros(method.max_iterations, state.damping.dtype))
    state, (result, sd, status), trace = jax.lax.while_loop(lambda carry: carry[1].status == RUNNING, advance, initial)
    units = jax.tree.map(jnp.ones_like, result.point)._replace(z=sd)
    return Solution(
        result.point, units, result, Report.of(status, state.progress.iteration - 1, trace, result.free_energy)
    )


class _Plan(NamedTuple):
    """Between two climbs."""

    stage: Stage  # of the next
    point: Point
    best: Solution  # of the whole data, under the priors of the last climb
    second_attempt: jax.Array
    done: jax.Array


def search(method: Laplace, problem: Problem, given: Start) -> Solution:
    """Up to three kinds of climb, as turns of one loop so that they compile once.

    The first is under relaxed priors. If that seems to have missed, growing windows make a second attempt. The last
    is under the sparse priors.
    """
    problem, yes = problem.compressed(), jnp.array(True)
    opening, sparse, has_windows = start.opening(problem, given), problem.space.is_sparse, windows.apply_to(problem)
    whole = jnp.int32(windows.length(problem.data.layout))
    first = Stage(~given.given & ~opening.solved if sparse else None, whole if has_windows else None)
    if not sparse and not has_windows:
        return _climb(method, problem, first, State.at(opening.point, opening.solved, opening.damping))

    @jax.jit
    def climb(stage: Stage, point: Point) -> Solution:
        damping = opening.damping
        if stage.relaxed is not None:
            point = when(~stage.relaxed & ~given.given, lambda: start.from_relaxed(problem, point), point)
            damping *= stage.relaxed
        return _climb(method, problem, stage, State.at(point, ~yes, damping))

    def turn(plan: _Plan) -> _Plan:
        solution, (relaxed, window) = climb(plan.stage, plan.point), plan.stage
        point, best, goes_on = solution.point, solution, ~yes
        if window is not None:
            in_window = plan.stage.is_partial(problem)
            may_retry = ~plan.second_attempt & ~given.given & (yes if relaxed is None else relaxed)
            best = select(plan.second_attempt & (in_window | ~_is_better(solution, plan.best)), plan.best, solution)
            residual = problem.data.residuals(solution.result.eta, point.noise)
            retries = may_retry & (~solution.report.converged | windows.has_missed(problem, residual))
            afresh = opening.point._replace(noise=problem.data.at_noise_share(windows.NOISE_SHARE))
            goes_on = retries | in_window
            point = select(retries, afresh, select(in_window, point, best.point))
            window = jnp.where(goes_on, windows.following(problem, residual, window * ~retries), whole)
        done = ~goes_on & (yes if relaxed is None else ~relaxed | (best.report.status == Status.NOT_FINITE))
        return _Plan(Stage(None if relaxed is None else goes_on, window), point, best, goes_on, done)

    initial = _Plan(first, opening.point, zeros_like_result(climb, first, opening.point), ~yes, ~yes)
    return jax.lax.while_loop(lambda plan: ~plan.done, turn, initial).best


def _is_better(second: Solution, first: Solution) -> jax.Array:
    gain = second.result.free_energy - first.result.free_energy
    return jnp.where(
        second.report.converged == first.report.converged, ~(gain <= _MARGIN), second.report.converged
    ) & jnp.isfinite(second.result.free_energy)
