"""A distribution that g returns. Some of NumPyro's are likelihoods that solvers know; any other is its log density."""

from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import PyTree, is_distribution
from sparsevl_jax.likelihoods.base import Likelihood
from sparsevl_jax.likelihoods.binomial import Bernoulli, logit
from sparsevl_jax.likelihoods.categorical import Categorical
from sparsevl_jax.likelihoods.computed import ComputedNoise
from sparsevl_jax.likelihoods.families import moments
from sparsevl_jax.likelihoods.families.densities import log_density
from sparsevl_jax.likelihoods.families.parts import families, family, is_numpyros, is_simplex, unwrapped
from sparsevl_jax.likelihoods.poisson import Poisson
from sparsevl_jax.likelihoods.protocols.definition import safe_log
from sparsevl_jax.likelihoods.terms import Terms
from sparsevl_jax.models.steps import Stepwise


def _as_known(distribution: Any, shape: tuple[int, ...]) -> tuple[jax.Array, Likelihood] | None:
    """eta for a y of this shape, with any further axis last, and its likelihood."""

    def spread(eta: jax.Array, last_axes: int = 0) -> jax.Array:
        return jnp.broadcast_to(eta, shape + jnp.shape(eta)[jnp.ndim(eta) - last_axes :])

    match family(distribution):
        case "Normal" | "LogNormal" as name:
            eta = jnp.stack(jnp.broadcast_arrays(distribution.loc, jnp.log(distribution.scale)), axis=-1)
            return spread(eta, 1), ComputedNoise._of(of_logs=name == "LogNormal")
        case "BernoulliLogits":
            return spread(distribution.logits), Bernoulli()
        case "BernoulliProbs":
            return spread(logit(distribution.probs * jnp.ones(()))), Bernoulli(logits=False)
        case "Poisson":
            return spread(jnp.log(distribution.rate)), Poisson()
        case "CategoricalLogits":
            return spread(distribution.logits, 1), Categorical()
        case "CategoricalProbs":
            probabilities = distribution.probs * jnp.ones(())
            eta = jnp.where(is_simplex(probabilities)[..., None], safe_log(probabilities), jnp.nan)
            return spread(eta, 1), Categorical(logits=False)
    return None


def scales(output: PyTree) -> list[Any]:
    """Of the Gaussian distributions in it."""
    parts = map(unwrapped, jax.tree.leaves(output, is_distribution))
    return [part.scale for part in parts if family(part) in ("Normal", "LogNormal")]


def read(distribution: Any, y: Any, *, is_step: bool = False) -> tuple[jax.Array, Likelihood]:
    if isinstance(distribution, Stepwise):
        found: list[Likelihood] = []

        def of_step(distribution: Any, y: jax.Array) -> jax.Array:
            eta, *found[:] = read(distribution, y, is_step=True)
            return eta

        return distribution.each(of_step, y), found[0]
    of_y = {}
    if is_numpyros(distribution):
        shape = tuple(distribution.shape())
        if len(shape) > y.ndim or any(a not in (1, b) for a, b in zip(shape[::-1], y.shape[::-1], strict=False)):
            owners = ("a row of y", "observe") if is_step else ("y", "g")
            raise ValueError(
                f"{owners[0]} has shape {y.shape}, but {owners[1]} returns a distribution of shape {shape}"
            )
        distribution = unwrapped(distribution)  # each of its elements can then be missing alone
        of_y = {"values_are": _kind_of_values(distribution)}
    if (y.ndim or is_step) and (known := _as_known(distribution, y.shape)):
        return known
    terms = log_density(distribution, jnp.asarray(y))
    if jnp.shape(terms) != y.shape[: jnp.ndim(terms)]:
        raise ValueError(f"y has shape {y.shape}, but the log_prob of g's distribution has shape {jnp.shape(terms)}")
    return terms, Terms._of(is_aligned=True, **of_y)


def _kind_of_values(distribution: Any) -> str:
    if "IntervalCensoredDistribution" in families(distribution):
        return "bounds"
    return "whole" if distribution.support.is_discrete is True else "real"


def moment(distribution: Any, name: str) -> jax.Array:
    if isinstance(distribution, Stepwise):
        return distribution.each(lambda one: moment(one, name))
    return moments.moment(distribution, name)


def for_response(distribution: Any, fitted: Likelihood) -> jax.Array:
    """eta, if the fitted likelihood takes that; otherwise the mean."""
    if isinstance(distribution, Stepwise):
        return distribution.each(lambda one: for_response(one, fitted))
    if isinstance(fitted, Terms | ComputedNoise):
        return moment(distribution, "mean")
    shape = tuple(distribution.shape()) if is_numpyros(distribution) else ()
    known = _as_known(unwrapped(distribution, "MaskedDistribution"), shape)
    if known is not None and type(known[1]) is type(fitted):
        return known[0]
    if type(fitted) in (Bernoulli, Poisson, Categorical):
        kinds = type(distribution).__name__, type(fitted).__name__
        raise ValueError("g returns a {}, but the fit's likelihood was {}; use predict".format(*kinds))
    return moment(distribution, "mean")
