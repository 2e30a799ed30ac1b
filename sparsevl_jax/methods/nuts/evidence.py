"""The evidence, by a bridge between the chains' later draws and a Gaussian that is fitted to their earlier ones.

Random effects are drawn from their own Gaussian around their mode, given the other parameters. That follows the
posterior far more closely than one Gaussian of everything could, and any error in it only adds variance. Several draws
for each level lower that. One of them is the chain's own, which keeps the bridge exact (Andrieu and Roberts 2009).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax._core.batching import in_batches
from sparsevl_jax.effects import integral
from sparsevl_jax.methods.nuts.chains import key_of
from sparsevl_jax.methods.nuts.metric import Metric
from sparsevl_jax.methods.nuts.target import SampledDensity
from sparsevl_jax.numerics.bridge import Evidence, bridged
from sparsevl_jax.numerics.linalg import cholesky, inverse_cholesky
from sparsevl_jax.numerics.special import LOG_2PI

_DRAWS, _DRAWS_WITH_EFFECTS = 500, 125  # of each chain; each of the latter takes a search for the mode
_BATCH = 50


def estimate(target: SampledDensity, fitted: Metric, later: jax.Array, seed: jax.Array) -> Evidence:
    """`later` holds v, by chain and draw."""
    most = _DRAWS if target.transport is None else _DRAWS_WITH_EFFECTS
    later, own = later[:, :: -(-later.shape[1] // most)], target.own_size
    gaussian, log_det = _marginal(fitted, own)
    standard = jax.random.normal(key_of(seed, 2**31 - 1), (*later.shape[:2], own), later.dtype)
    fresh = later.at[..., :own].set(gaussian.placed(standard))

    def log_ratio(draw: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
        v, is_fresh, key = draw
        x, u, _ = target.placed(v)
        log_proposal = _log_normal(gaussian.standardised(v[:own])) - log_det - target.frame.log_det
        found = target.joint_density(x, None) if u is None else _over_effects(target, x, u, is_fresh, key)
        found -= log_proposal
        return jnp.where(is_fresh & jnp.isnan(found), -jnp.inf, found)

    both = jnp.stack([later, fresh]).reshape(-1, target.size)
    draws = both, jnp.arange(len(both)) >= len(both) // 2, jax.random.split(key_of(seed, 2**31 - 3), len(both))
    at_once = _BATCH if target.transport is None else integral.at_once(target.joint.problem.data.integral.integrand)
    of_chains, of_fresh = in_batches(log_ratio, draws, at_once).reshape(2, *later.shape[:2])
    return bridged(jnp.ones_like(of_chains), of_chains, of_fresh)


def _marginal(metric: Metric, size: int) -> tuple[Metric, jax.Array]:
    """Of its first coordinates, with the log determinant of its root."""
    if metric.root.ndim == 1:
        return jax.tree.map(lambda leaf: leaf[:size], metric), jnp.log(metric.root[:size]).sum()
    covariance = metric.root[:size] @ metric.root[:size].T
    lower = cholesky(covariance)
    return Metric(metric.centre[:size], lower, inverse_cholesky(covariance).T), jnp.log(lower.diagonal()).sum()


def _log_normal(standard: jax.Array) -> jax.Array:
    return -(standard @ standard + len(standard) * LOG_2PI) / 2


def _over_effects(target: SampledDensity, x: jax.Array, u: jax.Array, is_fresh: Any, key: jax.Array) -> jax.Array:
    """The joint density at x, with the effects integrated out by weighted draws of Laplace's Gaussian."""
    term, w = target.joint.problem.data.integral, target.joint.params(x)
    mode = term.mode(w)
    precision = term.integrand.precision(w, mode)
    root = precision.root()
    standard = jax.random.normal(key, (term.draws_by_level, len(u)), u.dtype)
    standard = standard.at[0].set(jnp.where(is_fresh, standard[0], root.transposed_times(precision.times(u - mode))))

    def log_weights(standard: jax.Array) -> jax.Array:
        return term.by_part(w, mode + root.times(standard)) + term.integrand.sum_by_part(standard**2) / 2

    logs = jax.vmap(log_weights)(standard) - term.by_part(w, mode)
    gain = jax.nn.logsumexp(jnp.where(jnp.isnan(logs), -jnp.inf, logs), axis=0) - math.log(len(logs))
    return target.joint_density(x, mode) + gain.sum() + len(u) * LOG_2PI / 2 + jnp.log(root.diagonal()).sum()
