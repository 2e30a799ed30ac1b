"""Letting sparse weights off zero. The transform is flat there, so no gradient step does."""

import jax
import jax.numpy as jnp

from sparsevl_jax.methods.laplace.energy import Expansion
from sparsevl_jax.parameters import Block, Space

# Zero counts as a local optimum if it holds against a push of this size in theta.
_PROBE = 1e-3


def escaping(space: Space, local: Expansion) -> jax.Array:
    """Which weights are at zero although it is no optimum. At rho = 0 this is the lasso's optimality condition."""
    gain = jnp.abs(local.pull) * space.each(Block.to_params, jnp.full_like(local.w, _PROBE))
    return space.is_kind("sparse") & (local.slope == 0) & (gain > _PROBE**2 / 2)


def release(space: Space, z: jax.Array, local: Expansion, which: jax.Array) -> jax.Array:
    """Move the weights `which` toward their own optima, sharing one full step so that the energy rises."""
    unpenalised = jnp.where(which, local.pull / jnp.where(which, local.stiffness, 1), 1)
    candidates = unpenalised * 0.5 ** jnp.arange(0, 40, dtype=z.dtype)[:, None]
    native = space.each(Block.to_native, candidates)
    gain = candidates * (local.pull - local.stiffness * candidates / 2) - native**2 / 2
    best = jnp.take_along_axis(native, jnp.argmax(gain, axis=0)[None], axis=0)[0]
    # Near zero w is about theta², so this divides each weight by their count.
    return jnp.where(which, best / jnp.sqrt(which.sum(dtype=z.dtype)), z)
