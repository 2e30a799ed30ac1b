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
from sparsevl_jax.methods.laplace import approach, curvature, energy, finish, moving, start, steps, stopping
from sparsevl_jax.methods.laplace.energy import Point, Result
from sparsevl_jax.methods.laplace.stopping import Outlook, Progress
from sparsevl_jax.methods.options import Laplace
from sparsevl_jax.methods.problem import Problem, Start
from sparsevl_jax.methods.report import RUNNING, Report
from sparsevl_jax.numerics.acceleration import Secant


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


class Outcome(NamedTuple):
    result: Result
    conditional_sd: jax.Array
    status: jax.Array


def iterate(method: Laplace, given: Problem, relaxed: jax.Array | None, state: State) -> tuple[State, Outcome]:
    """The next state, and the posterior at this one. While `relaxed`, sparse priors are replaced by Gaussian ones."""
    point, progress, hessian = state.point, state.progress, method.curvature == "hessian"
    problem = energy.with_prior_at(given, point, relaxed)
    starting, sparse = (jnp.array(False),) * 2 if relaxed is None else (relaxed, ~relaxed)
    out_of_time = progress.iteration >= method.max_iterations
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
    outlook = Outlook.at(problem, point, local, update, curvatures)

    # The move.
    following, secant = moving.hyperparameters(
        point, state.secant, outlook, progress, finishing=finishing, sparse=sparse
    )
    moved = moving.mode(
        problem, point, following.noise, local, curvatures, outlook, optimizer=method.optimizer, finishing=finishing
    )
    z = moved.z
    if given.space.learned_size:
        z = energy.carry_over(problem, energy.with_prior_at(given, following, relaxed), z)

    # The decision to stop. A start needs no precision, except to equal the closed form, which learns no scale.
    tolerance = jnp.where(starting & bool(given.space.learned_size), stopping.CLOSE_ENOUGH, method.tolerance)
    arrived = stopping.has_arrived(outlook, progress, tolerance, curvatures.is_stand_in)
    may_end, fell_back = finishing | starting, hessian & curvatures.is_gauss_newton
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


def _climb(method: Laplace, problem: Problem, relaxed: jax.Array | None, state: State) -> Solution:
    step = partial(jax.jit(partial(iterate, method)), problem, relaxed)

    def advance(carry: tuple[State, Outcome, jax.Array]) -> tuple[State, Outcome, jax.Array]:
        before, _, trace = carry
        state, outcome = step(before)
        return state, outcome, trace.at[jnp.maximum(before.progress.iteration - 1, 0)].set(outcome.result.free_energy)

    blank = zeros_like_result(step, state)[1]._replace(status=jnp.int32(RUNNING))
    initial = (state, blank, jnp.zeros(method.max_iterations, state.damping.dtype))
    state, (result, sd, status), trace = jax.lax.while_loop(lambda carry: carry[1].status == RUNNING, advance, initial)
    units = jax.tree.map(jnp.ones_like, result.point)._replace(z=sd)
    return Solution(
        result.point, units, result, Report.of(status, state.progress.iteration - 1, trace, result.free_energy)
    )


def search(method: Laplace, problem: Problem, given: Start) -> Solution:
    problem = problem.compressed()
    opening, no = start.opening(problem, given), jnp.array(False)
    if not problem.space.is_sparse:
        return _climb(method, problem, None, State.at(opening.point, opening.solved, opening.damping))

    # Two climbs, under relaxed priors and then under the sparse ones. As turns of a loop, they compile once.
    @jax.jit
    def climb(relaxed: jax.Array, point: Point) -> Solution:
        point = when(~relaxed & ~given.given, lambda: start.from_relaxed(problem, point), point)
        return _climb(method, problem, relaxed, State.at(point, no, opening.damping * relaxed))

    def turn(carry: tuple[jax.Array, jax.Array, Solution]) -> tuple[jax.Array, jax.Array, Solution]:
        _, relaxed, last = carry
        solution = climb(relaxed, last.point)
        return relaxed & (solution.report.status != Status.NOT_FINITE), no, solution

    blank = zeros_like_result(climb, no, opening.point)._replace(point=opening.point)
    return jax.lax.while_loop(lambda carry: carry[0], turn, (~no, ~given.given & ~opening.solved, blank))[2]
