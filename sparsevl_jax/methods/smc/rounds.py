"""The rounds of independent groups of particles, each from a Gaussian q to the posterior p along q^(1 - β) · p^β."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.tree import select
from sparsevl_jax._core.watching import is_interrupted
from sparsevl_jax.methods.joint import Joint, with_gradient
from sparsevl_jax.methods.sampled import moments
from sparsevl_jax.methods.smc.start import Frame
from sparsevl_jax.numerics.special import LOG_2PI

GROUPS, SCOUTS = 8, 2  # the scouts start as wide as the prior, to look for mass that the others miss
_IS_SCOUT = np.arange(GROUPS + SCOUTS) >= GROUPS
SWEEPS, _UNKEPT = 8, 2  # of the particles at β = 1; the first still lag behind it
MOST_ROUNDS = 3000
# The others wait so many rounds for the scouts: the most in few dimensions, where they can find a narrow mode. To wait
# for them to the end makes fits slower and no better.
_SCOUTS_ROUNDS, _SCOUTS_EFFORT = (80, 300), 4000
# The SD of the log weights that a round adds. It falls with the root of the rounds made, so that the variance of the
# evidence grows only with the log of the path's length, which is not known beforehand.
_SURPRISE = 0.3
_EARLY_ROUNDS = 14  # the time scale of that fall; without it the errors of a long path add up in the evidence
_SCOUTS_SURPRISE = 0.55  # their way is far longer; at the others' pace they would hold the fit up
_LARGEST_RISE = 0.2  # of β; a Gaussian's draws would miss a heavier tail in one leap
_ACCEPTANCE = 0.7  # of moves
_UNEVEN = 1.4  # the particles over their effective number; resampling in every round adds error to the evidence
_TRAVEL = 1.8  # the length of a trajectory, in the particles' SDs; a shorter one leaves more fits unverified
_MOST_STEPS = 14  # of the leapfrog; unbounded, one stiff direction would slow every round
_MOST_STEPS_AT_END = 30  # with no more than on the way, particles do not cross a hard shape, and it stays unverified
_MOST_STEPS_IN_SWEEP = 90  # particles that never forget would use up the rounds, and leave no second attempt
# A tail may be far stiffer than the bulk, to which the steps are tuned. Coarser ones never enter it, nor show it.
_LEAST_STEPS, _LEAST_STEPS_AT_END = 3, 16
_FORGOTTEN = 0.25  # a correlation with the last sweep; if every round were kept, more wrong fits would be verified
_STEP_SPREAD = 0.4  # steps of one size would close a trajectory on itself, and never enter a funnel's neck

_GOLDEN = 0.618034

LogDensity = Callable[[jax.Array], jax.Array]


class Group(NamedTuple):
    u: jax.Array  # the particles, in the frame's coordinates
    log_weights: jax.Array  # normalised
    beta: jax.Array
    log_evidence: jax.Array
    step_size: jax.Array  # in the particles' SDs
    acceptance: jax.Array
    height: jax.Array  # the mean of its particles' log density


class Course(NamedTuple):
    """The Gaussian from which a group has started."""

    mean: jax.Array
    sd: jax.Array

    def log_density(self, u: jax.Array) -> jax.Array:
        return -jnp.sum(((u - self.mean) / self.sd) ** 2 + LOG_2PI + 2 * jnp.log(self.sd)) / 2


class Tuning(NamedTuple):
    surprise: jax.Array
    variances: jax.Array
    longest_step: jax.Array


class ParticleRun(NamedTuple):
    groups: Group  # stacked, the scouts last
    kept: jax.Array  # by sweep and group; each sweep takes the place of the oldest
    rounds: jax.Array
    sweeps: jax.Array
    steps: jax.Array  # since the last sweep


def _advance(
    log_posterior: LogDensity, steps: jax.Array, keys: jax.Array, course: Course, tuning: Tuning, group: Group
) -> Group:
    """One round: raise β, reweigh, resample if the weights have grown uneven, and move by Hamiltonian Monte Carlo."""
    from blackjax.mcmc import hmc
    from blackjax.smc.resampling import systematic

    count = len(group.u)
    of_p, of_q = (jax.vmap(jax.value_and_grad(one))(group.u) for one in (log_posterior, course.log_density))
    log_ratio = of_p[0] - of_q[0]
    beta = _next_beta(group, log_ratio, tuning.surprise)
    logs = jnp.where(jnp.isfinite(log_ratio), group.log_weights + (beta - group.beta) * log_ratio, -jnp.inf)
    gain, weights = jax.nn.logsumexp(logs), jax.nn.softmax(logs)

    states = hmc.HMCState(group.u, *(beta * p + (1 - beta) * q for p, q in zip(of_p, of_q, strict=True)))
    resamples = (count * weights @ weights > _UNEVEN) | (beta == 1)
    chosen = jnp.where(resamples, systematic(keys[-1], weights, count), np.arange(count))
    log_weights = jnp.where(resamples, -np.log(count).item(), logs - gain)

    def tempered(u: jax.Array) -> jax.Array:
        return beta * log_posterior(u) + (1 - beta) * course.log_density(u)

    def move(key: jax.Array, index: jax.Array, step_size: jax.Array) -> Any:
        state = jax.tree.map(lambda leaf: leaf[index], states)
        return hmc.build_kernel()(key, state, tempered, step_size, tuning.variances, steps)

    levels = (np.arange(count, dtype=beta.dtype) * _GOLDEN + 997 * group.acceptance) % 1
    step_sizes = 1.4 * jnp.minimum(group.step_size, tuning.longest_step) * (levels + 1e-3) ** _STEP_SPREAD
    moved, info = jax.vmap(move)(keys[:-1], chosen, step_sizes)
    acceptance = jnp.exp(log_weights) @ jnp.nan_to_num(info.acceptance_rate)
    step_size = jnp.minimum(group.step_size * jnp.exp(acceptance - _ACCEPTANCE), 1.5)
    height = jnp.exp(log_weights) @ jnp.nan_to_num(moved.logdensity, neginf=0)
    following = Group(moved.position, log_weights, beta, group.log_evidence + gain, step_size, acceptance, height)
    lost = group._replace(beta=jnp.ones_like(beta), log_evidence=jnp.full_like(beta, -jnp.inf))
    return select(jnp.isfinite(gain), following, lost)


def _variances(groups: Group) -> jax.Array:
    """For each group, those of the others of its kind. Moves tuned to its own would bias the evidence."""
    sds = jax.vmap(moments)(jnp.exp(groups.log_weights), groups.u)[1]
    peers = (_IS_SCOUT[:, None] == _IS_SCOUT) & ~np.eye(len(sds), dtype=bool)
    return (peers / peers.sum(axis=1, keepdims=True)).astype(sds.dtype) @ sds**2 + jnp.finfo(sds.dtype).eps ** 2


def _next_beta(group: Group, log_ratio: jax.Array, surprise: jax.Array) -> jax.Array:
    """As far as leaves the new weights that even, by two searches on a grid. A group that cannot move waits."""
    alive = jnp.isfinite(log_ratio)
    log_weights = jax.nn.log_softmax(jnp.where(alive, group.log_weights, -jnp.inf))
    log_ratio = jnp.where(alive, log_ratio - jnp.max(log_ratio), 0)
    log_rise = jnp.full_like(group.beta, np.log(_LARGEST_RISE) - 15 * 3)
    for spacing in (3, 3 / 16):
        rises = jnp.exp(log_rise + spacing * np.arange(1, 16, dtype=log_rise.dtype))[:, None]
        first, second = (jax.nn.logsumexp(log_weights + k * rises * log_ratio, axis=1) for k in (1, 2))
        log_rise += spacing * jnp.sum(second - 2 * first <= surprise**2, dtype=log_rise.dtype)
    rise = jnp.minimum(jnp.exp(log_rise), _LARGEST_RISE) * (group.acceptance > _ACCEPTANCE / 3)
    return jnp.minimum(group.beta + rise, 1)


def _correlation(before: jax.Array, now: jax.Array) -> jax.Array:
    """The highest, of any coordinate or of its square. The latter shows particles that linger in a tail."""
    pair = jax.nn.standardize((jnp.stack([before, now]) - now[0, 0]).reshape(2, -1, now.shape[-1]), axis=1)
    both = jnp.concatenate([pair, jax.nn.standardize(pair**2, axis=1)], axis=2)
    return jnp.max(jnp.mean(both[0] * both[1], axis=0))


def run(count: int, joint: Joint, frame: Frame, seed: jax.Array, attempt: jax.Array) -> ParticleRun:
    """With `count` particles in each group. Each further attempt takes smaller rises and moves further."""
    size, dtype, log_density = len(frame.centre), frame.centre.dtype, with_gradient(joint.log_density, joint.problem)
    courses = Course(jnp.where(_IS_SCOUT[:, None], frame.wide_mean, 0), jnp.where(_IS_SCOUT[:, None], frame.wide_sd, 1))
    advance = partial(_advance, lambda u: log_density(frame.placed(u)) + frame.log_det)
    care, patience = 1 + attempt.astype(dtype), int(np.clip(_SCOUTS_EFFORT // size, *_SCOUTS_ROUNDS))

    def key_of(number: Any) -> jax.Array:
        """Made directly, as each call of the generator adds to the time of compiling."""
        words = jnp.stack([seed, (attempt * (MOST_ROUNDS + 1) + number).astype(seed.dtype)])
        return jax.random.wrap_key_data(words, impl="threefry2x32")

    def have_arrived(state: ParticleRun) -> jax.Array:
        return jnp.all((state.groups.beta == 1) | (_IS_SCOUT & (state.rounds >= patience)))

    def one_round(state: ParticleRun) -> ParticleRun:
        at_end, typical = have_arrived(state), jnp.exp(jnp.mean(jnp.log(state.groups.step_size[:GROUPS])))
        least = jnp.where(at_end, _LEAST_STEPS_AT_END, _LEAST_STEPS)
        most = care * jnp.where(at_end, _MOST_STEPS_AT_END, _MOST_STEPS)
        steps = jnp.clip(jnp.ceil(care * _TRAVEL / typical), least, most).astype(jnp.int32)
        longest_step = jnp.full_like(state.groups.step_size, 1.2 * care * _TRAVEL / least)
        surprise = _SURPRISE * jax.lax.rsqrt(care * (1 + state.rounds.astype(dtype) / _EARLY_ROUNDS))
        tuning = Tuning(jnp.where(_IS_SCOUT, _SCOUTS_SURPRISE, surprise), _variances(state.groups), longest_step)
        keys = jax.random.split(key_of(state.rounds + 1), (len(_IS_SCOUT), count + 1))
        groups = jax.vmap(partial(advance, steps))(keys, courses, tuning, state.groups)

        # A sweep is kept once the particles have forgotten the last, or have long tried to.
        steps, last = (state.steps + steps) * at_end, state.kept[(state.sweeps - 1) % SWEEPS]
        has_forgotten = _correlation(last[:GROUPS], groups.u[:GROUPS]) < _FORGOTTEN
        keeps = at_end & (has_forgotten | (steps >= care * _MOST_STEPS_IN_SWEEP))
        kept = state.kept.at[state.sweeps % SWEEPS].set(groups.u)
        rounds = jnp.where(is_interrupted(joint.problem.watch, groups.beta[0]), MOST_ROUNDS, state.rounds + 1)
        return ParticleRun(groups, kept, rounds, state.sweeps + keeps, steps * ~keeps)

    def goes_on(state: ParticleRun) -> jax.Array:
        return (state.sweeps < SWEEPS + _UNKEPT) & (state.rounds < MOST_ROUNDS)

    standard = jax.random.normal(key_of(0), (len(_IS_SCOUT), count, size), dtype)
    u, zero = courses.mean[:, None] + courses.sd[:, None] * standard, jnp.zeros(len(_IS_SCOUT), dtype)
    even = jnp.full(u.shape[:2], -np.log(count), dtype)
    groups = Group(
        u, even, beta=zero, log_evidence=zero, step_size=zero + size**-0.25, acceptance=zero + 1, height=zero
    )
    first = ParticleRun(groups, jnp.broadcast_to(u, (SWEEPS, *u.shape)), *jnp.zeros(3, jnp.int32))
    return jax.lax.while_loop(goes_on, one_round, first)
