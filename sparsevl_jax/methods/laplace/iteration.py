"""One iteration of the search, in the order of the paper's equations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.status import Status
from sparsevl_jax._core.tree import select
from sparsevl_jax.methods.laplace import approach, curvature, energy, finish, moving, start, steps, stopping, windows
from sparsevl_jax.methods.laplace.curvature import Curvatures
from sparsevl_jax.methods.laplace.energy import Expansion, Point, Result
from sparsevl_jax.methods.laplace.stopping import Outlook, Progress
from sparsevl_jax.methods.options import Laplace
from sparsevl_jax.methods.plateaus import look_around
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.methods.report import CLOSE_ENOUGH, RUNNING
from sparsevl_jax.numerics.acceleration import Secant

_START_ITERATIONS, _WINDOW_ITERATIONS, _WINDOW_TOLERANCE = 100, 20, 0.1
_MOST_JUMPS = 4


class State(NamedTuple):
    point: Point
    finishing: jax.Array  # the approach is over
    damping: jax.Array
    secant: Secant
    progress: Progress
    reversals: finish.Reversals
    left_saddle: jax.Array
    jumps: jax.Array  # off a plateau
    pending: curvature.Pending

    @classmethod
    def at(cls, point: Point, finishing: jax.Array, damping: jax.Array) -> "State":
        still, progress = jnp.zeros_like(point.hyperparameters), Progress.start(point.z.dtype)
        reversals, pending = finish.Reversals(still, jnp.int32(0)), curvature.Pending.none(point)
        no, never = jnp.array(False), jnp.int32(0)
        return cls(point, finishing, damping, Secant.start(still), progress, reversals, no, never, pending)


class Stage(NamedTuple):
    """What a climb is for. A field is None where the problem never calls for it."""

    relaxed: jax.Array | None  # sparse priors are replaced by Gaussian ones, to find a start for them
    window: jax.Array | None  # how many points in time are let in

    def is_partial(self, problem: Problem) -> jax.Array:
        return jnp.array(False) if self.window is None else self.window < windows.length(problem.data.layout)


class Outcome(NamedTuple):
    result: Result
    eta: jax.Array
    conditional_sd: jax.Array
    status: jax.Array


class Phase(NamedTuple):
    """Where an iteration stands in its search."""

    in_window: jax.Array
    starting: jax.Array  # it only finds a start for another climb
    sparse: jax.Array
    out_of_time: jax.Array
    finishing: jax.Array
    tolerance: jax.Array

    @classmethod
    def of(cls, method: Laplace, problem: Problem, stage: Stage, state: State) -> "Phase":
        in_window = stage.is_partial(problem)
        starting, sparse = (in_window, jnp.array(False)) if stage.relaxed is None else (stage.relaxed, ~stage.relaxed)
        limit = jnp.where(starting, min(_START_ITERATIONS, method.max_iterations), method.max_iterations)
        out_of_time = state.progress.iteration >= jnp.where(in_window, _WINDOW_ITERATIONS, limit)
        # A start needs no precision, except to equal the closed form, which learns no scale.
        tolerance = jnp.where(starting & bool(problem.space.learned_size), CLOSE_ENOUGH, method.tolerance)
        tolerance = jnp.where(in_window, _WINDOW_TOLERANCE, tolerance)
        return cls(in_window, starting, sparse, out_of_time, (state.finishing | out_of_time) & ~starting, tolerance)


def iterate(method: Laplace, given: Problem, stage: Stage, state: State) -> tuple[State, Outcome]:
    """The next state, and the posterior at this one."""
    point, phase = state.point, Phase.of(method, given, stage, state)
    problem = energy.with_prior_at(given, point, stage.relaxed)

    local = energy.expand(problem, point)  # Eq. 9, and its derivatives
    curvatures, pending = _factorise(method, problem, phase, state, local)  # Eq. 8
    update, result = energy.assess(problem, point, local, curvatures.reported, curvatures.C)  # Eq. 10
    if stage.window is not None:
        update = select(phase.in_window, update._replace(noise=jnp.zeros_like(update.noise)), update)
    outlook = Outlook.at(problem, point, local, update, curvatures)

    following, secant = moving.hyperparameters(
        point, state.secant, outlook, state.progress, finishing=phase.finishing, sparse=phase.sparse
    )
    sidestep = None if given.model.is_linear else start.symmetry_breaking(local) * (state.progress.iteration == 0)
    z, move, gained = moving.mode(
        problem, point, following.noise, local, curvatures, outlook, method.optimizer, sidestep, phase.finishing
    )
    if given.space.learned_size:
        z = energy.carry_over(problem, energy.with_prior_at(given, following, stage.relaxed), z)

    may_end = (phase.finishing | phase.starting) & (sidestep is None or ~sidestep.any())
    status, leaves_saddle = _decide(method, problem, phase, state, local, curvatures, outlook, result, may_end)
    near = (state.finishing | approach.is_over(outlook, state.progress)) & ~phase.starting
    gained |= leaves_saddle | stopping.is_creeping(outlook, move, curvatures.is_stand_in)
    moved = State(
        point=select(leaves_saddle, finish.off_saddle(point, local), following._replace(z=z)),
        finishing=near,
        damping=steps.next_damping(state.damping, move),
        secant=secant._replace(move=jnp.where(near & ~state.finishing, 0, secant.move)),  # the curvature changes
        progress=state.progress.after(outlook, gained),
        reversals=state.reversals.after(outlook.shift, state.finishing & phase.sparse),
        left_saddle=state.left_saddle | leaves_saddle,
        jumps=state.jumps,
        pending=pending,
    )
    if not given.model.is_linear or not given.data.knows_typical_eta:
        moved, status = _unless_on_a_plateau(problem, phase, state, local, result, moved, status)
    if given.model.is_linear:
        moved, status = select(pending.is_done, (moved, status), (state._replace(pending=pending), jnp.int32(RUNNING)))
    return moved, Outcome(result, local.eta, jax.lax.rsqrt(1 + local.information), status)


def _unless_on_a_plateau(
    problem: Problem, phase: Phase, state: State, local: Expansion, result: Result, moved: State, status: jax.Array
) -> tuple[State, jax.Array]:
    """A search that would end goes on from a better point, if there is one where it has learned nothing."""
    point, free = state.point, ~(problem.space.sparse & phase.sparse)

    data, of_data = problem.data, local.energy + point.z @ point.z / 2

    def objective(z: jax.Array) -> jax.Array:
        gain = data.log_likelihood(problem.model(problem.space.params(z)), point.noise) - of_data
        if all(term.learns_precision for term in data.terms):  # a better fit would also lower the noise
            gain = jnp.where(gain > 0, -data.count / 2 * jnp.log(jnp.maximum(1 - 2 * gain / data.count, 1e-4)), gain)
        return of_data + gain - z @ z / 2

    def look() -> tuple[jax.Array, jax.Array]:
        def spread(rows: jax.Array) -> jax.Array:
            return free * result.covariance.times(free * rows)

        # The curvature that stands in for a Custom density's hides its saddles.
        return look_around(objective, point.z, local.energy, spread, always=not data.knows_typical_eta)

    ends = Status.is_converged(status) & (status != RUNNING) & ~phase.in_window & ~phase.out_of_time
    z, jumps = when(ends & (state.jumps < _MOST_JUMPS), look, (point.z, jnp.array(False)))
    afresh = State.at(point._replace(z=z), jnp.array(False), jnp.full_like(state.damping, steps.FIRST_DAMPING))
    afresh = afresh._replace(
        jumps=state.jumps + 1, progress=afresh.progress._replace(iteration=moved.progress.iteration)
    )
    return select(jumps, (afresh, jnp.int32(RUNNING)), (moved, status))


def _factorise(
    method: Laplace, problem: Problem, phase: Phase, state: State, local: Expansion
) -> tuple[Curvatures, curvature.Pending]:
    hessian = method.curvature == "hessian"
    request = curvature.Request(
        exact=finish.curvature(problem, state.point, local, hessian=hessian, needed=phase.finishing),
        safe=approach.curvature(problem.space, local),
        damping=state.damping * steps.damping_metric(1 + local.information),
        finishing=phase.finishing,
        hessian=hessian & ~state.reversals.caught,
        stationary=state.progress.stationary | phase.out_of_time,
    )
    # To come back for a second factorisation repeats the expansion, which is cheap only for a linear model.
    return curvature.factorise_for(request, state.point, local, state.pending, one_at_a_time=problem.model.is_linear)


def _decide(
    method: Laplace,
    problem: Problem,
    phase: Phase,
    state: State,
    local: Expansion,
    curvatures: Curvatures,
    outlook: Outlook,
    result: Result,
    may_end: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The status, and whether the search goes on from beside what may be a saddle."""
    arrived = stopping.has_arrived(outlook, state.progress, phase.tolerance, curvatures.is_stand_in)
    fell_back = (method.curvature == "hessian") & curvatures.is_gauss_newton
    saddle = finish.may_be_saddle(problem, local, fell_back & ~state.reversals.caught)
    leaves_saddle = arrived & may_end & saddle & ~state.left_saddle & ~phase.out_of_time
    return stopping.status(
        outlook,
        state.progress,
        curvatures,
        free_energy=result.free_energy,
        may_end=may_end & ~leaves_saddle,
        arrived=arrived,
        fell_back=fell_back,
        out_of_time=phase.out_of_time,
    ), leaves_saddle
