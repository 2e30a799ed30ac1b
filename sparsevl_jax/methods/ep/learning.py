"""Learning a sparse prior's scale and its share of non-zero weights from the cavities.

A block's hyperparameters move the log of the weights' root mean square, and the log odds of the slab.
"""

import jax
import jax.numpy as jnp

from sparsevl_jax import quadrature, transform
from sparsevl_jax.marginals import Moments, Tilted
from sparsevl_jax.methods import hyperpriors
from sparsevl_jax.parameters import Block


def prior_at(block: Block, learned: jax.Array) -> tuple[Tilted, jax.Array]:
    """The prior of w / block.scale as a `Tilted` with a flat cavity, and its variance."""
    odds = block.slab * jnp.exp(learned[1])
    slab, zero = odds / (odds + (1 - block.slab)), jnp.zeros_like(block.scale)
    slab = jnp.where(block.slab < 1, slab, 1)
    at = slice(1 if block.uniform else None)
    _, spread = quadrature.gaussian_moments(
        lambda theta: transform.forward(theta, block.rho[at], block.omega[at]), zero[at], zero[at] + 1
    )
    spread = spread * jnp.sqrt(slab)
    scale = jnp.exp(learned[0]) / spread if block.learns_scale else zero + 1
    return Tilted(zero, zero, scale, block.rho, block.omega, slab), (scale * spread) ** 2


def update(
    block: Block, learned: jax.Array, tilted: Tilted, moments: Moments, explained: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A scoring step up the evidence, and the Occam penalty for what is learned."""
    mean, variance = tilted.root * moments.mean, tilted.root**2 * moments.variance
    by_log_scale = (mean * (tilted.score - mean) - variance) * block.learns_scale
    by_log_odds = moments.nonzero - tilted.slab - (1 - tilted.slab) * by_log_scale / 2
    scores = jnp.stack([by_log_scale, jnp.where(block.slab < 1, by_log_odds, 0)])
    # Weights that the data cannot tell apart have correlated scores, which the outer products miss.
    shared = 2 * jnp.sum(explained * (1 - explained)) * block.learns_scale
    return hyperpriors.newton_step(learned, scores.sum(axis=1), (scores @ scores.T).at[0, 0].add(shared))
