"""One iteration of the search: evaluate the paper's equations, decide whether to stop, and move."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import select
from sparsevl_jax.methods.laplace import curvature, equations, moving, steps, stopping
from sparsevl_jax.methods.laplace.equations import Evaluation, Expansion, LaplacePosterior, Point
from sparsevl_jax.methods.laplace.stopping import Progress, Remaining
from sparsevl_jax.methods.options import Laplace
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.methods.report import RUNNING
from sparsevl_jax.numerics.acceleration import Secant
from sparsevl_jax.numerics.special import irregular

_SIDESTEP = 0.1  # in prior SDs; without it, a network that starts at zero would stay there


class Goal(NamedTuple):
    """What a search is for. It does not change while the search runs."""

    is_relaxed: Any  # sparse priors are replaced by Gaussian ones; None if there are none
    is_preliminary: Any  # it only finds a start for another search, and so needs no Hessian
    holds_noise: Any  # None if it never does
    tolerance: Any
    max_iterations: Any

    @property
    def is_sparse(self) -> Any:
        return False if self.is_relaxed is None else ~self.is_relaxed


class LaplaceState(NamedTuple):
    point: Point
    is_near: jax.Array  # to the mode
    damping: jax.Array
    secant: Secant
    progress: Progress
    reversals: curvature.Reversals | None  # None where the hyperparameters cannot be caught
    pending: curvature.Pending | None  # None where an iteration makes all its factorisations at once

    @classmethod
    def at(
        cls, method: Laplace, problem: Problem, point: Point, is_near: jax.Array, damping: jax.Array
    ) -> "LaplaceState":
        zeros = jnp.zeros_like(point.hyperparameters)
        may_reverse = method.has_full_hessian and problem.space.is_sparse and len(zeros)
        reversals = curvature.Reversals(zeros, jnp.int32(0)) if may_reverse else None
        pending = curvature.Pending.none(point) if problem.model.is_linear else None
        return cls(point, is_near, damping, Secant.start(zeros), Progress.start(zeros.dtype), reversals, pending)


class LaplaceEnding(NamedTuple):
    """What second attempts need to know of the last iteration."""

    eta: jax.Array
    conditional_sd: jax.Array  # of each z, given the others
    is_movable: jax.Array  # for each z: its map is not flat here
    ignores_some: jax.Array  # g does not respond to one of those
    is_indefinite: jax.Array  # the Hessian


class Iterated(NamedTuple):
    """The next state, and what was found at the last."""

    state: LaplaceState
    status: jax.Array
    posterior: LaplacePosterior
    ending: LaplaceEnding


def iterate(method: Laplace, stated: Problem, goal: Goal, state: LaplaceState) -> Iterated:
    """The `stated` problem has its priors as they were before any learning."""
    problem = equations.with_prior_at(stated, state.point, goal.is_relaxed)
    is_out_of_time = state.progress.iteration >= goal.max_iterations
    request = _request(method, goal, state, is_out_of_time)

    evaluation = _evaluate(method, problem, goal, state, request)
    remaining = Remaining.at(problem, state.point, evaluation)
    details = evaluation.curvature.details

    sidestep = None
    if not (problem.model.is_linear or method.is_plain):
        sidestep = _sidestep(evaluation.local) * (state.progress.iteration == 0)
    status = stopping.status(
        evaluation,
        remaining,
        state.progress,
        goal.tolerance,
        may_end=(request.is_near | goal.is_preliminary) & (sidestep is None or ~sidestep.any()),
        has_fallen_back=method.has_full_hessian & details.is_gauss_newton,
        is_out_of_time=is_out_of_time,
        is_sparse=goal.is_sparse,
    )

    following = _moved(method, stated, problem, goal, state, request, evaluation, remaining, sidestep)
    if state.pending is not None:  # it stays where it is until its factorisations are done
        following = select(details.pending.is_done, following, state)._replace(pending=details.pending)
        status = jnp.where(details.pending.is_done, status, RUNNING)
    return Iterated(following, status, evaluation.posterior, _ending(evaluation, request))


def _request(method: Laplace, goal: Goal, state: LaplaceState, is_out_of_time: jax.Array) -> curvature.Request:
    is_caught = jnp.array(False) if state.reversals is None else state.reversals.are_too_many
    return curvature.Request(
        damping=state.damping,
        is_near=(state.is_near | is_out_of_time) & jnp.logical_not(goal.is_preliminary),
        wants_hessian=method.has_full_hessian & ~is_caught,
        is_stationary=state.progress.is_stationary | is_out_of_time,
    )


def _evaluate(
    method: Laplace, problem: Problem, goal: Goal, state: LaplaceState, request: curvature.Request
) -> Evaluation:
    """The paper's equations, under the curvature that the search has asked for."""
    pending = state.pending or curvature.Pending.none(state.point)
    curvature_of = partial(curvature.for_search, problem, state.point, request, pending, method=method)
    evaluation = equations.evaluate(problem, state.point, curvature_of)
    if goal.holds_noise is None:
        return evaluation
    update = evaluation.update
    return evaluation._replace(update=update._replace(noise=jnp.where(goal.holds_noise, 0, update.noise)))


def _is_ignored(local: Expansion) -> jax.Array:
    return (local.information == 0) & (local.slope != 0)


def _sidestep(local: Expansion) -> jax.Array:
    """A small move of the parameters that g ignores, if there are several, as a and b of g = a·b·x are at zero."""
    is_ignored = _is_ignored(local)
    return jnp.where(is_ignored & (is_ignored.sum() > 1), _SIDESTEP * irregular(len(is_ignored), local.w.dtype), 0)


def _moved(
    method: Laplace,
    stated: Problem,
    problem: Problem,
    goal: Goal,
    state: LaplaceState,
    request: curvature.Request,
    evaluation: Evaluation,
    remaining: Remaining,
    sidestep: jax.Array | None,
) -> LaplaceState:
    """The hyperparameters first, then the mode under the new ones."""
    following, secant = moving.hyperparameters(
        state.point, state.secant, remaining, state.progress, is_near=request.is_near, is_sparse=goal.is_sparse
    )
    z, move, has_gained = moving.mode(
        problem, following.noise, evaluation, remaining, method.optimizer, sidestep, request.is_near
    )
    if stated.space.learned_size:
        z = equations.carry_over(problem, equations.with_prior_at(stated, following, goal.is_relaxed), z)

    is_near = (state.is_near | stopping.is_near(remaining, state.progress)) & jnp.logical_not(goal.is_preliminary)
    has_gained |= stopping.is_creeping(remaining, move, evaluation.curvature.details.is_provisional)
    return state._replace(
        point=following._replace(z=z),
        is_near=is_near,
        damping=steps.next_damping(state.damping, move),
        secant=_forgetting(secant, is_near & ~state.is_near),
        progress=state.progress.after(remaining, has_gained),
        reversals=state.reversals and state.reversals.after(remaining.update, state.is_near & goal.is_sparse),
    )


def _forgetting(secant: Secant, curvature_changes: jax.Array) -> Secant:
    """The update under another curvature is another function, so no secant may span the change."""
    return secant._replace(move=jnp.where(curvature_changes, 0, secant.move))


def _ending(evaluation: Evaluation, request: curvature.Request) -> LaplaceEnding:
    local = evaluation.local
    return LaplaceEnding(
        eta=local.eta,
        conditional_sd=jax.lax.rsqrt(1 + local.information_in_z),
        is_movable=local.slope != 0,
        ignores_some=_is_ignored(local).any(),
        is_indefinite=request.wants_hessian & evaluation.curvature.details.is_gauss_newton,
    )
