"""One chain of weighted tempered Gibbs sampling over supports (Zanella and Roberts 2019).

Every step flips one weight, chosen by how unlikely its present state is. That also drops a weight that the data need,
so that a look-alike can take its place. Each state then counts in inverse proportion to its total rate of flipping.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.tree import select
from sparsevl_jax.methods.gibbs.supports import GramDesign, GramRows, Support
from sparsevl_jax.methods.gibbs.tally import Tally

_EXPLORATION = 5.0  # the published method's k: the total rate at which unlikely weights are tried


class Target(NamedTuple):
    design: GramDesign
    noise_prior: jax.Array | None  # of a learned precision: its posterior's shape, and its prior's rate
    noise: jax.Array  # where the precision starts
    prior_precision: jax.Array  # (p,) where the scale is not learned
    log_odds: jax.Array  # (p,) of the prior, where the share is not learned; inf without a spike
    # One row for each prior that learns its scale, or its share, which marks its weights.
    scales: jax.Array
    shares: jax.Array
    share_priors: jax.Array  # b of each Beta(1, b)


class Chain(NamedTuple):
    members: jax.Array
    rows: GramRows
    precision: jax.Array
    slab_precisions: jax.Array


class View(NamedTuple):
    """Each weight given the rest of the support."""

    inclusion: jax.Array
    mean: jax.Array
    variance: jax.Array
    rates: jax.Array  # of flipping, up to a factor
    log_weight: jax.Array  # of this state: one over the total rate


class Block(NamedTuple):
    """What a run of steps gives."""

    tally: Tally
    draw: jax.Array  # of the weights at its start
    log_weight: jax.Array  # of that draw
    hyperparameters: jax.Array  # with it: the precision, each slab's log variance, and each share
    full: jax.Array  # the weight of the states that had no slot left
    supports: jax.Array  # some of its states, chosen by weight, with a bit for each weight
    loses_digits: jax.Array


class Chance(NamedTuple):
    """The random numbers of each block. Drawing many at once is far quicker."""

    normals: jax.Array
    uniforms: jax.Array  # above 0
    gamma: jax.Array | None

    @classmethod
    def of(cls, target: Target, key: jax.Array, blocks: int, steps: int, slots: int) -> "Chance":
        keys, dtype, prior = jax.random.split(key, 3), target.noise.dtype, target.noise_prior
        return cls(
            normals=jax.random.normal(keys[0], (blocks, 2, slots), dtype),
            uniforms=1 - jax.random.uniform(keys[1], (blocks, steps + 1 + len(target.scales), 2), dtype),
            gamma=None if prior is None else jax.random.gamma(keys[2], prior[0], (blocks,), dtype),
        )


def prior_precision_of(target: Target, slab_precisions: jax.Array) -> jax.Array:
    return jnp.where(target.scales.any(axis=0), slab_precisions @ target.scales, target.prior_precision)


def _view(target: Target, support: Support, prior_precision: jax.Array) -> View:
    """A weight with conditional N(m, v) and prior precision c has the log Bayes factor ½ ln(c v) + m² / 2v.

    Its rate of flipping is (inclusion + k / p) over the probability of its present state.
    """
    (mean, variance), inside, log_odds = support.conditionals(prior_precision), support.slot >= 0, target.log_odds
    for marks, b in zip(target.shares, target.share_priors, strict=True):  # a learned share is integrated out
        count, size = jnp.sum(marks, where=inside), marks.sum()
        odds = jnp.log(jnp.stack([count / (b + size - count), (count + 1) / (b + size - count - 1)]))
        log_odds = jnp.where(marks > 0, jnp.where(inside, odds[0], odds[1]), log_odds)
    log_odds += (jnp.log(prior_precision * variance) + mean**2 / variance) / 2
    small = jnp.exp(-jnp.abs(log_odds))
    inclusion = jnp.where(log_odds > 0, 1, small) / (1 + small)
    surprise = jnp.maximum(jnp.where(inside, -log_odds, log_odds), 0)
    movable = jnp.isfinite(target.log_odds) & (inside | (support.members < 0).any())
    most = jnp.max(surprise, where=movable, initial=0)
    rates = jnp.where(movable, (inclusion + _EXPLORATION / len(mean)) * (1 + small) * jnp.exp(surprise - most), 0)
    return View(inclusion, mean, variance, rates, -most - jnp.log(rates.sum()))


def _pick(rates: jax.Array, uniform: jax.Array) -> jax.Array:
    """In proportion to `rates`: first a row of a square, and then within it. A long cumulative sum is slow."""
    side = math.isqrt(len(rates) - 1) + 1
    square, below = jnp.pad(rates, (0, side**2 - len(rates))).reshape(side, side), np.tri(side, dtype=rates.dtype)

    def among(values: jax.Array, uniform: jax.Array) -> jax.Array:
        totals = jnp.sum(below * values, axis=1)
        return jnp.argmax((totals >= uniform * totals.max()) & (values > 0))

    row = among(square.sum(axis=1), uniform[0])
    return (side * row + among(square[row], uniform[1])).astype(jnp.int32)


def advance(target: Target, steps: int, kept: int, chain: Chain, chance: Chance) -> tuple[Chain, Block]:
    """Draw the weights, offer new hyperparameters given them, and take `steps` steps under the ones that are taken.

    `kept` of the supports are stored.
    """
    design, dtype, slots = target.design, target.noise.dtype, len(chain.members)
    normals, uniforms, gamma = chance

    def viewed(chain: Chain) -> tuple[Support, View, jax.Array]:
        prior_precision = prior_precision_of(target, chain.slab_precisions)
        support, root = Support.of(design, chain.members, chain.rows, chain.precision, prior_precision)
        return support, _view(target, support, prior_precision), root

    support, view, root = viewed(chain)
    held, inside = support.mean + root @ normals[0], support.slot >= 0
    draw, log_weight = jnp.where(inside, held[support.slot], 0), view.log_weight
    shares = (1 + jnp.sum(target.shares * inside, axis=1)) / (1 + target.share_priors + target.shares.sum(axis=1))
    hyperparameters = jnp.concatenate([chain.precision[None], -jnp.log(chain.slab_precisions), shares])

    if target.noise_prior is not None or len(target.scales):
        # Gamma(1 + k / 2) is an exponential variable and k halved squares of normal ones.
        marks = target.scales[:, chain.members] * (chain.members >= 0)
        gammas = marks @ normals[1] ** 2 / 2 - jnp.log(uniforms[steps + 1 :, 0])
        offer = chain._replace(slab_precisions=gammas / (1 + marks @ held**2 / 2))
        if target.noise_prior is not None and gamma is not None:
            misfit = jnp.sum((design.target - held @ design.columns[chain.members]) ** 2)
            offer = offer._replace(precision=gamma / (target.noise_prior[1] + misfit / 2))
        # The offer is exact for the posterior, so only the tempering decides whether it is taken.
        offered, its_view, _ = viewed(offer)
        taken = jnp.log(uniforms[steps, 0]) < log_weight - its_view.log_weight
        chain, support = select(taken, (offer, offered), (chain, support))
    prior_precision = prior_precision_of(target, chain.slab_precisions)

    loses_digits = (
        jnp.array(False) if design.is_careful else support.loses_digits(design, chain.precision, prior_precision)
    )

    def step(carry: tuple[Support, Tally, jax.Array], uniform: jax.Array) -> tuple[tuple, tuple]:
        support, tally, full = carry
        inclusion, mean, variance, rates, log_weight = _view(target, support, prior_precision)
        weight, which = jnp.exp(log_weight), _pick(rates, uniform)
        tally = tally.joined(Tally.of_state(weight, inclusion, mean, variance))
        full += weight * ((support.members >= 0).all() & (slots < len(mean)))
        following = support.flipped(design, which, chain.precision, prior_precision, mean[which], variance[which])
        return (following, tally, full), (support.members, weight)

    initial = (support, Tally.empty(draw.shape, dtype), jnp.zeros((), dtype))
    (support, tally, full), (visited, weights) = jax.lax.scan(step, initial, uniforms[:steps])
    levels = (np.arange(kept, dtype=dtype) + uniforms[steps, 1]) / kept * weights.sum()
    supports = _as_bits(visited[jnp.sum(jnp.cumsum(weights)[:-1] < levels[:, None], axis=1)], len(draw))
    chain = chain._replace(members=support.members, rows=support.rows)
    return chain, Block(tally, draw, log_weight, hyperparameters, full, supports, loses_digits)


def _as_bits(members: jax.Array, size: int) -> jax.Array:
    """As `np.packbits` gives them, for each row of `members`."""
    bits = jnp.where(members >= 0, jnp.asarray(128 >> np.arange(8), jnp.uint8)[members % 8], 0)
    empty = jnp.zeros((len(members), -(-size // 8)), jnp.uint8)
    return empty.at[np.arange(len(members))[:, None], members // 8].add(bits)
