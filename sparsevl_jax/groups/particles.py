"""The posterior of the models' frequencies itself, by tempered particles. The arguments are as in `frequencies`."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.execution import on_xla
from sparsevl_jax._core.tree import select, take
from sparsevl_jax.groups.frequencies import Answer
from sparsevl_jax.numerics.special import safe_sqrt

_PARTICLES = 512
_FIRST_ROUNDS, _LAST_ROUNDS = 8, 36  # at the prior, and at the posterior
_TRADES = 10  # in a round
_COOLING = 0.25  # the SD of the log weights that one change of temperature gives
_STEP_SIZE = 0.6  # the curvature is about 1 at most, in the coordinates of `_FrequencyPosterior._counts`


class _FrequencyPosterior(NamedTuple):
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


class _RandomNumbers(NamedTuple):
    """For each round. They are fixed, so that the answer is a function of the free energies alone."""

    keys: Any  # the words of one for each particle
    step_sizes: Any
    swaps: Any  # orders of the models, each with one pair exchanged
    trade_levels: Any  # uniform, for each swap and particle
    offset: Any  # uniform, for resampling


@functools.cache
def _random_numbers(models: int) -> _RandomNumbers:
    generator, rounds = np.random.default_rng(0), 2 * _LAST_ROUNDS
    pairs = generator.permutation(list(itertools.combinations(range(models), 2)))
    swaps = np.tile(np.arange(models, dtype=np.int32), (rounds * _TRADES, 1))
    for swap, pair in zip(swaps, itertools.cycle(pairs)):
        swap[pair] = pair[::-1]
    return _RandomNumbers(
        keys=generator.integers(2**32, size=(rounds, _PARTICLES, 2), dtype=np.uint32),
        step_sizes=_STEP_SIZE * (0.6 + 0.6 * generator.random((rounds, _PARTICLES), np.float32)),
        swaps=swaps.reshape(rounds, _TRADES, -1),
        trade_levels=generator.random((rounds, _TRADES, _PARTICLES), np.float32),
        offset=generator.random(rounds, np.float32),
    )


def _moved(target: _FrequencyPosterior, u: jax.Array, temperature: jax.Array, random: _RandomNumbers) -> jax.Array:
    """By BlackJAX's Hamiltonian Monte Carlo, on paths as long as the particles are spread; and then by `_traded`.

    The paths follow the ridges between look-alike models.
    """
    from blackjax.mcmc import hmc

    def log_density(particle: jax.Array) -> jax.Array:
        return target.log_density(particle[:, None], temperature).sum()

    def move(words: jax.Array, particle: jax.Array, step_size: jax.Array) -> Any:
        key, masses = jax.random.wrap_key_data(words, impl="threefry2x32"), jnp.ones_like(particle)
        state, _ = hmc.build_kernel()(key, hmc.init(particle, log_density), log_density, step_size, masses, steps)
        return state

    steps = jnp.ceil(jnp.max(jnp.std(u, axis=1)) / _STEP_SIZE).astype(jnp.int32)
    moved = jax.vmap(move)(random.keys, u.T, random.step_sizes)
    return _traded(target, jnp.abs(moved.position.T), moved.logdensity, temperature, random)


def _traded(
    target: _FrequencyPosterior, u: jax.Array, log_density: jax.Array, temperature: jax.Array, random: _RandomNumbers
) -> jax.Array:
    """Metropolis moves in which two models trade places. They change the leader where the data say little."""

    def trade(present: tuple[jax.Array, jax.Array], one: tuple[jax.Array, jax.Array]) -> tuple[tuple, None]:
        (u, log_density), (swap, level) = present, one
        offered = target.log_density(u[swap], temperature)
        return select(jnp.log(level) < offered - log_density, (u[swap], offered), present), None

    (u, _), _ = jax.lax.scan(trade, (u, log_density), (random.swaps, random.trade_levels))
    return u


class _Cloud(NamedTuple):
    u: jax.Array
    temperature: jax.Array
    evidence: jax.Array
    rounds: jax.Array
    arrived: jax.Array  # how many of those were at the posterior
    history: jax.Array  # u in each of these


def _tempered(target: _FrequencyPosterior, last_rounds: jax.Array) -> _Cloud:
    """Particles go from the prior to the posterior along prior · likelihood^temperature, and stay for some rounds.

    Each rise of the temperature weighs them, and the mean weight is the evidence's factor (Del Moral et al. 2006).
    """
    numbers = jax.tree.map(jnp.asarray, _random_numbers(len(target.prior)))

    def one_round(cloud: _Cloud) -> _Cloud:
        random, left = take(numbers, cloud.rounds % len(numbers.offset)), 1 - cloud.temperature
        u = _moved(target, cloud.u, cloud.temperature, random)
        log_likelihood = target.log_likelihood(u)
        rise = jnp.fmin(_COOLING / jnp.std(log_likelihood), left) * (cloud.rounds >= _FIRST_ROUNDS)
        return _Cloud(
            u=u[:, _resampled(jax.nn.softmax(rise * log_likelihood), random.offset)],
            temperature=jnp.where(rise < left, cloud.temperature + rise, 1),
            evidence=cloud.evidence + jax.nn.logsumexp(rise * log_likelihood) - np.log(_PARTICLES).item(),
            rounds=cloud.rounds + 1,
            arrived=cloud.arrived + (left <= 0),
            history=jax.lax.dynamic_update_index_in_dim(cloud.history, u, cloud.arrived, 0),
        )

    first, zero = _near_the_prior(target), jnp.float32(0)
    initial = _Cloud(first, zero, zero, jnp.int32(0), jnp.int32(0), jnp.tile(first, (_LAST_ROUNDS, 1, 1)))
    return jax.lax.while_loop(lambda cloud: cloud.arrived < last_rounds, one_round, initial)


_tempered_on_xla = on_xla(_tempered, "chains")


def _resampled(weights: jax.Array, offset: jax.Array) -> jax.Array:
    """Systematic resampling: the particles under evenly spaced levels of the cumulative weight."""
    below = jnp.cumsum(weights) * _PARTICLES
    copies = jnp.zeros(_PARTICLES, jnp.int32).at[(below + offset).astype(jnp.int32)].add(1, mode="drop")
    return jnp.minimum(jnp.cumsum(copies), _PARTICLES - 1)


def _near_the_prior(target: _FrequencyPosterior) -> jax.Array:
    """Log-normal counts, of which a few models hold most."""
    normals = np.random.default_rng(1).standard_normal((len(target.prior), _PARTICLES), np.float32)
    variance = jnp.minimum(jnp.where(target.prior < 1, 0.3, 1) / target.prior, 2)
    counts = jnp.exp(normals * variance**0.5) * jnp.maximum(target.prior, 0.5)
    return 2 * jnp.sqrt(target.size * counts / (target.tied @ counts)) + 2 * (target.prior < 1)


def sampled(
    energies: jax.Array, kept: jax.Array, prior: jax.Array, tied: jax.Array, units: jax.Array, rivals: jax.Array
) -> tuple[Answer, jax.Array]:
    """Also the log evidence."""
    dtype, given = prior.dtype, (energies, kept, prior, tied, units, rivals)
    # The error of sampling is far above float32's rounding.
    energies, kept, prior, tied, units, rivals = (x.astype(jnp.float32) for x in given)
    target = _FrequencyPosterior(jnp.exp(energies), kept, prior[:, None], tied)
    rounds = jnp.where(tied.all(), _LAST_ROUNDS, 1)  # where frequencies are held, only the evidence is of use
    cloud = _tempered_on_xla(jax.lax.stop_gradient(target), rounds)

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
    (total, *sums), _ = jax.lax.scan(tally, nothing, (cloud.history, jnp.arange(_LAST_ROUNDS) < rounds))
    mean, square, exceedance, attribution = (one / total for one in sums)
    answer = Answer(mean, safe_sqrt(square - mean**2), exceedance, (attribution @ units).T)
    return jax.tree.map(lambda x: x.astype(dtype), (answer, cloud.evidence + jnp.log(total / (rounds * _PARTICLES))))
