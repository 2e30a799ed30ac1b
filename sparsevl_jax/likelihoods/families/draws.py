"""Draws from a distribution, as floats. They are NaN where its parameters are not valid."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax.likelihoods.families import parts
from sparsevl_jax.likelihoods.families.densities import log_density
from sparsevl_jax.likelihoods.families.parts import family
from sparsevl_jax.numerics import counts

# Their own samplers go wrong for large counts.
_COUNTS = {
    "Poisson", "BinomialProbs", "BinomialLogits", "MultinomialProbs", "MultinomialLogits", "BetaBinomial",
    "DirichletMultinomial", "BetaNegativeBinomial", *parts.NEGATIVE_BINOMIALS,
}  # fmt: skip


def draw(distribution: Any, key: jax.Array, dtype: Any) -> jax.Array:
    kind = type(distribution).__name__
    if censored := {*parts.families(distribution)} & {*parts.CENSORED}:
        raise ValueError(
            f"g returns a {censored.pop()}, which cannot be drawn from, since who is censored depends on the draw; "
            "simulate its base distribution, and censor that"
        )
    try:
        if parts.is_numpyros(distribution):
            y = _spread_over(distribution, tuple(distribution.batch_shape), key, dtype)
        else:  # Distrax and TensorFlow Probability name the key
            wants_seed = "seed" in inspect.signature(distribution.sample).parameters
            y = distribution.sample(seed=key) if wants_seed else distribution.sample(key)
    except (AttributeError, NotImplementedError):
        raise ValueError(
            f"g returns a {kind}, which cannot be drawn from; give one with a sample(key) method"
        ) from None
    return _without(jnp.isnan(log_density(distribution, y)), jnp.asarray(y, dtype))


def _without(batch: jax.Array, y: jax.Array) -> jax.Array:
    """y, with NaN for these members of its batch."""
    return jnp.where(batch.reshape(batch.shape + (1,) * (y.ndim - batch.ndim)), jnp.nan, y)


def _spread_over(distribution: Any, batch: tuple[int, ...], key: jax.Array, dtype: Any) -> jax.Array:
    """Independent draws for a batch of this shape, to which its own broadcasts."""
    name = family(distribution)
    if name in ("Independent", "ExpandedDistribution"):
        axes = getattr(distribution, "reinterpreted_batch_ndims", 0)
        return _spread_over(distribution.base_dist, batch + tuple(distribution.event_shape[:axes]), key, dtype)
    if name == "MaskedDistribution":  # what does not count need not be valid
        y = _spread_over(distribution.base_dist, batch, key, dtype)
        return jnp.where(jnp.isnan(_without(jnp.broadcast_to(distribution._mask, batch), y * 0)), y, jnp.nan_to_num(y))
    if name in _COUNTS:
        y = _counts(distribution, batch, key, dtype)
    elif name in parts.MIXTURES + parts.ZERO_INFLATED + parts.HURDLES and {*parts.families(distribution)} & _COUNTS:
        y = _mixed_counts(distribution, batch, key, dtype)
    else:
        y = distribution.expand(batch).sample(key)
    return _without(jnp.broadcast_to(parts.is_invalid(distribution), batch), jnp.asarray(y, dtype))


def _mixed_counts(distribution: Any, batch: tuple[int, ...], key: jax.Array, dtype: Any) -> jax.Array:
    name, (of_choice, key) = family(distribution), jax.random.split(key)
    if name in parts.MIXTURES:
        if name == "MixtureGeneral":
            pairs = zip(parts.components(distribution), jax.random.split(key, distribution.mixture_size), strict=True)
            each = jnp.stack([_spread_over(part, batch, own, dtype) for part, own in pairs], axis=len(batch))
        else:
            each = _spread_over(distribution.component_distribution, (*batch, distribution.mixture_size), key, dtype)
        chosen = jax.random.categorical(of_choice, distribution.mixing_distribution.logits, shape=batch)
        chosen = chosen.reshape(batch + (1,) * (each.ndim - len(batch)))
        return jnp.take_along_axis(each, chosen, axis=len(batch)).squeeze(len(batch))

    base = distribution.base_dist
    y = _spread_over(base, batch, key, dtype)
    if name in parts.HURDLES:  # beyond the hurdle no count is zero
        is_possible = log_density(base, jnp.zeros((), dtype)) < 0

        def redraw(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            attempt, y = carry
            return attempt + 1, jnp.where(y == 0, _spread_over(base, batch, jax.random.fold_in(key, attempt), dtype), y)

        def has_zeros(carry: tuple[jax.Array, jax.Array]) -> jax.Array:
            _, y = carry
            return jnp.any((y == 0) & is_possible)

        _, y = jax.lax.while_loop(has_zeros, redraw, (jnp.int32(1), y))
    return jnp.where(jax.random.bernoulli(of_choice, distribution.gate, batch), 0 * y, y)


def _counts(distribution: Any, batch: tuple[int, ...], key: jax.Array, dtype: Any) -> jax.Array:
    def parameter(name: str, event: tuple[int, ...] = ()) -> jax.Array:
        return jnp.broadcast_to(jnp.asarray(getattr(distribution, name), dtype), batch + event)

    def log_gamma(number: int, shape: jax.Array) -> jax.Array:
        return jax.random.loggamma(jax.random.fold_in(key, number), jnp.where(shape > 0, shape, 1), dtype=dtype)

    def logit_of_beta() -> jax.Array:
        return log_gamma(1, parameter("concentration1")) - log_gamma(2, parameter("concentration0"))

    name, event = family(distribution), tuple(distribution.event_shape)
    match name:
        case "Poisson":
            return counts.poisson(key, parameter("rate"))
        case "BinomialProbs":
            return counts.binomial(key, parameter("total_count"), parameter("probs"), 1 - parameter("probs"))
        case "BinomialLogits" | "BetaBinomial":
            logit = parameter("logits") if name == "BinomialLogits" else logit_of_beta()
            return counts.binomial(key, parameter("total_count"), jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit))
        case "MultinomialProbs" | "MultinomialLogits":
            return counts.multinomial(key, parameter("total_count"), parameter("probs", event))
        case "DirichletMultinomial":
            probabilities = jax.nn.softmax(log_gamma(1, parameter("concentration", event)))
            return counts.multinomial(key, parameter("total_count"), probabilities)
        case "BetaNegativeBinomial":
            return counts.poisson(key, jnp.exp(log_gamma(3, parameter("n")) + logit_of_beta()))
    return counts.poisson(key, jnp.exp(log_gamma(1, parameter("concentration"))) / parameter("rate"))
