"""The start. The transform is flat at zero, so sparse weights begin where a fit under Gaussian priors puts them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.status import Status
from sparsevl_jax._core.tree import select
from sparsevl_jax.methods import ridge
from sparsevl_jax.methods.attempts import Attempt, Proposal
from sparsevl_jax.methods.laplace import thinning
from sparsevl_jax.methods.laplace.equations import Point, carry_over, with_prior_at
from sparsevl_jax.methods.laplace.steps import FIRST_DAMPING
from sparsevl_jax.methods.problem import Problem, Start

# A start at which g is not finite would end the fit. One leap to the centre would forget what earlier searches found.
_RETREATS, _RETREAT = 40, 0.7
_ROUGH = 1e-3  # a tolerance, from which float32 will do for the first steps, and spares a sweep their cost in float64


class Window(NamedTuple):
    """For a model that unfolds in time. See `windows`."""

    length: jax.Array  # how many points in time are let in
    is_second_attempt: jax.Array  # this search belongs to the attempt on growing windows
    may_begin: jax.Array  # that attempt may still be made
    origin: jax.Array  # the z from which it would set out


class LaplaceStart(NamedTuple):
    """Where and how a search sets out."""

    point: Point  # noise that is NaN is yet to be guessed
    damping: jax.Array
    is_gaussian_mode: jax.Array  # it is the mode under Gaussian priors, or under those that relax the sparse ones
    is_relaxed: Any  # the search is under relaxed priors, to find that mode; None without sparse priors
    window: Window | None  # None without that second attempt
    is_beside_saddle: jax.Array
    jumps: jax.Array  # off plateaus, so far


def first(problem: Problem, start: Start) -> LaplaceStart:
    """Under relaxed priors, unless the sparse weights were given. A linear model may have that mode in closed form."""
    space, is_given = problem.space, start.given & problem.space.is_sparse
    z, learned = space.relaxed(~is_given).standardise(start.params), jnp.zeros(space.learned_size, start.params.dtype)
    damping, is_solved = jnp.zeros((), z.dtype), jnp.array(False)
    if problem.model.is_linear:
        point = Point(z, problem.data.first_guess(problem.model(start.params)), learned)
    else:
        point = Point(z, problem.data.at_noise_share(1.0) * jnp.nan, learned)
        damping = jnp.where(is_given, 0, FIRST_DAMPING).astype(z.dtype)
    if ridge.applies_to(problem):
        closed_form = ridge.fit(problem)
        is_solved = closed_form.exact & ~start.given
        point = select(is_solved, Point(closed_form.z, closed_form.noise, learned), point)
    is_relaxed = ~start.given & ~is_solved if space.is_sparse else None
    return LaplaceStart(point, damping, is_solved, is_relaxed, None, jnp.array(False), jnp.int32(0))


def after_relaxed_search(attempt: Attempt) -> Proposal:
    """The search under the sparse priors themselves follows the one under relaxed priors."""
    start, solution = attempt.start, attempt.solution
    following = start._replace(
        point=solution.point,
        damping=jnp.zeros_like(start.damping),
        is_gaussian_mode=jnp.array(True),
        is_relaxed=jnp.array(False),
        window=start.window and start.window._replace(is_second_attempt=jnp.array(False)),
        is_beside_saddle=jnp.array(False),
    )
    return Proposal(start.is_relaxed & (solution.report.status != Status.NOT_FINITE), following)


def in_sparse_coordinates(problem: Problem, proposal: Proposal, tolerance: float) -> Proposal:
    """A start that is the mode under relaxed priors becomes one under the sparse ones. Any other stays as it is."""
    start = proposal.start
    is_needed = proposal.exists & start.is_gaussian_mode
    point = when(is_needed, lambda: _from_relaxed(problem, start.point, tolerance), start.point)
    return proposal._replace(start=start._replace(point=point, is_gaussian_mode=jnp.array(False)))


def _from_relaxed(problem: Problem, mode: Point, tolerance: float) -> Point:
    """The same weights. If there are more of them than observations, cheap steps then take most to zero."""
    sparse = with_prior_at(problem, mode)
    z = carry_over(with_prior_at(problem, mode, jnp.array(True)), sparse, mode.z)
    point = Point(z, problem.restrained(mode.noise), mode.learned)
    if len(z) < problem.data.layout.size or problem.space.is_grouped:
        return point
    runs_in_any_precision = problem.model.is_linear and not any(prior.runs_users_map for prior in sparse.space.priors)
    return thinning.thin(sparse, point, rough=runs_in_any_precision and tolerance >= _ROUGH)


class _Retreat(NamedTuple):
    turns: jax.Array
    z: jax.Array
    eta: jax.Array


def made_finite(problem: Problem, point: Point) -> Point:
    """Drawn back toward the prior's centre until g is finite, and with its noise guessed.

    If g never is, the last turn comes back to the point itself, so that the failure is reported there.
    """
    data = problem.data

    def goes_on(last: _Retreat) -> jax.Array:
        is_finite = jnp.isfinite(data.log_likelihood(last.eta, data.at_noise_share(1.0)))
        return (last.turns == 0) | (~is_finite & (last.turns <= _RETREATS))

    def retreat(last: _Retreat) -> _Retreat:
        z = jnp.where(last.turns % _RETREATS == 0, point.z, _RETREAT * last.z)
        return _Retreat(last.turns + 1, z, problem.model(problem.space.params(z)))

    untried = _Retreat(jnp.int32(0), point.z, jnp.full(data.layout.size, jnp.nan, point.z.dtype))
    last = jax.lax.while_loop(goes_on, retreat, untried)
    return with_noise_guessed(problem, point._replace(z=last.z), last.eta)


def with_noise_guessed(problem: Problem, point: Point, eta: jax.Array | None = None) -> Point:
    """Unless the point has one already, the noise is all that g leaves unexplained there."""
    eta = problem.model(problem.space.params(point.z)) if eta is None else eta
    return point._replace(noise=jnp.where(jnp.isnan(point.noise), problem.data.first_guess(eta), point.noise))
