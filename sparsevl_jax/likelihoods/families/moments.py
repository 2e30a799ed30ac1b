"""A distribution's mean and variance, as predictions take them."""

from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax.likelihoods.families import parts
from sparsevl_jax.likelihoods.families.densities import log_density

# The first three have none. For the others NumPyro gives something else, such as a direction.
_WITHOUT_MOMENTS = {"Cauchy", "HalfCauchy", "Levy", "ProjectedNormal", "SineSkewed", "InverseWishartCholesky"}


def moment(distribution: Any, name: str) -> jax.Array:
    """The "mean" or the "variance", in its shape. Those of a choice among classes are those of a one-hot row."""
    if not parts.is_numpyros(distribution):
        return _stated(distribution, name)
    inner, shape = parts.unwrapped(distribution, "MaskedDistribution"), tuple(distribution.shape())
    if classes := _classes(inner):
        labels = jnp.arange(classes, dtype=float).reshape(-1, *[1] * len(inner.batch_shape))
        probabilities = jnp.moveaxis(jnp.exp(log_density(inner, labels)), 0, -1)
        probabilities = jnp.broadcast_to(probabilities / probabilities.sum(axis=-1, keepdims=True), (*shape, classes))
        return probabilities if name == "mean" else probabilities * (1 - probabilities)
    found = {*parts.families(inner)}
    if found & _WITHOUT_MOMENTS or (name == "variance" and "VonMises" in found):
        raise _unknown(inner, name)
    # An angle's mean must not jump as it passes π.
    value = inner.loc if parts.family(inner) == "VonMises" else _stated(inner, name)
    is_invalid = jnp.broadcast_to(parts.is_invalid(inner), inner.batch_shape)
    return jnp.broadcast_to(jnp.where(is_invalid[(..., *[None] * len(inner.event_shape))], jnp.nan, value), shape)


def _classes(distribution: Any) -> int:
    """Their number, if it chooses among classes; otherwise 0."""
    distribution = parts.unwrapped(distribution)
    if parts.family(distribution) in parts.MIXTURES:
        counts = [_classes(part) for part in parts.components(distribution)]
        return max(counts) * all(counts)
    kinds = {kind.__name__ for kind in type(distribution).__mro__ if kind.__module__.startswith("numpyro.")}
    return distribution.probs.shape[-1] if kinds & {"CategoricalProbs", "CategoricalLogits"} else 0


def _stated(distribution: Any, name: str) -> jax.Array:
    try:
        value = getattr(distribution, name)
        return jnp.asarray(value() if callable(value) else value)
    except (AttributeError, NotImplementedError):
        raise _unknown(distribution, name) from None


def _unknown(distribution: Any, name: str) -> ValueError:
    kind = type(distribution).__name__
    return ValueError(f"g returns a {kind}, which does not know its {name}; give a g that returns arrays")
