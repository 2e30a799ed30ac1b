"""The search that the paper's author ran. It starts at zero and stops early, which shapes some of his results.

A round takes Gauss-Newton steps until the energy settles, and then makes one plain update of the noise.
"""

from functools import partial
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp

from sparsevl_jax._core.batching import loop, when
from sparsevl_jax._core.status import Status
from sparsevl_jax._core.tree import once
from sparsevl_jax.likelihoods.protocols.least_squares import Fit
from sparsevl_jax.methods import ridge
from sparsevl_jax.methods.implicit import Solution
from sparsevl_jax.methods.laplace import equations
from sparsevl_jax.methods.laplace.equations import LaplacePosterior, Point
from sparsevl_jax.methods.options import Laplace
from sparsevl_jax.methods.problem import Problem, Start
from sparsevl_jax.methods.report import RUNNING, Report
from sparsevl_jax.numerics.linalg import PlainFactor, factorise, gram_of, too_ill_conditioned

_SLOPE_AT_ZERO = 0.01  # stands in for the transform's, which is 0, in the first step
_TRIALS, _ENERGY_TOLERANCE = 32, 1e-5  # of a round; the tolerance is relative
_ROUNDS, _FREE_ENERGY_TOLERANCE = 32, 0.02


class _PaperState(NamedTuple):
    z: jax.Array
    noise: jax.Array
    trials: jax.Array  # in this round
    settled: jax.Array  # the round's steps are over
    rounds: jax.Array
    trace: jax.Array
    status: jax.Array


class _Halving(NamedTuple):
    length: jax.Array
    gain: jax.Array
    number: jax.Array


class _PaperLoop(NamedTuple):
    state: _PaperState
    free_energy: jax.Array  # after the last round
    last_noise: jax.Array  # before that round's update


def _linearised(problem: Problem, state: _PaperState) -> tuple[jax.Array, jax.Array, jax.Array]:
    """g, and the rows and residual of the log likelihood as a sum of squares in z."""
    theta = problem.space.native(state.z)
    slope, first = problem.space.slope(theta), (state.rounds == 0) & (state.trials == 0)
    eta, jacobian = problem.linearise(w := problem.space.to_params(theta))
    rows, residual = problem.least_squares(w, eta, jacobian, state.noise)
    slope = jnp.where(first & (slope == 0), _SLOPE_AT_ZERO * problem.space.relaxed().native_sd, slope)
    return eta, problem.space.by_z(rows, theta, once(slope)), residual


def _step(
    problem: Problem, state: _PaperState, step: jax.Array, here: jax.Array, size: jax.Array, waits: jax.Array
) -> _PaperState:
    """Halve `step` until it does not lower the energy, which is `here` and has the magnitude `size`."""

    def is_negligible(trial: _Halving) -> jax.Array:
        return jnp.abs(trial.gain) < _ENERGY_TOLERANCE * size

    def halve(trial: _Halving) -> _Halving:
        gain = equations.energy_at(problem, state.z + trial.length / 2 * step, state.noise) - here
        return _Halving(trial.length / 2, gain, trial.number + 1)

    def go_on(trial: _Halving) -> jax.Array:
        return ~((trial.gain >= 0) | is_negligible(trial) | waits) & (trial.number < _TRIALS)

    trial = jax.lax.while_loop(
        go_on, halve, _Halving(jnp.full_like(here, 2), jnp.full_like(here, -jnp.inf), state.trials)
    )
    z = jnp.where(trial.gain >= 0, state.z + trial.length * step, state.z)
    return state._replace(z=z, trials=trial.number, settled=is_negligible(trial) | (trial.number >= _TRIALS))


def _refuse() -> NoReturn:
    raise ValueError('the paper\'s search learns only white Gaussian noise; use Laplace(search="converged")')


def _end_round(
    method: Laplace,
    problem: Problem,
    state: _PaperState,
    last: jax.Array,
    eta: jax.Array,
    residual: jax.Array,
    leverage: jax.Array,
    log_det: jax.Array,
) -> tuple[_PaperState, jax.Array]:
    """One plain update of the noise. Also the free energy, which was `last` after the round before."""
    update, _ = problem.data.learn(state.noise, Fit(residual, leverage, _refuse), plain=True)
    noise = state.noise + update
    here = equations.variational_energy(problem, eta, state.z, noise)
    total = equations.free_energy(problem, noise, here, log_det)
    rounds = state.rounds + 1
    status = Report.first_status(
        (~jnp.isfinite(total), Status.NOT_FINITE),
        ((jnp.abs(total - last) < _FREE_ENERGY_TOLERANCE) | (rounds >= _ROUNDS), Status.PAPER_RULE),
        (rounds >= method.max_iterations, Status.MAX_ITERATIONS),
    )
    trace = jnp.where(jnp.arange(len(state.trace)) == state.rounds, total, state.trace)
    return _PaperState(state.z, noise, jnp.int32(0), jnp.array(False), rounds, trace, status), total


def search(method: Laplace, problem: Problem, start: Start) -> Solution:
    if problem.space.learned_size:
        raise ValueError('the paper\'s search learns no scale or omega: fix them, or use Laplace(search="converged")')
    if not problem.space.is_standard:
        raise ValueError('the paper\'s search takes no distribution as a prior; use Laplace(search="converged")')
    if problem.data.integral:
        raise ValueError('the paper\'s search takes no state noise or random effects; use Laplace(search="converged")')
    problem = problem.compressed()
    return problem.in_turn(partial(_search, method))(problem, start)


def _search(method: Laplace, problem: Problem, start: Start) -> Solution:
    """Rounds of steps, until the free energy changes by less than the author's tolerance."""
    nothing = start.params[:0]

    def iterate(problem: Problem, before: _PaperLoop) -> _PaperLoop:
        """The end of a round, if its steps have settled; and a Gauss-Newton step."""
        state, last = before.state, before.free_energy
        eta, A, residual = _linearised(problem, state)
        gram = gram_of(A)

        def end_round() -> tuple[_PaperState, jax.Array]:
            factor = PlainFactor.of(A, gram)
            return _end_round(method, problem, state, last, eta, residual, factor.leverage(), factor.log_det)

        following, last = when(state.settled, end_round, (state, last))

        # A new precision only scales these rows. Several precisions would change them, so the step then waits a turn.
        ratio = jnp.exp(jnp.sum(following.noise - state.noise))
        waits = (following.status != RUNNING) | (state.settled & (problem.data.white_noise is None))
        step = PlainFactor.of(A, gram, ratio).solve(residual, -state.z)
        here = equations.variational_energy(problem, eta, state.z, following.noise)
        size = (ratio * residual @ residual + state.z @ state.z) / 2
        following = _step(problem, following, step, here, size, waits)
        status = problem.status_unless_interrupted(following.status, state.trials, last)
        return _PaperLoop(following._replace(status=status), last, state.noise)

    zero, trace = jnp.int32(0), jnp.zeros(min(_ROUNDS, method.max_iterations), nothing.dtype)
    noise = problem.data.prior_mean(problem.model(start.params))
    state = _PaperState(
        problem.space.standardise(start.params), noise, zero, jnp.array(False), zero, trace, zero + RUNNING
    )
    initial = _PaperLoop(state, jnp.array(jnp.inf, nothing.dtype), noise)
    state, total, last_noise = loop(lambda before: before.state.status == RUNNING, iterate, problem, initial)

    # The covariance is that of the last round, from before its update of the noise.
    eta, A, _ = _linearised(problem, state._replace(noise=last_noise))
    factor, point = factorise(A, jnp.ones_like(state.z)), Point(state.z, state.noise, nothing)
    rounding = jnp.finfo(nothing.dtype).eps * jnp.sqrt(problem.data.squared_size(eta, last_noise))
    status = jnp.where(too_ill_conditioned(factor.condition, rounding), int(Status.ILL_CONDITIONED), state.status)
    report = Report.of(status, state.rounds, jnp.resize(state.trace, (method.max_iterations,)), total)
    return Solution(point, point, LaplacePosterior(point, factor.covariance, total, factor.log_det), report)


def of_ridge(method: Laplace, problem: Problem) -> ridge.Ridge:
    """The same search on a linear Gaussian model, where a round's first step reaches the mode, in closed form."""
    spectrum, data = ridge.Spectrum.of(problem), problem.data

    def one_round(before: _PaperLoop) -> _PaperLoop:
        state, last = before.state, before.free_energy
        precision = jnp.exp(state.noise.sum())
        state = state._replace(z=spectrum.mean(precision))
        eta, used = problem.model(problem.space.params(state.z)), 1 - 1 / (1 + precision * spectrum.values)
        _, residual = data.least_squares(eta, eta[:, None], state.noise)
        leverage = jnp.full_like(eta, used.sum() / len(eta))  # only its sum counts
        ended = _end_round(method, problem, state, last, eta, residual, leverage, spectrum.log_det(precision))
        return _PaperLoop(*ended, state.noise)

    origin, zero = jnp.zeros_like(spectrum.A[0]), jnp.int32(0)
    noise = data.prior_mean(problem.model(problem.space.params(origin)))
    first = _PaperState(origin, noise, zero, jnp.array(False), zero, origin[:0], zero + RUNNING)
    initial = _PaperLoop(first, jnp.array(jnp.inf, origin.dtype), noise)
    state, total, _ = jax.lax.while_loop(lambda before: before.state.status == RUNNING, one_round, initial)
    has_digits = spectrum.keeps_three_digits(jnp.exp(state.noise.sum()))
    return ridge.Ridge(state.z, state.noise, total, jnp.array(False), has_digits & (state.status == Status.PAPER_RULE))
