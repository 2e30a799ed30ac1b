"""Bridge sampling (Meng and Wong 1996): a density's integral, from draws of it and from draws of a known density."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

_ITERATIONS = 30  # of the bridge's equation, whose first guess is too high by the divergence between the two samples


class Evidence(NamedTuple):
    log: jax.Array
    error: jax.Array


def bridged(weights: jax.Array, of_chains: jax.Array, of_fresh: jax.Array) -> Evidence:
    """From the log of the joint density over that of the fresh draws, at both kinds of draw, with a row for each chain.

    The error is that of independent draws, or else the spread between the chains, whichever is the larger.
    """
    whole = _of_one(weights.ravel(), of_chains.ravel(), of_fresh.ravel())
    spread = jnp.std(jax.vmap(_of_one)(weights, of_chains, of_fresh).log, ddof=1) / len(weights) ** 0.5
    return Evidence(whole.log, jnp.maximum(whole.error, spread))


def _of_one(weights: jax.Array, of_chain: jax.Array, of_fresh: jax.Array) -> Evidence:
    log_weights, of_chain = jnp.log(weights / weights.sum()), jnp.where(weights > 0, of_chain, 0)

    def overlaps(log: jax.Array) -> tuple[jax.Array, jax.Array]:
        fresh = jax.nn.logsumexp(jax.nn.log_sigmoid(of_fresh - log)) - jnp.log(len(of_fresh))
        return fresh, jax.nn.logsumexp(log_weights + jax.nn.log_sigmoid(log - of_chain))

    first = jnp.exp(log_weights) @ of_chain
    log = jax.lax.fori_loop(0, _ITERATIONS, lambda _, log: log + jnp.subtract(*overlaps(log)), first)
    counts = 1 / len(of_fresh) + jnp.sum(jnp.exp(2 * log_weights))
    return Evidence(log, jnp.sqrt(counts * jnp.maximum(jnp.exp(-overlaps(log)[0]) / 2 - 1, 0)))
