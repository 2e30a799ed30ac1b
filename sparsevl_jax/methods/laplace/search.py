"""The iteration that finds the mode and the hyperparameters together.

Linear and general models take the same steps, so that they end in the same one of many modes.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._tree import select, when, zeros_like_result
from sparsevl_jax.methods import noise
from sparsevl_jax.methods.implicit import Solution
from sparsevl_jax.methods.laplace import curvature, energy, learning, steps, zeros
from sparsevl_jax.methods.laplace.energy import Expansion, Point, Result
from sparsevl_jax.methods.laplace.state import (
    Phase,
    State,
    carry_over,
    initial_state,
    sparse_start,
    with_prior_at,
)
from sparsevl_jax.methods.linalg import Factor, too_ill_conditioned
from sparsevl_jax.methods.options import Laplace
from sparsevl_jax.methods.problem import Problem, Start
from sparsevl_jax.methods.report import RUNNING, Report
from sparsevl_jax.models import TracedModel
from sparsevl_jax.status import Status

# Distances to the mode, in posterior SDs, below which ...
_NEAR = 0.5  # Newton steps are tried
_TRACKING = 0.3  # the hyperparameters' updates are smooth enough to extrapolate
_CLOSE_ENOUGH = 0.02  # a search that can get no further counts as converged
_PATIENCE = 12
# Weights that reach zero stay there, so a sparse search changes its hyperparameters gradually.
_GRADUAL_LIMIT = 0.25


def search(method: Laplace, problem: Problem, start: Start) -> Solution:
    problem = problem.compressed()
    iterate = jax.jit(partial(_iterate, method))

    def advance(
        carry: tuple[State, Result, jax.Array, jax.Array],
    ) -> tuple[State, Result, jax.Array, jax.Array]:
        before, *_, trace = carry
        state, result, unit = iterate(problem, before)
        return state, result, unit, trace.at[jnp.maximum(before.count - 1, 0)].set(result.free_energy)

    state = initial_state(problem, start)
    initial = (
        state,
        *zeros_like_result(iterate, problem, state)[1:],
        jnp.zeros(method.max_iterations, start.params.dtype),
    )
    state, result, unit, trace = jax.lax.while_loop(
        lambda carry: carry[0].status == RUNNING, advance, initial
    )
    units = jax.tree.map(jnp.ones_like, result.point)._replace(z=unit)
    return Solution(
        result.point, units, result, Report.of(state.status, state.count - 1, trace, result.free_energy)
    )


class _Outlook(NamedTuple):
    """What is left to do at a point."""

    shift: jax.Array  # of the hyperparameters
    distance: jax.Array  # to the mode, in posterior SDs
    error: jax.Array  # the larger of the two
    rounding: jax.Array
    vanishing: jax.Array
    escaping: jax.Array
    # The Hessian is indefinite only in passing, so the hyperparameters wait for a definite one.
    passing: jax.Array


def _iterate(method: Laplace, given: Problem, state: State) -> tuple[State, Result, jax.Array]:
    point, starting = state.point, state.phase == Phase.GAUSSIAN_START
    problem = with_prior_at(given, point, starting)
    out_of_time, stuck = state.count >= method.max_iterations, state.idle >= _PATIENCE
    final = (state.phase == Phase.FINISH) | (out_of_time & ~starting)
    stationary = (state.last_distance < _CLOSE_ENOUGH) | out_of_time | stuck

    local = energy.expand(problem, point)
    damping = state.damping * steps.damping_metric(1 + local.information)
    hessian = method.curvature == "hessian"
    curvatures = curvature.choose(
        problem, point, local, damping, hessian=hessian, final=final, stationary=stationary
    )
    update, result = energy.assess(problem, point, local, curvatures.reported, curvatures.C)
    outlook = _outlook(
        problem, state, local, update, curvatures.stepping, curvatures.indefinite & ~stationary
    )
    arrived = outlook.error <= jnp.maximum(
        method.tolerance, jnp.where(stuck, _CLOSE_ENOUGH, 8 * outlook.rounding)
    )
    following = _move(method, given, state, local, curvatures.stepping, outlook)

    # A saddle, such as a = b = 0 in g = a·b·x, has no gradient: step off it once.
    unit, movable = jax.lax.rsqrt(1 + local.information), ~problem.space.is_kind("sparse") | starting
    unseen = jnp.any(movable & (local.stiffness == 0)) & isinstance(given.model, TracedModel)
    nudge = arrived & (final | starting) & (curvatures.indefinite | unseen) & ~state.nudged & ~out_of_time
    pattern = np.cos(np.arange(len(unit)) ** 2 + 1.0).astype(unit.dtype) * (movable | (point.z != 0))
    nudged = following._replace(
        point=point._replace(z=point.z + 0.01 * unit * pattern), nudged=nudge, idle=jnp.int32(0)
    )
    following = select(nudge, nudged, following)

    pending = outlook.passing | jnp.any(outlook.escaping | (outlook.vanishing & (point.z != 0)))
    ended = (arrived & ~pending) | stuck | out_of_time
    imprecise = too_ill_conditioned(curvatures.reported.condition, outlook.rounding)
    status = Report.first_status(
        (~jnp.isfinite(result.free_energy + outlook.error), Status.NOT_FINITE),
        (nudge | ~final | ~ended, RUNNING),
        (imprecise, Status.ILL_CONDITIONED),
        (
            arrived & ~pending,
            jnp.where(curvatures.indefinite, Status.GAUSS_NEWTON_FALLBACK, Status.CONVERGED),
        ),
        (out_of_time, Status.MAX_ITERATIONS),
        (stuck, Status.STALLED),
    )
    following = following._replace(status=status)
    if given.space.has("sparse"):
        started = starting & ended & ~nudge & (status == RUNNING)
        following = when(started, lambda: State.at(sparse_start(given, point), Phase.APPROACH), following)
    return following, result, unit


def _outlook(
    problem: Problem, state: State, local: Expansion, update: Point, stepping: Factor, passing: jax.Array
) -> _Outlook:
    point, shift = state.point, update.hyperparameters
    # Gauss-Newton underrates the distance where the transform flattens the energy, and damping does too.
    both_steps = (update.z, stepping.solve(local.residual, -point.z))
    distance = jnp.maximum(*(energy.step_in_sds(point, local, step) for step in both_steps))
    vanishing = escaping = jnp.zeros(len(point.z), bool)
    if problem.space.has("sparse"):
        active = state.phase != Phase.GAUSSIAN_START
        vanishing = zeros.vanishing(problem.space, point.z, local) & active
        escaping = zeros.escaping(problem.space, point.z, local) & active
    error, rounding = (
        jnp.maximum(distance, jnp.max(jnp.abs(shift))),
        energy.rounding_in_sds(problem, point, local),
    )
    return _Outlook(jnp.where(passing, 0, shift), distance, error, rounding, vanishing, escaping, passing)


def _move(
    method: Laplace, given: Problem, state: State, local: Expansion, factor: Factor, outlook: _Outlook
) -> State:
    """Move the hyperparameters, then the mode under the new ones."""
    point, starting = state.point, state.phase == Phase.GAUSSIAN_START
    problem, outputs = with_prior_at(given, point, starting), len(point.log_precision)
    gradual = (given.space.has("sparse") & ~starting) | (np.arange(len(outlook.shift)) >= outputs)
    secant = state.secant.advance(
        outlook.shift,
        trusted=jnp.maximum(outlook.distance, state.last_distance) < _TRACKING,
        limit=jnp.where(gradual, _GRADUAL_LIMIT, noise.WIDE_LIMIT),
    )
    noise_move, learned_move = jnp.split(secant.move, [outputs])

    # With one output, a new precision only rescales the data against the prior, so the step can anticipate it.
    ahead = noise_move * (outputs == 1)
    ratio, precision = jnp.exp(ahead[0]), point.log_precision + ahead
    step = factor.solve(local.residual, -point.z / ratio)
    promise = jnp.abs(ratio * local.residual @ (local.A @ step) - point.z @ step)
    slack = 4 * (
        outlook.rounding * jnp.linalg.norm(local.residual) + jnp.finfo(step.dtype).eps * abs(local.energy)
    )
    objective = partial(energy.energy_at, problem, log_precision=precision)
    move = steps.line_search(objective, point.z, step, promise, slack)
    if method.optimizer is not None:
        gradient = energy.gradient_function(problem, precision)
        own = when(
            state.phase != Phase.FINISH,
            lambda: steps.run(method.optimizer, objective, gradient, point.z),
            move,
        )
        move = select(own.gain > 0.1 * move.gain, own, move)

    z = jnp.where(outlook.vanishing, 0, move.z)
    if given.space.has("sparse"):
        z = when(
            jnp.any(outlook.escaping), partial(zeros.release, problem.space, z, local, outlook.escaping), z
        )
    moved = Point(
        z, point.log_precision + noise_move, point.learned + learned_move.reshape(point.learned.shape)
    )
    if learning.is_needed(given.space):
        moved = moved._replace(z=carry_over(problem, with_prior_at(given, moved, starting), z))

    progress = (move.gain > 2 * slack) | (outlook.error < 0.9 * state.best_error)
    finishing = (state.phase == Phase.APPROACH) & ((outlook.error < _NEAR) | (state.idle >= _PATIENCE))
    return state._replace(
        point=moved,
        phase=jnp.where(finishing, Phase.FINISH, state.phase),
        damping=steps.next_damping(state.damping, move),
        secant=secant._replace(move=jnp.where(finishing, 0, secant.move)),
        last_distance=outlook.distance,
        best_error=jnp.where(progress, outlook.error, state.best_error),
        idle=jnp.where(progress, 0, state.idle + 1),
        count=state.count + 1,
    )
