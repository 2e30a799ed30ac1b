"""One iteration of the search: evaluate the paper's equations, decide whether to stop, and move."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import select
from sparsevl_jax.methods.laplace import curvature, equations, moving, saddles, steps, stopping, windows
from sparsevl_jax.methods.laplace.equations import Evaluation, Point, Result
from sparsevl_jax.methods.laplace.stopping import Outlook, Progress
from sparsevl_jax.methods.options import Laplace
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.methods.report import CLOSE_ENOUGH, RUNNING
from sparsevl_jax.numerics.acceleration import Secant

_START_ITERATIONS = 100  # a network's start never settles, and would use up its time
# In posterior SDs. Nearer to a window's mode lie models that fit its noise by an unstable trajectory, and from those
# no longer window can be fitted.
_WINDOW_TOLERANCE = 2.0


class State(NamedTuple):
    point: Point
    finishing: jax.Array  # the approach is over
    damping: jax.Array
    secant: Secant
    progress: Progress
    # Each is None where the problem never calls for it.
    reversals: curvature.Reversals | None
    pending: curvature.Pending | None

    @classmethod
    def at(cls, method: Laplace, problem: Problem, point: Point, finishing: jax.Array, damping: jax.Array) -> "State":
        still = jnp.zeros_like(point.hyperparameters)
        may_reverse = method.sees_g_bend and problem.space.is_sparse and len(still)
        reversals = curvature.Reversals(still, jnp.int32(0)) if may_reverse else None
        pending = curvature.Pending.none(point) if problem.model.is_linear else None
        return cls(point, finishing, damping, Secant.start(still), Progress.start(still.dtype), reversals, pending)


class Stage(NamedTuple):
    """What a climb is for. A field is None where the problem never calls for it."""

    relaxed: Any  # sparse priors are replaced by Gaussian ones, to find a start for them
    window: Any  # how many points in time are let in

    def is_partial(self, problem: Problem) -> jax.Array:
        return jnp.array(False) if self.window is None else self.window < windows.length(problem.data.layout)


class Outcome(NamedTuple):
    result: Result
    eta: jax.Array
    conditional_sd: jax.Array
    off_saddle: jax.Array  # a small move of z, if this may be a saddle; otherwise zero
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
        out_of_time = state.progress.iteration >= limit
        # A start needs no precision, except to equal the closed form, which learns no scale.
        tolerance = jnp.where(starting & bool(problem.space.learned_size), CLOSE_ENOUGH, method.tolerance)
        tolerance = jnp.where(in_window, _WINDOW_TOLERANCE, tolerance)
        return cls(in_window, starting, sparse, out_of_time, (state.finishing | out_of_time) & ~starting, tolerance)


def iterate(method: Laplace, given: Problem, stage: Stage, state: State) -> tuple[State, Outcome]:
    """The next state, and the posterior at this one."""
    point, phase = state.point, Phase.of(method, given, stage, state)
    problem = equations.with_prior_at(given, point, stage.relaxed)
    caught = jnp.array(False) if state.reversals is None else state.reversals.caught
    stationary = state.progress.stationary | phase.out_of_time
    request = curvature.Request(state.damping, phase.finishing, method.sees_g_bend & ~caught, stationary)
    pending = state.pending or curvature.Pending.none(point)

    curvature_of = partial(curvature.for_search, problem, point, request, pending, sees_g_bend=method.sees_g_bend)
    found = equations.evaluate(problem, point, curvature_of)
    if stage.window is not None:  # a few points cannot tell the noise, and a search that lets them can fail
        found = found._replace(update=found.update._replace(noise=jnp.where(phase.in_window, 0, found.update.noise)))
    outlook, details = Outlook.at(problem, point, found), found.curvature.details

    sidestep = None if given.model.is_linear else saddles.at_start(found.local) * (state.progress.iteration == 0)
    fell_back = method.sees_g_bend & details.is_gauss_newton
    may_end = (phase.finishing | phase.starting) & (sidestep is None or ~sidestep.any())
    status = stopping.status(found, outlook, state.progress, phase.tolerance, may_end, fell_back, phase.out_of_time)
    moved = _moved(method, given, problem, stage, phase, state, found, outlook, sidestep)
    if state.pending is not None:  # it stays where it is until its factorisations are done
        waiting = state._replace(pending=details.pending), jnp.int32(RUNNING)
        moved, status = select(details.pending.is_done, (moved._replace(pending=details.pending), status), waiting)

    conditional_sd = jax.lax.rsqrt(1 + found.local.information)
    off_saddle = saddles.at_end(problem, found.local, conditional_sd, fell_back & ~caught)
    return moved, Outcome(found.result, found.local.eta, conditional_sd, off_saddle, status)


def _moved(
    method: Laplace,
    given: Problem,
    problem: Problem,
    stage: Stage,
    phase: Phase,
    state: State,
    found: Evaluation,
    outlook: Outlook,
    sidestep: jax.Array | None,
) -> State:
    """The hyperparameters first, then the mode under the new ones."""
    following, secant = moving.hyperparameters(
        state.point, state.secant, outlook, state.progress, finishing=phase.finishing, sparse=phase.sparse
    )
    z, move, gained = moving.mode(problem, following.noise, found, outlook, method.optimizer, sidestep, phase.finishing)
    if given.space.learned_size:
        z = equations.carry_over(problem, equations.with_prior_at(given, following, stage.relaxed), z)
    near = (state.finishing | stopping.is_near(outlook, state.progress)) & ~phase.starting
    gained |= stopping.is_creeping(outlook, move, found.curvature.details.is_stand_in)
    return state._replace(
        point=following._replace(z=z),
        finishing=near,
        damping=steps.next_damping(state.damping, move),
        # The curvature changes here. A secant across that costs small fits a twelfth more iterations.
        secant=secant._replace(move=jnp.where(near & ~state.finishing, 0, secant.move)),
        progress=state.progress.after(outlook, gained),
        reversals=state.reversals and state.reversals.after(outlook.shift, state.finishing & phase.sparse),
    )
