"""Draws of what the likelihoods learned, such as the noise level, to go with draws of the parameters.

A posterior keeps only its mean. Under that alone, an outlier has widened the noise for its own prediction, and
leave-one-out scores cannot tell. So each draw w gets one from p(h | w, y), by Metropolis steps from the mean.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax.likelihoods import Likelihood
from sparsevl_jax.likelihoods.filtering import kalman
from sparsevl_jax.likelihoods.observations import Observations, Pairs

_STEPS = 24  # for one unknown, they leave a correlation with the start of under 1e-4
_STRIDE = 2.4  # in SDs, over the root of the number of unknowns (Gelman, Roberts and Gilks 1996)


def unfitted(pairs: Pairs, is_learned: tuple[bool, ...], dtype: Any) -> tuple[Pairs, jax.Array]:
    """The likelihoods as they were stated, and the h that they have learned."""
    found = [
        one.unfitted() if learned else (one.as_known(), []) for (_, one), learned in zip(pairs, is_learned, strict=True)
    ]
    stated = [(y, one) for (y, _), (one, _) in zip(pairs, found, strict=True)]
    return stated, jnp.concatenate([jnp.zeros(0, dtype), *(jnp.ravel(part) for _, parts in found for part in parts)])


def given(data: Observations, start: jax.Array, eta: jax.Array, key: jax.Array) -> jax.Array:
    """h, given g's output."""

    def log_likelihood(h: jax.Array) -> Any:
        return sum(data.each(lambda term, h, eta: term.log_density(eta, h) if len(h) else 0, h, eta))

    return _metropolis(log_likelihood, data, start, key, 1)


def given_a_filter(filter: kalman.Filter, data: Observations, start: jax.Array, w: jax.Array, key: jax.Array) -> Any:
    """The states take up some of the data, which leaves h about twice as uncertain."""
    return _metropolis(lambda h: kalman.log_densities(filter, jnp.concatenate([w, h])).sum(), data, start, key, 2)


def _metropolis(
    log_likelihood: Callable[[jax.Array], jax.Array], data: Observations, start: jax.Array, key: jax.Array, width: float
) -> jax.Array:
    if not len(start):
        return start
    sds = jnp.concatenate([jnp.sqrt(term.learned_variance()) for term in data.terms])

    def log_joint(h: jax.Array) -> jax.Array:
        return log_likelihood(h) + sum(data.each(lambda term, own: term.log_prior(own), h))

    def step(state: tuple[jax.Array, jax.Array], chance: tuple[jax.Array, jax.Array]) -> tuple[Any, None]:
        (h, height), (move, level) = state, chance
        offer = h + width * _STRIDE / len(start) ** 0.5 * sds * move
        offered = log_joint(offer)
        is_taken = offered - height > -level
        return (jnp.where(is_taken, offer, h), jnp.where(is_taken, offered, height)), None

    keys = jax.random.split(key)
    moves = jax.random.normal(keys[0], (_STEPS, len(start)), start.dtype)
    levels = jax.random.exponential(keys[1], (_STEPS,), start.dtype)
    (h, _), _ = jax.lax.scan(step, (start, log_joint(start)), (moves, levels))
    return h


def by_output(data: Observations, h: jax.Array) -> list[jax.Array | None]:
    return [part if len(part) else None for part in data.split(h)]


def as_fitted(stated: Pairs, parts: list[Any]) -> list[Likelihood]:
    """Each likelihood, as if it had learned its part of one draw. The part of one that learns nothing is None."""
    pairs = zip(stated, parts, strict=True)
    return [one if h is None else one.fitted(h[None], jnp.ones(1, h.dtype)) for (_, one), h in pairs]
