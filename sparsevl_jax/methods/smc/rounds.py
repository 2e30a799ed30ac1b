"""The rounds of independent groups of particles, each from a Gaussian q to the posterior p along q^(1 - β) · p^β."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.tree import select
from sparsevl_jax.methods.joint import Joint
from sparsevl_jax.methods.sampled import moments
from sparsevl_jax.methods.smc.start import Frame
from sparsevl_jax.numerics.special import LOG_2PI

GROUPS, SCOUTS = 8, 2  # the scouts start as wide as the prior, to look for mass that the others miss
_IS_SCOUT = np.arange(GROUPS + SCOUTS) >= GROUPS
SWEEPS = 8  # the last rounds, whose particles are kept
MOST_ROUNDS = 2000
_SCOUTS_ROUNDS = 80  # after which the others no longer wait for them
_SURPRISE, _SCOUTS_SURPRISE = 0.25, 0.55  # the SD of the log weights that a round adds
_P, _J = 0.25, 0.4
_LARGEST_RISE = 0.2  # of β; a Gaussian's draws would miss a heavier tail in one leap
_ACCEPTANCE = 0.7
_TRAVEL, _MOST_STEPS = 1.8, 40  # of a trajectory: its length in the particles' SDs, and its leapfrog steps

LogDensity = Callable[[jax.Array], jax.Array]


class Group(NamedTuple):
    u: jax.Array  # the particles, in the frame's coordinates
    log_weights: jax.Array  # normalised
    beta: jax.Array
    log_evidence: jax.Array
    step_size: jax.Array  # in the particles' SDs
    acceptance: jax.Array


class Course(NamedTuple):
    """What stays the same for a group."""

    mean: jax.Array
    sd: jax.Array
    surprise: jax.Array

    def log_density(self, u: jax.Array) -> jax.Array:
        return -jnp.sum(((u - self.mean) / self.sd) ** 2 + LOG_2PI + 2 * jnp.log(self.sd)) / 2


class Run(NamedTuple):
    groups: Group  # stacked, the scouts last
    kept: jax.Array  # by sweep and group
    rounds: jax.Array
    at_end: jax.Array  # how many rounds the groups that are waited for have spent at β = 1


def _advance(
    log_posterior: LogDensity, steps: jax.Array, keys: jax.Array, course: Course, variances: jax.Array, group: Group
) -> Group:
    """One round: raise β, reweigh, resample if the weights have grown uneven, and move by Hamiltonian Monte Carlo."""
    from blackjax.mcmc import hmc
    from blackjax.smc.resampling import systematic

    count = len(group.u)
    of_p, of_q = (jax.vmap(jax.value_and_grad(one))(group.u) for one in (log_posterior, course.log_density))
    log_ratio = of_p[0] - of_q[0]
    beta = _next_beta(group, log_ratio, course.surprise * (steps.astype(log_ratio.dtype) / 10) ** _P)
    logs = jnp.where(jnp.isfinite(log_ratio), group.log_weights + (beta - group.beta) * log_ratio, -jnp.inf)
    gain, weights = jax.nn.logsumexp(logs), jax.nn.softmax(logs)

    states = hmc.HMCState(group.u, *(beta * p + (1 - beta) * q for p, q in zip(of_p, of_q, strict=True)))
    resamples = (count * weights @ weights > 1.4) | (beta == 1)
    chosen = jnp.where(resamples, systematic(keys[-1], weights, count), np.arange(count))
    log_weights = jnp.where(resamples, -np.log(count).item(), logs - gain)

    def tempered(u: jax.Array) -> jax.Array:
        return beta * log_posterior(u) + (1 - beta) * course.log_density(u)

    def move(key: jax.Array, index: jax.Array, step_size: jax.Array) -> Any:
        state = jax.tree.map(lambda leaf: leaf[index], states)
        return hmc.build_kernel()(key, state, tempered, step_size, variances, steps)

    # Steps of many sizes keep a trajectory from closing on itself, and let some particles into a funnel's neck.
    step_sizes = (
        group.step_size
        * 1.4
        * ((np.arange(count, dtype=beta.dtype) * 0.618034 + 997 * group.acceptance) % 1 + 1e-3) ** _J
    )
    moved, info = jax.vmap(move)(keys[:-1], chosen, step_sizes)
    acceptance = jnp.exp(log_weights) @ jnp.nan_to_num(info.acceptance_rate)
    step_size = jnp.minimum(group.step_size * jnp.exp(acceptance - _ACCEPTANCE), 1.5)
    following = Group(moved.position, log_weights, beta, group.log_evidence + gain, step_size, acceptance)
    lost = group._replace(beta=jnp.ones_like(beta), log_evidence=jnp.full_like(beta, -jnp.inf))
    return select(jnp.isfinite(gain), following, lost)


def _variances(groups: Group) -> jax.Array:
    """For each group, those of the others of its kind. Moves tuned to its own would bias the evidence by 0.7 nats."""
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


def _with_gradient(joint: Joint) -> LogDensity:
    """BlackJAX differentiates in reverse mode, which a `while_loop` in g does not allow."""
    if joint.problem.model.allows_reverse:
        return joint.log_density
    return jax.custom_gradient(
        lambda x: (joint.log_density(x), partial(jnp.multiply, jax.jacfwd(joint.log_density)(x)))
    )


def run(count: int, joint: Joint, frame: Frame, seed: jax.Array, attempt: jax.Array) -> Run:
    """With `count` particles in each group. Each further attempt takes smaller rises and longer trajectories."""
    size, dtype, log_density = len(frame.centre), frame.centre.dtype, _with_gradient(joint)
    is_scout, care = _IS_SCOUT, 1 + attempt.astype(dtype)
    courses = Course(
        mean=jnp.where(is_scout[:, None], frame.wide_mean, 0),
        sd=jnp.where(is_scout[:, None], frame.wide_sd, 1),
        surprise=jnp.where(is_scout, _SCOUTS_SURPRISE, _SURPRISE / care**0.5),
    )
    words = jnp.stack([seed, (attempt * 4096).astype(seed.dtype)])
    advance = partial(_advance, lambda u: log_density(frame.placed(u)) + frame.log_det)

    def one_round(state: Run) -> Run:
        typical = jnp.exp(jnp.mean(jnp.log(state.groups.step_size[:GROUPS])))
        steps = jnp.clip(jnp.ceil(care * _TRAVEL / typical), 3, care * _MOST_STEPS).astype(jnp.int32)
        keys = jax.random.split(
            jax.random.wrap_key_data(words + state.rounds.astype(words.dtype) + 1, impl="threefry2x32"),
            (len(is_scout), count + 1),
        )
        groups = jax.vmap(partial(advance, steps))(keys, courses, _variances(state.groups), state.groups)
        has_arrived = jnp.all((groups.beta == 1) | (is_scout & (state.rounds >= _SCOUTS_ROUNDS)))
        rounds = jnp.where(joint.problem.is_called_off(groups.beta[0]), MOST_ROUNDS, state.rounds + 1)
        return Run(groups, state.kept.at[state.rounds % SWEEPS].set(groups.u), rounds, state.at_end + has_arrived)

    standard = jax.random.normal(
        jax.random.wrap_key_data(words, impl="threefry2x32"), (len(is_scout), count, size), dtype
    )
    u, zero = courses.mean[:, None] + courses.sd[:, None] * standard, jnp.zeros(len(is_scout), dtype)
    groups = Group(
        u, zero[:, None] - jnp.log(zero[0] + np.full(count, count)), zero, zero, zero + size**-0.25, zero + 1
    )
    first = Run(groups, jnp.zeros((SWEEPS, *u.shape), dtype), jnp.int32(0), jnp.int32(0))
    return jax.lax.while_loop(lambda state: (state.at_end <= SWEEPS) & (state.rounds < MOST_ROUNDS), one_round, first)
