"""Attempts until the groups agree, and the posterior that they give together."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core import memory
from sparsevl_jax._core.execution import on_xla
from sparsevl_jax._core.status import Status
from sparsevl_jax._core.tree import zeros_like_result
from sparsevl_jax.methods import sampled
from sparsevl_jax.methods.implicit import without_derivative
from sparsevl_jax.methods.joint import Joint
from sparsevl_jax.methods.options import SMC
from sparsevl_jax.methods.problem import Inference, Problem, Start
from sparsevl_jax.methods.report import Report
from sparsevl_jax.methods.smc import rounds
from sparsevl_jax.methods.smc.rounds import GROUPS, MOST_ROUNDS, SCOUTS, SWEEPS, ParticleRun
from sparsevl_jax.methods.smc.start import Frame, first_gaussian

PARTICLES = 1250  # by default; the posterior then holds 8,000 draws
_ATTEMPTS = 3  # one alone leaves a fit of several modes, or of a curved ridge, unverified
_LARGEST_EVIDENCE_ERROR = 0.3  # nats
_REAL_MASS = 0.02  # a share of the posterior that only the scouts have found; unheeded, one of two modes is verified
_SCOUTS_LEAD = 2.0  # nats, by which chance may take the scouts' evidence above the others'
# After a long way their evidence is far too low. So a mode of theirs that is at most this many nats lower gets a second
# attempt; without it, one of two modes in many dimensions would be verified.
_LOWER = 6.0


class _Agreement(NamedTuple):
    x: jax.Array
    weights: jax.Array
    free_energy: jax.Array
    free_energy_error: jax.Array
    errors: jax.Array  # of the means, in SDs
    agree: jax.Array
    following: Frame  # for another attempt


def _allowed(size: int) -> float:
    """The largest error of a mean, in SDs, or of an SD, as a share. The more there are, the larger it is by chance."""
    return 0.04 + 0.015 * np.log(2 * size).item()


def _has_settled(standardised: jax.Array, sweeps: jax.Array) -> jax.Array:
    """Whether the later sweeps are like the earlier. Groups that all still spread along a curved ridge would agree."""
    by_sweep = standardised.reshape(GROUPS, SWEEPS, -1, standardised.shape[-1])
    moments = jnp.concatenate([by_sweep, by_sweep**2 / 2], axis=3).mean(axis=2)
    is_late = ((np.arange(SWEEPS) - sweeps) % SWEEPS >= SWEEPS // 2)[:, None]
    drifts = moments.mean(axis=1, where=is_late) - moments.mean(axis=1, where=~is_late)
    errors = jnp.std(drifts, axis=0, ddof=1) / GROUPS**0.5
    by_chance = np.sqrt(2 * np.log(len(errors))).item() * errors  # the largest of so many
    return jnp.all(jnp.abs(drifts.mean(axis=0)) <= _allowed(standardised.shape[-1]) / 2 + by_chance)


def _judged(joint: Joint, frame: Frame, run: ParticleRun, is_first: jax.Array) -> _Agreement:
    """The errors come from the spread between the groups."""
    logs = jnp.where(run.groups.beta == 1, run.groups.log_evidence, -jnp.inf)
    u = run.kept.swapaxes(0, 1).reshape(GROUPS + SCOUTS, -1, len(frame.centre))
    x, free_energy = frame.placed(u[:GROUPS]), jax.nn.logsumexp(logs[:GROUPS]) - np.log(GROUPS).item()
    weights = jnp.full(GROUPS * x.shape[1], 1 / (GROUPS * x.shape[1]), x.dtype)
    mean, sd = sampled.moments(weights, x.reshape(len(weights), -1))
    standardised, shares = (x - mean) / sd, jax.nn.softmax(logs[:GROUPS])
    of_evidence, of_means, of_sds = (
        jnp.std(by_group, axis=0, ddof=1) / GROUPS**0.5
        for by_group in (GROUPS * shares, jnp.mean(standardised, axis=1), jnp.mean(standardised**2, axis=1) / 2)
    )
    agree = (of_evidence <= _LARGEST_EVIDENCE_ERROR) & (jnp.maximum(of_means, of_sds).max() <= _allowed(len(mean)))
    agree &= _has_settled(standardised, run.sweeps)

    main, scouts = u[:GROUPS].reshape(len(weights), -1), u[GROUPS:].reshape(SCOUTS * x.shape[1], -1)
    of_scouts = jnp.repeat(logs[GROUPS:], x.shape[1]) - np.log(len(scouts)).item()
    margin = sampled.moments(weights, main)[1]
    is_outside = jnp.any((scouts < main.min(axis=0) - margin) | (scouts > main.max(axis=0) + margin), axis=1)
    beyond = jnp.where(is_outside, of_scouts, -jnp.inf)
    has_missed = jax.nn.logsumexp(beyond) > free_energy + np.log(_REAL_MASS).item()
    is_elsewhere = (is_outside.reshape(SCOUTS, -1).mean(axis=1) > 0.5) & (run.groups.beta[GROUPS:] == 1)
    is_high = run.groups.height[GROUPS:] > run.groups.height[:GROUPS].mean() - _LOWER
    has_missed |= is_first & jnp.any(is_elsewhere & is_high)
    lags = jax.nn.logsumexp(of_scouts) > free_energy + _SCOUTS_LEAD
    # The next start spans what the scouts have found, however small its mass.
    found = jnp.where(has_missed | lags, jax.nn.softmax(jnp.where(has_missed, beyond, of_scouts)), 0)
    spanning = jnp.concatenate([jnp.repeat(shares, x.shape[1]) / x.shape[1], found]) / (1 + found.sum())
    following = frame.refitted(joint, jnp.vstack([main, scouts]), spanning)
    agree &= ~(has_missed | lags) & (run.rounds < MOST_ROUNDS)
    return _Agreement(x.reshape(len(weights), -1), weights, free_energy, of_evidence, of_means, agree, following)


class _SMCState(NamedTuple):
    verdict: _Agreement
    attempts: jax.Array
    rounds: jax.Array
    trace: jax.Array
    is_over: jax.Array


def infer(method: SMC, problem: Problem, starts: Start) -> Inference:
    message = "SMC has no derivative; differentiate a fit by EP(), Laplace() or Importance()"
    return without_derivative(partial(_infer, method), message, problem, starts)


def _infer(method: SMC, problem: Problem, starts: Start) -> Inference:
    """Run the groups. If they disagree, run them again from a Gaussian that spans what they have found."""
    joint, joint_starts = Joint.of(problem, starts, "SMC")
    small, count = joint.compressed(), -(-(method.particles or PARTICLES) // (GROUPS + SCOUTS))
    values = 8 * small.problem.data.layout.size + 12 * SWEEPS * problem.space.layout.size
    needed = (GROUPS + SCOUTS) * count * values * starts.params.dtype.itemsize
    memory.require(needed, f"{problem.description}, with its particles,", "Use fewer particles, or EP().")
    small, *first = small.sheared(*first_gaussian(problem, joint, starts, joint_starts))
    joint = joint._replace(shear=small.shear)
    frame, run = Frame.of(small, *first), on_xla(partial(rounds.run, count), "large_batch")

    @jax.jit
    def attempt(frame: Frame, number: jax.Array) -> tuple[_Agreement, jax.Array]:
        ended = run(small, frame, np.uint32(method.seed % 2**32), number)
        return _judged(small, frame, ended, number == 0), ended.rounds

    def advance(state: _SMCState) -> _SMCState:
        verdict, taken = attempt(state.verdict.following, state.attempts)
        trace = jnp.where(np.arange(_ATTEMPTS) >= state.attempts, verdict.free_energy, state.trace)
        is_over = verdict.agree | (state.attempts + 1 == _ATTEMPTS) | (taken >= MOST_ROUNDS)
        return _SMCState(verdict, state.attempts + 1, state.rounds + taken, trace, is_over)

    zero = jnp.int32(0)
    blank = zeros_like_result(attempt, frame, zero)[0]._replace(following=frame)
    initial = _SMCState(blank, zero, zero, jnp.zeros(_ATTEMPTS, frame.centre.dtype), jnp.array(False))
    verdict, attempts, taken, trace, _ = jax.lax.while_loop(lambda state: ~state.is_over, advance, initial)
    is_undefined = ~jnp.isfinite(verdict.free_energy) & (taken < MOST_ROUNDS)
    status = Report.first_status(
        (is_undefined, Status.NOT_FINITE), (verdict.agree, Status.CONVERGED), (~verdict.agree, Status.UNVERIFIED)
    )
    found = {
        "free_energy_error": verdict.free_energy_error,
        "effective_draws": jnp.minimum(1 / jnp.mean(verdict.errors**2), len(verdict.x)),
        "rounds": taken,
    }
    return sampled.inference(
        joint, verdict.x, verdict.weights, verdict.free_energy, Report(status, attempts, trace), found
    )
