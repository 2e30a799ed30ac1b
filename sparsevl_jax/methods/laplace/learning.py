"""Estimating a sparse prior's scale and omega (Eq. 12) along with theta.

A block's hyperparameters give scale = reference · exp(h₀) and omega = 1 + exp(h₁).
"""

from dataclasses import replace

import jax
import jax.numpy as jnp

from sparsevl_jax.methods import hyperpriors
from sparsevl_jax.parameters import Block, Space


def is_needed(space: Space) -> bool:
    return any(block.learns for block in space.blocks)


def apply(space: Space, learned: jax.Array) -> Space:
    """The prior that hyperparameters `learned`, of shape (blocks, 2), give."""
    return replace(space, blocks=tuple(_moved(block, h) for block, h in zip(space.blocks, learned, strict=True)))


def _moved(block: Block, h: jax.Array) -> Block:
    return replace(
        block,
        scale=block.scale * jnp.exp(h[0]) if block.learns_scale else block.scale,
        omega=1 + (block.omega - 1) * jnp.exp(h[1]) if block.learns_omega else block.omega,
    )


def update(space: Space, learned: jax.Array, w: jax.Array, explained: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A Newton step up the free energy, and the Occam penalty for what is learned.

    `space` has `learned` applied already. The joint mode of theta and the hyperparameters would
    inflate the scale to shrink every theta; the free energy's log determinant prevents that.
    """
    steps, cost = [], jnp.zeros_like(w[0])
    for (block, at), h in zip(space, learned, strict=True):
        if not block.learns:
            steps.append(-h)
            continue

        def gradient(change: jax.Array, block: Block = block, at: slice = at) -> tuple[jax.Array, jax.Array]:
            value = jax.jacfwd(lambda c: _loss(_moved(block, c), w[at], explained[at]))(change)
            return value, value

        hessian, slope = jax.jacfwd(gradient, has_aux=True)(jnp.zeros_like(h))
        convex = (hessian[0, 0] >= 0) & (hessian[1, 1] >= 0) & (hessian[0, 0] * hessian[1, 1] >= hessian[0, 1] ** 2)
        curvature = jnp.where(convex, hessian, jnp.diag(jnp.abs(hessian.diagonal())))
        step, penalty = hyperpriors.newton_step(h, -slope, curvature)
        steps.append(step)
        cost += penalty
    return jnp.stack(steps), cost


def _loss(block: Block, w: jax.Array, explained: jax.Array) -> jax.Array:
    """The part of -F that the hyperparameters change while the weights stay put."""
    theta = block.to_native(w)
    slope = jax.jvp(block.to_params, (theta,), (jnp.ones_like(theta),))[1]
    return jnp.sum(theta**2 / 2 + explained * jnp.log(jnp.where(slope > 0, slope, 1)))
