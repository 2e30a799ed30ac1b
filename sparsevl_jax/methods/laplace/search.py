"""The iteration that finds the mode and the hyperparameters together.

Linear and general models take the same steps, so that they end in the same one of many modes.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._batching import when
from sparsevl_jax._tree import select, zeros_like_result
from sparsevl_jax.methods import noise
from sparsevl_jax.methods.implicit import Solution
from sparsevl_jax.methods.laplace import curvature, energy, learning, steps, zeros
from sparsevl_jax.methods.laplace.curvature import Curvatures
from sparsevl_jax.methods.laplace.energy import Expansion, Point, Result
from sparsevl_jax.methods.laplace.state import Phase, State, carry_over, initial_state, sparse_start, with_prior_at
from sparsevl_jax.methods.linalg import too_ill_conditioned
from sparsevl_jax.methods.options import Laplace
from sparsevl_jax.methods.problem import Problem, Start
from sparsevl_jax.methods.report import RUNNING, Report
from sparsevl_jax.models import TracedModel
from sparsevl_jax.status import Status

# Distances to the mode, in posterior SDs, below which ...
_FAR = 3.0  # Newton steps, once begun, go on
_NEAR = 0.5  # Newton steps are tried
_TRACKING = 0.3  # the hyperparameters' updates are smooth enough to extrapolate
_CLOSE_ENOUGH = 0.02  # a search that can get no further counts as converged
_PATIENCE = 12
# Weights that reach zero mostly stay there, so a sparse search changes its hyperparameters gradually.
_GRADUAL_LIMIT = 0.25
# The Hessian is singular wherever a weight enters or leaves. A noise update that keeps turning back
# is caught on such a point, and has no solution but under Gauss-Newton curvature.
_MOST_REVERSALS = 8

_Carry = tuple[State, Result, jax.Array, jax.Array]


def search(method: Laplace, problem: Problem, start: Start) -> Solution:
    problem = problem.compressed()
    iterate = jax.jit(partial(_iterate, method))

    def advance(carry: _Carry) -> _Carry:
        before, *_, trace = carry
        if problem.space.has("sparse"):
            begin = before.phase == Phase.SPARSE_START
            before = when(begin, lambda: State.at(sparse_start(problem, carry[0].point), Phase.APPROACH), before)
        state, result, unit = iterate(problem, before)
        return state, result, unit, trace.at[jnp.maximum(before.iteration - 1, 0)].set(result.free_energy)

    state, trace = initial_state(problem, start), jnp.zeros(method.max_iterations, start.params.dtype)
    _, result, unit = zeros_like_result(iterate, problem, state)
    initial = (state, result, unit, trace)
    state, result, unit, trace = jax.lax.while_loop(lambda carry: carry[0].status == RUNNING, advance, initial)
    units = jax.tree.map(jnp.ones_like, result.point)._replace(z=unit)
    return Solution(
        result.point, units, result, Report.of(state.status, state.iteration - 1, trace, result.free_energy)
    )


class _Outlook(NamedTuple):
    """What is left to do at a point."""

    shift: jax.Array  # of the hyperparameters
    distance: jax.Array  # to the mode, in posterior SDs
    error: jax.Array  # the larger of the two
    rounding: jax.Array
    escaping: jax.Array
    # However small the error, a weight is entering or leaving, or the Hessian is indefinite in passing.
    unsettled: jax.Array


def _iterate(method: Laplace, given: Problem, state: State) -> tuple[State, Result, jax.Array]:
    point, starting = state.point, state.phase == Phase.GAUSSIAN_START
    problem, hessian = with_prior_at(given, point, starting), method.curvature == "hessian"
    out_of_time, stuck = state.iteration >= method.max_iterations, state.idle >= _PATIENCE
    final = (state.phase == Phase.FINISH) | (out_of_time & ~starting)
    stationary = (state.last_distance < 1e-4) | (state.idle >= 3) | out_of_time

    local = energy.expand(problem, point)
    curvatures = curvature.choose(
        problem,
        point,
        local,
        state.damping * steps.damping_metric(1 + local.information),
        hessian=hessian,
        avoid_hessian=state.reversals >= _MOST_REVERSALS,
        final=final,
        stationary=stationary,
    )
    update, result = energy.assess(problem, point, local, curvatures.reported, curvatures.C)
    outlook = _outlook(problem, state, local, update, curvatures, final & curvatures.provisional)
    following = _move(method, given, state, local, curvatures, outlook)
    # A start needs no precision, except to equal the closed form, which learns no scale.
    tolerance = jnp.where(stuck | (starting & learning.is_needed(given.space)), _CLOSE_ENOUGH, 8 * outlook.rounding)
    arrived = (outlook.error <= jnp.maximum(method.tolerance, tolerance)) & (~outlook.unsettled | stuck)

    # A saddle, such as a = b = 0 in g = a·b·x, has no gradient: step off it once.
    unit, movable = jax.lax.rsqrt(1 + local.information), ~problem.space.is_kind("sparse") | starting
    unseen = jnp.any(movable & (local.stiffness == 0)) & isinstance(given.model, TracedModel)
    suspect = unseen | (curvatures.fell_back & (state.reversals < _MOST_REVERSALS))
    nudge = arrived & (final | starting) & suspect & ~state.nudged & ~out_of_time
    pattern = np.cos(np.arange(len(unit)) ** 2 + 1.0).astype(unit.dtype) * (movable | (point.z != 0))
    nudged = following._replace(
        point=point._replace(z=point.z + 0.01 * unit * pattern), nudged=nudge, idle=jnp.int32(0)
    )
    following = select(nudge, nudged, following)

    ended = (arrived | stuck | out_of_time) & ~nudge
    status = Report.first_status(
        (~jnp.isfinite(result.free_energy + outlook.error), Status.NOT_FINITE),
        (~final | ~ended, RUNNING),
        (too_ill_conditioned(curvatures.reported.condition, outlook.rounding), Status.ILL_CONDITIONED),
        (arrived, jnp.where(curvatures.fell_back, Status.GAUSS_NEWTON_FALLBACK, Status.CONVERGED)),
        (out_of_time, Status.MAX_ITERATIONS),
        (stuck, Status.STALLED),
    )
    started = following._replace(point=point, phase=jnp.int32(Phase.SPARSE_START))
    return select(starting & ended, started, following)._replace(status=status), result, unit


def _outlook(
    problem: Problem, state: State, local: Expansion, update: Point, curvatures: Curvatures, passing: jax.Array
) -> _Outlook:
    point, shift, unsettled = state.point, update.hyperparameters, passing
    # Gauss-Newton underrates the distance where the transform flattens the energy, and damping does too.
    distance = jnp.maximum(*(energy.step_in_sds(point, local, step) for step in (update.z, curvatures.step)))
    escaping = jnp.zeros(len(point.z), bool)
    if problem.space.has("sparse"):
        # Far from the mode a weight's pull says little of whether it belongs.
        escaping = zeros.escaping(problem.space, local) & (distance < _CLOSE_ENOUGH)
        in_transit = steps.Path.of(problem.space, point.z, curvatures.step, local).in_transit()
        unsettled |= jnp.any(escaping | in_transit)
    error, rounding = (jnp.maximum(distance, jnp.max(jnp.abs(shift))), energy.rounding_in_sds(problem, point, local))
    return _Outlook(jnp.where(passing | escaping.any(), 0, shift), distance, error, rounding, escaping, unsettled)


def _move(
    method: Laplace, given: Problem, state: State, local: Expansion, curvatures: Curvatures, outlook: _Outlook
) -> State:
    """Move the hyperparameters, then the mode under the new ones."""
    point, starting = state.point, state.phase == Phase.GAUSSIAN_START
    problem, outputs = with_prior_at(given, point, starting), len(point.log_precision)
    gradual = (given.space.has("sparse") & ~starting) | (np.arange(len(outlook.shift)) >= outputs)
    secant = state.secant.advance(
        # A nearly singular Hessian would have the noise rise without bound.
        jnp.where(state.phase == Phase.FINISH, jnp.maximum(outlook.shift, -1), outlook.shift),
        trusted=jnp.maximum(outlook.distance, state.last_distance) < _TRACKING,
        limit=jnp.where(gradual, _GRADUAL_LIMIT, noise.WIDE_LIMIT),
    )
    noise_move, learned_move = jnp.split(secant.move, [outputs])

    # With one output, a new precision only rescales the data against the prior, so the step can anticipate it.
    ahead = noise_move * (outputs == 1)
    ratio, precision = jnp.exp(ahead[0]), point.log_precision + ahead
    step = curvatures.step + (1 - 1 / ratio) * curvatures.shrinkage
    promise = jnp.abs(ratio * local.residual @ (local.A @ step) - point.z @ step)
    slack = 4 * (outlook.rounding * jnp.linalg.norm(local.residual) + jnp.finfo(step.dtype).eps * abs(local.energy))
    objective = partial(energy.energy_at, problem, log_precision=precision)
    move = steps.line_search(objective, steps.Path.of(problem.space, point.z, step, local), promise, slack)
    if method.optimizer is not None:
        run = partial(steps.run, method.optimizer, objective, energy.gradient_function(problem, precision), point.z)
        own = when(state.phase != Phase.FINISH, run, move)
        move = select(own.gain > 0.1 * move.gain, own, move)

    z, releasing = move.z, outlook.escaping.any()
    if given.space.has("sparse"):
        z = when(releasing, partial(zeros.release, problem.space, z, local, outlook.escaping), z)
    moved = Point(z, point.log_precision + noise_move, point.learned + learned_move.reshape(point.learned.shape))
    if learning.is_needed(given.space):
        moved = moved._replace(z=carry_over(problem, with_prior_at(given, moved, starting), z))

    progress = (move.gain > 2 * slack) | (outlook.error < 0.9 * state.best_error)
    finishing = (state.phase == Phase.APPROACH) & (
        (outlook.error < _NEAR) | (outlook.distance < _CLOSE_ENOUGH) | (state.idle >= _PATIENCE)
    )
    heading = jnp.where(jnp.abs(outlook.shift) > 0.01, jnp.sign(outlook.shift), state.heading)
    return state._replace(
        point=moved,
        phase=jnp.select(
            [finishing, (state.phase == Phase.FINISH) & (outlook.distance > _FAR)],
            [Phase.FINISH, Phase.APPROACH],
            state.phase,
        ).astype(jnp.int32),
        damping=steps.next_damping(state.damping, move),
        secant=secant._replace(move=jnp.where(finishing, 0, secant.move)),
        heading=heading,
        reversals=state.reversals
        + (jnp.any(heading * state.heading < 0) & (state.phase == Phase.FINISH) & given.space.has("sparse")),
        last_distance=outlook.distance,
        best_error=jnp.where(progress, outlook.error, state.best_error),
        idle=jnp.where(progress, 0, state.idle + 1),
        iteration=state.iteration + 1,
    )
