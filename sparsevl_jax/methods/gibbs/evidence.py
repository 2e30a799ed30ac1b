"""The evidence of the model that the chains sample, by bridge sampling (Meng and Wong 1996).

The weights integrate out, which leaves a support and the logs of the learned precisions. The bridge joins the chains'
draws of those to independent ones that have the same marginals.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from sparsevl_jax.methods.gibbs.chain import Target, prior_precision_of
from sparsevl_jax.methods.sampled import moments
from sparsevl_jax.numerics.bridge import Evidence, bridged
from sparsevl_jax.numerics.linalg import inverse_cholesky
from sparsevl_jax.numerics.special import LOG_2PI


def _log_prior(target: Target, inside: jax.Array) -> jax.Array:
    """Of a support. A learned share is integrated out."""
    is_stated = jnp.isfinite(target.log_odds) & ~target.shares.any(axis=0)
    stated = jax.nn.log_sigmoid(jnp.where(inside, target.log_odds, -target.log_odds))
    count, size, b = jnp.sum(target.shares * inside, axis=1), target.shares.sum(axis=1), target.share_priors
    learned = jnp.log(b) + gammaln(1 + count) + gammaln(b + size - count) - gammaln(1 + b + size)
    return jnp.sum(stated, where=is_stated) + learned.sum()


def _log_joint(target: Target, slots: int, inside: jax.Array, h: jax.Array) -> jax.Array:
    """Without the terms that depend on the noise alone. h holds its log precision, and then those of the slabs."""
    design, precision, slab_precisions = target.design, jnp.exp(h[0]), jnp.exp(h[1:])
    used, members = jax.lax.top_k(inside.astype(jnp.float32), slots)
    columns = jnp.where(used[:, None] > 0, design.columns[members], 0)
    prior_precision = prior_precision_of(target, slab_precisions)
    prior = jnp.where(used > 0, prior_precision[members], 1)
    if design.is_careful:
        basis, root = design.orthogonalised(jnp.where(used > 0, members, -1), precision, prior_precision)
        mean = root @ (jnp.sqrt(precision) * design.target @ basis[:-slots])
    else:
        gram = columns @ columns.T if design.gram is None else design.gram[members[:, None], members]
        root = inverse_cholesky(jnp.where(jnp.outer(used, used) > 0, precision * gram, 0) + jnp.diag(prior))
        mean = root @ (precision * (columns @ design.target) @ root)
    misfit = precision * jnp.sum((design.target - mean @ columns) ** 2) + prior @ mean**2
    total = jnp.sum(jnp.log(abs(root.diagonal()) * prior**0.5)) - misfit / 2 + jnp.sum(h[1:] - slab_precisions)
    return jnp.where(inside.sum() <= slots, total + _log_prior(target, inside), -jnp.inf)


def estimate(
    target: Target,
    of_noise: Callable[[jax.Array], jax.Array],
    slots: int,
    key: jax.Array,
    inclusion: jax.Array,
    sample: tuple[jax.Array, jax.Array, jax.Array],
) -> Evidence:
    """`sample` holds weights, supports and h, by chain and draw. `of_noise` completes the density of h[0]."""
    weights, supports, h = sample
    (chains, count, size), dtype = h.shape, h.dtype
    varies = jnp.arange(size) >= (target.noise_prior is None)
    centre, sd = moments(weights.ravel() / weights.sum(), h.reshape(-1, size))
    centre, sd = jnp.where(varies, centre, 0), jnp.where(varies, sd, 1)
    least = 1e-3 / len(inclusion) + jnp.finfo(dtype).eps
    chance = jnp.where(jnp.isfinite(target.log_odds), inclusion.clip(least, 1 - least), target.log_odds > 0)

    def log_ratio(inside: jax.Array, h: jax.Array) -> jax.Array:
        of_h = jnp.sum(((h - centre) / sd) ** 2 / 2 + jnp.log(sd) + LOG_2PI / 2, where=varies)
        of_support = jnp.sum(jnp.log(jnp.where(inside, chance, 1 - chance)))
        found = _log_joint(target, slots, inside, h) + of_noise(h[0]) + of_h - of_support
        return jnp.where(jnp.isnan(found), -jnp.inf, found)

    uniform = jax.random.uniform(key, (chains, count, len(chance) + size), dtype, jnp.finfo(dtype).eps)
    fresh = uniform[..., size:] < chance, centre + sd * varies * 2**0.5 * jax.lax.erf_inv(2 * uniform[..., :size] - 1)
    both = (jnp.vstack(pair).reshape(2 * chains * count, -1) for pair in zip((supports, h), fresh, strict=True))
    of_chains, of_fresh = jax.lax.map(lambda one: log_ratio(*one), tuple(both)).reshape(2, chains, count)
    return bridged(weights, of_chains, of_fresh)
