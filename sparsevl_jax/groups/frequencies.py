"""The posterior of the models' frequencies: a variational Dirichlet, or the posterior itself by tempered particles.

`energies` has a row for each subject, whose largest is 0; a subject who is not `kept` has only zeros. `prior` holds the
Dirichlet's counts. `tied` says which models are in one group, whose total frequency is held at its prior mean: all in
one, to hold nothing. `units` has a column for each model or family to report, which marks its members, and `rivals`
says which of those compete.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln

from sparsevl_jax._core.context import own_settings
from sparsevl_jax._core.tree import select, take
from sparsevl_jax.numerics import blocks
from sparsevl_jax.numerics.special import log_gamma_excess, safe_sqrt

_MAX_ITERATIONS, _NODES = 100_000, 400
_PARTICLES = 512
_FIRST_ROUNDS, _LAST_ROUNDS = 8, 36  # at the prior, and at the posterior
_TRADES = 10  # in a round
_COOLING = 0.25  # the SD of the log weights that one change of temperature gives
_LEAP = 0.6  # the curvature is about 1 at most, in the coordinates of `_Target._counts`


class Answer(NamedTuple):
    """For each of the `units`."""

    frequency: jax.Array
    frequency_sd: jax.Array
    exceedance: jax.Array
    attribution: jax.Array  # of each subject


def _log_frequency(counts: jax.Array, prior: jax.Array, tied: jax.Array) -> jax.Array:
    return digamma(counts) - digamma(tied @ counts) + jnp.log(tied @ prior / prior.sum())


def _updated(counts: jax.Array, energies: jax.Array, kept: jax.Array, prior: jax.Array, tied: jax.Array) -> jax.Array:
    return prior + kept @ jax.nn.softmax(energies + _log_frequency(counts, prior, tied))


@jax.custom_jvp
def _settled(energies: jax.Array, kept: jax.Array, prior: jax.Array, tied: jax.Array) -> jax.Array:
    """The fixed point of `_updated`."""

    def update(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        counts = _updated(state[0], energies, kept, prior, tied)
        return counts, jnp.max(jnp.abs(counts - state[0])), state[2] + 1

    tolerance = len(kept) * max(1e-12, 4 * float(jnp.finfo(prior.dtype).eps))
    initial: tuple[jax.Array, ...] = (prior, jnp.array(jnp.inf, prior.dtype), jnp.int32(0))
    return jax.lax.while_loop(lambda s: (s[1] > tolerance) & (s[2] < _MAX_ITERATIONS), update, initial)[0]


@_settled.defjvp
def _settled_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    with own_settings():
        counts = _settled(*primals)
        response = jax.jacfwd(lambda counts: counts - _updated(counts, *primals))(counts)
        push = jax.jvp(functools.partial(_updated, counts), primals, tangents)[1]
        return counts, blocks.invert(response.T @ response)[0] @ (push @ response)


def variational_counts(
    energies: jax.Array, kept: jax.Array, prior: jax.Array, tied: jax.Array
) -> tuple[jax.Array, ...]:
    """The posterior counts, each subject's attribution, and the free energy."""
    counts = _settled(energies, kept.astype(prior.dtype), prior, tied)

    def log_beta(x: jax.Array) -> jax.Array:
        return jnp.sum(gammaln(x) - gammaln(tied @ x) / tied.sum(axis=1))

    divergence = log_beta(prior) - log_beta(counts) + (counts - prior) @ (digamma(counts) - digamma(tied @ counts))
    joint = energies + _log_frequency(counts, prior, tied)
    return counts, jax.nn.softmax(joint), jnp.sum(jax.nn.logsumexp(joint, axis=1), where=kept) - divergence


def of_dirichlet(counts: jax.Array, attribution: jax.Array, units: jax.Array, rivals: jax.Array) -> Answer:
    own, total = counts @ units, counts.sum()
    frequency = own / total
    sd = jnp.sqrt(frequency * (1 - frequency) / (total + 1))
    return Answer(frequency, sd, _exceedance(own, rivals), (attribution @ units).T)


def _exceedance(counts: jax.Array, rivals: jax.Array) -> jax.Array:
    """The probability that each Gamma variable is the largest of its rivals, by quadrature over the log of that."""
    most = jnp.max(rivals * counts, axis=1)
    low = jnp.maximum(jnp.log(most) - 7 / jnp.sqrt(most) - 20 / most, -15)
    high = jnp.log(most + 8 * jnp.sqrt(most) + 25)
    level = low + (high - low) * np.linspace(0, 1, _NODES, dtype=counts.dtype)[:, None]
    gap = level - jnp.log(counts)
    log_density = -log_gamma_excess(counts) - counts * (jnp.expm1(gap) - gap)
    below = jax.lax.igamma(*jnp.broadcast_arrays(counts, jnp.exp(level)))
    log_below = jnp.log(jnp.maximum(below, jnp.finfo(counts.dtype).tiny))
    shares = jnp.sum(jnp.exp(log_density + log_below @ rivals - log_below), axis=0)
    return shares / (rivals @ shares)


class _Target(NamedTuple):
    """Frequencies are shares of positive counts, whose total in each group is a Gamma variable near `size`."""

    likelihoods: jax.Array  # (subjects, models)
    kept: jax.Array
    prior: jax.Array  # (models, 1), as particles lie along the last axis
    tied: jax.Array

    @property
    def size(self) -> jax.Array:
        return len(self.likelihoods) + 3 + self.prior.sum()

    @property
    def pole(self) -> jax.Array:
        """The prior's counts, as far as they make its density infinite at zero."""
        return jnp.minimum(self.prior, 1)

    def _counts(self, u: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """u² / 4 far from zero, where a count's variance is then even; near it, a power that flattens the prior's pole.

        Also the log of each count, and the `nearness` of u to zero, between 0 and 1.
        """
        nearness = 16 / (u**2 + 16)
        log_nearness = jnp.log(nearness / 4)
        logs = (jnp.log(u**2 / 4) + log_nearness) * (0.5 / self.pole) - log_nearness
        return jnp.exp(logs) + 1e-20, logs, nearness

    def frequencies(self, u: jax.Array) -> jax.Array:
        counts = self._counts(u)[0]
        return counts / (self.tied @ counts) * (self.tied @ self.prior / self.prior.sum())

    def log_likelihood(self, u: jax.Array) -> jax.Array:
        return self.kept @ jnp.log(self.likelihoods @ self.frequencies(u))

    def log_density(self, u: jax.Array, temperature: jax.Array) -> jax.Array:
        counts, logs, nearness = self._counts(u)
        totals, members = self.tied @ counts, self.tied.sum(axis=1, keepdims=True)
        log_slope = jnp.log((nearness / self.pole + 2 * (1 - nearness)) / jnp.abs(u))
        of_totals = (self.size / members - self.prior) * jnp.log(totals) - counts
        return jnp.sum(self.prior * logs + log_slope + of_totals, axis=0) + temperature * self.log_likelihood(u)

    def moved(
        self, u: jax.Array, temperature: jax.Array, normal: jax.Array, uniform: jax.Array, swaps: jax.Array
    ) -> jax.Array:
        """Along Hamiltonian paths as long as the particles are spread; then pairs of models may trade places.

        The paths follow the ridges between look-alike models. The trades change the leader where the data say little.
        """
        force = jax.grad(lambda u: self.log_density(u, temperature).sum())
        leap = _LEAP * (0.6 + 0.6 * uniform[0])

        def step(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            middle = carry[0] + leap / 2 * carry[1]
            velocity = carry[1] + leap * force(middle)
            return middle + leap / 2 * velocity, velocity

        steps = jnp.ceil(jnp.max(jnp.std(u, axis=1)) / _LEAP).astype(jnp.int32)
        end, velocity = jax.lax.fori_loop(0, steps, step, (u, normal))
        here, there = jnp.split(self.log_density(jnp.hstack([u, end]), temperature), 2)
        taken = jnp.log(uniform[1]) < there - here + jnp.sum(normal**2 - velocity**2, axis=0) / 2

        def exchange(carry: tuple[jax.Array, jax.Array], chance: tuple[jax.Array, jax.Array]) -> tuple[tuple, None]:
            offer = carry[0][chance[0]]
            height = self.log_density(offer, temperature)
            return select(jnp.log(chance[1]) < height - carry[1], (offer, height), carry), None

        return jax.lax.scan(exchange, select(taken, (jnp.abs(end), there), (u, here)), (swaps, uniform[2:]))[0][0]


@functools.cache
def _chance(models: int) -> tuple[np.ndarray, ...]:
    """Fixed random numbers for each round. JAX's own would have to be compiled first."""
    generator, rounds = np.random.default_rng(0), 2 * _LAST_ROUNDS
    normals = generator.standard_normal((rounds, models, _PARTICLES), np.float32)
    pairs = generator.permutation(list(itertools.combinations(range(models), 2)))
    swaps = np.tile(np.arange(models, dtype=np.int32), (rounds * _TRADES, 1))
    for swap, pair in zip(swaps, itertools.cycle(pairs)):
        swap[pair] = pair[::-1]
    return normals, generator.random((rounds, 2 + _TRADES, _PARTICLES), np.float32), swaps.reshape(rounds, _TRADES, -1)


class _Cloud(NamedTuple):
    u: jax.Array
    temperature: jax.Array
    evidence: jax.Array
    rounds: jax.Array
    arrived: jax.Array  # how many of those were at the posterior
    history: jax.Array  # u in each of these


def _tempered(target: _Target, last_rounds: jax.Array) -> _Cloud:
    """Particles go from the prior to the posterior, and stay there for some rounds."""
    chance = [*map(jnp.asarray, _chance(len(target.prior)))]

    def one_round(cloud: _Cloud) -> _Cloud:
        normal, uniform, swaps = take(chance, cloud.rounds % len(chance[0]))
        u, left = target.moved(cloud.u, cloud.temperature, normal, uniform, swaps), 1 - cloud.temperature
        log_likelihood = target.log_likelihood(u)
        change = jnp.fmin(_COOLING / jnp.std(log_likelihood), left) * (cloud.rounds >= _FIRST_ROUNDS)
        below = jnp.cumsum(jax.nn.softmax(change * log_likelihood)) * _PARTICLES
        copies = jnp.zeros(_PARTICLES, jnp.int32).at[(below + uniform[0, 0]).astype(jnp.int32)].add(1, mode="drop")
        return _Cloud(
            u=u[:, jnp.minimum(jnp.cumsum(copies), _PARTICLES - 1)],
            temperature=jnp.where(change < left, cloud.temperature + change, 1),
            evidence=cloud.evidence + jax.nn.logsumexp(change * log_likelihood) - np.log(_PARTICLES).item(),
            rounds=cloud.rounds + 1,
            arrived=cloud.arrived + (left <= 0),
            history=jax.lax.dynamic_update_index_in_dim(cloud.history, u, cloud.arrived, 0),
        )

    # Near a draw from the prior: a few models hold most of the count.
    spread = jnp.exp(chance[0][-1] * jnp.minimum(jnp.where(target.prior < 1, 0.3, 1) / target.prior, 2) ** 0.5)
    spread *= jnp.maximum(target.prior, 0.5)
    first, zero = 2 * jnp.sqrt(target.size * spread / (target.tied @ spread)) + 2 * (target.prior < 1), jnp.float32(0)
    initial = _Cloud(first, zero, zero, jnp.int32(0), jnp.int32(0), jnp.tile(first, (_LAST_ROUNDS, 1, 1)))
    return jax.lax.while_loop(lambda cloud: cloud.arrived < last_rounds, one_round, initial)


def sampled(
    energies: jax.Array, kept: jax.Array, prior: jax.Array, tied: jax.Array, units: jax.Array, rivals: jax.Array
) -> tuple[Answer, jax.Array]:
    """Also the log evidence."""
    dtype, given = prior.dtype, (energies, kept, prior, tied, units, rivals)
    # The error of sampling is far above float32's rounding.
    energies, kept, prior, tied, units, rivals = (x.astype(jnp.float32) for x in given)
    target = _Target(jnp.exp(energies), kept, prior[:, None], tied)
    rounds = jnp.where(tied.all(), _LAST_ROUNDS, 1)  # where frequencies are held, only the evidence is of use
    cloud = _tempered(jax.lax.stop_gradient(target), rounds)

    def tally(totals: tuple[jax.Array, ...], one: tuple[jax.Array, jax.Array]) -> tuple[tuple[jax.Array, ...], None]:
        u, counts = one
        # Each weight is 1, and has the derivative of its particle's probability.
        log_likelihood, frequencies = target.log_likelihood(u), target.frequencies(u)
        weights, own = counts * jnp.exp(log_likelihood - jax.lax.stop_gradient(log_likelihood)), units.T @ frequencies
        leads = own >= jnp.max(rivals[..., None] * own, axis=1)
        attribution = target.likelihoods * ((weights / (target.likelihoods @ frequencies)) @ frequencies.T)
        sums = weights.sum(), own @ weights, own**2 @ weights, leads.astype(u.dtype) @ weights, attribution
        return jax.tree.map(jnp.add, totals, sums), None

    nothing = (jnp.float32(0), *[jnp.zeros_like(units[0])] * 3, jnp.zeros_like(energies))
    total, *sums = jax.lax.scan(tally, nothing, (cloud.history, jnp.arange(_LAST_ROUNDS) < rounds))[0]
    mean, square, exceedance, attribution = (one / total for one in sums)
    answer = Answer(mean, safe_sqrt(square - mean**2), exceedance, (attribution @ units).T)
    return jax.tree.map(lambda x: x.astype(dtype), (answer, cloud.evidence + jnp.log(total / (rounds * _PARTICLES))))
