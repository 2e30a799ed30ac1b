"""Running four chains until they agree."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.tree import zeros_like_result
from sparsevl_jax._core.watching import Watch, is_interrupted
from sparsevl_jax.methods.gibbs import chain as chains
from sparsevl_jax.methods.gibbs.chain import Chain, Target
from sparsevl_jax.methods.gibbs.supports import GramRows
from sparsevl_jax.methods.gibbs.tally import Tally
from sparsevl_jax.methods.options import Gibbs
from sparsevl_jax.posterior.draws import CHAINS

_NEGLIGIBLE = 0.003  # a share of the posterior that has no slot left; more would cut a dense truth short
_MOST_ROUNDS = 8  # after one, chains on look-alike columns still disagree
_SUPPORTS = 1024  # that a chain keeps for credible sets, which its few draws of the weights could not resolve
_HEARTBEAT = 3e7  # products between two looks at whether the fit is still wanted
_AGREEMENT = 0.05  # the largest standard error of an inclusion probability, judged from the chains' spread


class ChainRun(NamedTuple):
    tally: Tally  # by chain
    draws: jax.Array
    weights: jax.Array
    drawn_hyperparameters: jax.Array
    hyperparameters: jax.Array  # summed
    full: jax.Array
    rounds: jax.Array
    supports: jax.Array  # by chain and block
    support_weights: jax.Array
    loses_digits: jax.Array  # and has stopped, since only a careful design can go on

    @property
    def is_full(self) -> jax.Array:
        return self.full > _NEGLIGIBLE * self.tally.weight.sum()

    @property
    def agrees(self) -> jax.Array:
        return jnp.max(jnp.std(self.tally.inclusion, axis=0, ddof=1)) <= _AGREEMENT * CHAINS**0.5


def schedule(method: Gibbs, size: int) -> tuple[int, int]:
    """The blocks of a chain in one round, and the steps of each. Few weights are cheap, and get more.

    Each step adds a weight or drops one, so after an even number all the draws would have supports of one parity.
    """
    draws = method.draws or int(np.clip(3e7 / size**1.5, 6_000, 400_000))
    blocks = int(np.clip(draws // (15 * CHAINS), 1, 1000))
    return blocks, max(2, draws // (blocks * CHAINS)) | 1


def sample(method: Gibbs, watch: Watch | None, target: Target, slots: int, is_last_try: bool) -> ChainRun:
    """Unless this is the last try, it ends as soon as the chains are short of slots for most of a block."""
    size, (blocks, steps) = len(target.log_odds), schedule(method, len(target.log_odds))
    start_key, key = jax.random.split(jax.random.key(method.seed))

    kept, period = min(-(-steps // 2), -(-_SUPPORTS // blocks)), -int(-_HEARTBEAT // (CHAINS * steps * slots * size))
    advance = jax.jit(jax.vmap(partial(chains.advance, target, steps, kept)))

    def run(state: Chain, keys: jax.Array) -> tuple[Chain, chains.Block]:
        def block(carry: tuple[Chain, Any], given: tuple[jax.Array, chains.Chance]) -> tuple[tuple, chains.Block]:
            (state, stopped), (number, chance) = carry, given
            stopped = when(~stopped & (number % period == 0), lambda: is_interrupted(watch, number), stopped)
            state, new = when(~stopped, lambda: advance(state, chance), zeros_like_result(advance, state, chance))
            is_short = (new.full.sum() > new.tally.weight.sum() / 2) & (not is_last_try)
            stopped |= is_short | new.loses_digits.any()
            return (state, stopped), new._replace(full=jnp.where(is_short, jnp.inf, new.full))

        chance = jax.vmap(lambda key: chains.Chance.of(target, key, blocks, steps, slots), out_axes=1)(keys)
        (state, _), new = jax.lax.scan(block, (state, jnp.array(False)), (jnp.arange(blocks), chance))
        return state, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), new)

    def first(key: jax.Array) -> Chain:
        """Every weight without a spike, and three others by chance."""
        chance = jnp.where(jnp.isinf(target.log_odds), target.log_odds, jax.random.uniform(key, (size,)))
        best, members = jax.lax.top_k(chance.astype(jnp.float32), slots)
        kept = (jnp.arange(slots) < jnp.sum(best == jnp.inf) + 3) & (best > -jnp.inf)
        members, slabs = jnp.where(kept, members, -1), jnp.ones(len(target.scales), target.noise.dtype)
        return Chain(members, GramRows(members, target.design.gram_rows(members)), target.noise, slabs)

    def one_round(carry: tuple[Chain, ChainRun]) -> tuple[Chain, ChainRun]:
        """Run every chain on, and join what it gives to the rounds before."""
        state, last = carry
        state, new = run(state, jax.random.split(jax.random.fold_in(key, last.rounds), CHAINS))
        counted = np.arange(blocks) >= jnp.where(last.rounds == 0, blocks // 5, 0)  # the rest is burn-in
        weights = counted * jnp.exp(new.log_weight)
        # Each stored draw stands for all that have had its place, and is one of them by weight.
        chance = jax.random.uniform(jax.random.fold_in(start_key, last.rounds), weights.shape, weights.dtype)
        of_blocks = new.tally.weight[..., 0] * counted
        displaces = chance * (last.support_weights + of_blocks) <= of_blocks
        replaces = chance * (last.weights + weights) <= weights
        return state, ChainRun(
            tally=last.tally.joined(new.tally._replace(weight=of_blocks[..., None]).pooled(axis=1)),
            draws=jnp.where(replaces[..., None], new.draw, last.draws),
            weights=last.weights + weights,
            drawn_hyperparameters=jnp.where(replaces[..., None], new.hyperparameters, last.drawn_hyperparameters),
            hyperparameters=last.hyperparameters + jnp.tensordot(weights, new.hyperparameters),
            full=last.full + jnp.sum(new.full, where=counted | jnp.isinf(new.full)),
            rounds=last.rounds + 1,
            supports=jnp.where(displaces[..., None, None], new.supports, last.supports),
            support_weights=last.support_weights + of_blocks,
            loses_digits=new.loses_digits.any(),
        )

    def goes_on(carry: tuple[Chain, ChainRun]) -> jax.Array:
        _, last = carry
        is_over = last.agrees | last.is_full | last.loses_digits
        return (last.rounds == 0) | (~is_over & (last.rounds < (1 if method.draws else _MOST_ROUNDS)))

    dtype, learned = target.noise.dtype, 1 + len(target.scales) + len(target.shares)
    nothing = ChainRun(
        tally=Tally.empty((CHAINS, size), dtype),
        draws=jnp.zeros((CHAINS, blocks, size), dtype),
        weights=jnp.zeros((CHAINS, blocks), dtype),
        drawn_hyperparameters=jnp.ones((CHAINS, blocks, learned), dtype),
        hyperparameters=jnp.zeros(learned, dtype),
        full=jnp.zeros((), dtype),
        rounds=jnp.int32(0),
        supports=jnp.zeros((CHAINS, blocks, kept, -(-size // 8)), jnp.uint8),
        support_weights=jnp.zeros((CHAINS, blocks), dtype),
        loses_digits=jnp.array(False),
    )
    return jax.lax.while_loop(goes_on, one_round, (jax.vmap(first)(jax.random.split(start_key, CHAINS)), nothing))[1]
