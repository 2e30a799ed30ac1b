"""A distribution that g returns. Some of NumPyro's are likelihoods that solvers know; any other is its `log_prob`."""

from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import PyTree, is_distribution
from sparsevl_jax.likelihoods.base import Likelihood
from sparsevl_jax.likelihoods.binomial import Bernoulli, logit
from sparsevl_jax.likelihoods.categorical import Categorical
from sparsevl_jax.likelihoods.computed import ComputedNoise
from sparsevl_jax.likelihoods.poisson import Poisson
from sparsevl_jax.likelihoods.protocols.definition import safe_log
from sparsevl_jax.likelihoods.terms import Terms
from sparsevl_jax.models.steps import Stepwise


def _family(distribution: Any) -> str | None:
    kind = type(distribution)
    return kind.__name__ if kind.__module__.startswith("numpyro.") else None


def _unwrapped(distribution: Any) -> Any:
    """Its elements, if they are independent. Each can then be missing alone."""
    is_wrapper = _family(distribution) in ("Independent", "ExpandedDistribution")
    return _unwrapped(distribution.base_dist) if is_wrapper else distribution


def _as_known(distribution: Any) -> tuple[jax.Array, Likelihood, int] | None:
    """eta, its likelihood, and how many last axes it has beyond those of y."""
    match _family(distribution):
        case "Normal" | "LogNormal" as family:
            eta = jnp.stack(jnp.broadcast_arrays(distribution.loc, jnp.log(distribution.scale)), axis=-1)
            return eta, ComputedNoise._of(of_logs=family == "LogNormal"), 1
        case "BernoulliLogits":
            return distribution.logits, Bernoulli(), 0
        case "BernoulliProbs":
            return logit(distribution.probs * jnp.ones(())), Bernoulli(logits=False), 0
        case "Poisson":
            return jnp.log(distribution.rate), Poisson(), 0
        case "CategoricalLogits":
            return distribution.logits, Categorical(), 1
        case "CategoricalProbs":
            return safe_log(distribution.probs * jnp.ones(())), Categorical(logits=False), 1
    return None


def scales(output: PyTree) -> list[Any]:
    """Of the Gaussian distributions in it."""
    parts = map(_unwrapped, jax.tree.leaves(output, is_distribution))
    return [part.scale for part in parts if _family(part) in ("Normal", "LogNormal")]


def read(distribution: Any, y: Any, *, is_step: bool = False) -> tuple[jax.Array, Likelihood]:
    if isinstance(distribution, Stepwise):
        found: list[Likelihood] = []

        def of_step(distribution: Any, y: jax.Array) -> jax.Array:
            eta, *found[:] = read(distribution, y, is_step=True)
            return eta

        return distribution.each(of_step, y), found[0]
    if _family(distribution):
        shape = tuple(distribution.shape())
        if len(shape) > y.ndim or any(a not in (1, b) for a, b in zip(shape[::-1], y.shape[::-1], strict=False)):
            owners = ("a row of y", "observe") if is_step else ("y", "g")
            raise ValueError(
                f"{owners[0]} has shape {y.shape}, but {owners[1]} returns a distribution of shape {shape}"
            )
        distribution = _unwrapped(distribution)
    if (y.ndim or is_step) and (known := _as_known(distribution)):
        eta, likelihood, extra = known
        return jnp.broadcast_to(eta, y.shape + jnp.shape(eta)[jnp.ndim(eta) - extra :]), likelihood
    terms = _log_prob(distribution, jnp.asarray(y))
    if jnp.shape(terms) != y.shape[: jnp.ndim(terms)]:
        raise ValueError(f"y has shape {y.shape}, but the log_prob of g's distribution has shape {jnp.shape(terms)}")
    return terms, Terms._of(is_aligned=True)


def _log_prob(distribution: Any, y: jax.Array) -> jax.Array:
    """NumPyro checks y against the support only if it is told to, and some of its families need integers."""
    if not _family(distribution):
        return distribution.log_prob(y)
    support = distribution.support
    terms = distribution.log_prob(y.astype(int) if support.is_discrete else y)
    if _family(distribution) == "MaskedDistribution":
        return terms
    is_whole = jnp.all(y == y, axis=tuple(range(jnp.ndim(terms), y.ndim)))
    return jnp.where(is_whole, jnp.where(support(y), terms, -jnp.inf), jnp.nan)


def moment(distribution: Any, name: str) -> jax.Array:
    """Its mean or variance; under `Categorical`, those of a one-hot row."""
    if isinstance(distribution, Stepwise):
        return distribution.each(lambda one: moment(one, name))
    if _family(_unwrapped(distribution)) in ("CategoricalLogits", "CategoricalProbs"):
        probs = _unwrapped(distribution).probs
        return probs if name == "mean" else probs * (1 - probs)
    try:
        value = getattr(distribution, name)
        return jnp.asarray(value() if callable(value) else value)
    except (AttributeError, NotImplementedError):
        kind = type(distribution).__name__
        raise ValueError(f"g returns a {kind}, which does not know its {name}; give a g that returns arrays") from None


def for_response(distribution: Any, fitted: Likelihood) -> jax.Array:
    if isinstance(distribution, Stepwise):
        return distribution.each(lambda one: for_response(one, fitted))
    known = _as_known(_unwrapped(distribution))
    if isinstance(fitted, Terms | ComputedNoise) or known is None or type(known[1]) is not type(fitted):
        return moment(distribution, "mean")
    return known[0]
