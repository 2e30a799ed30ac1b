"""Moving sparse weights onto zero and off it. The transform is flat there, so no gradient step does either."""

import jax
import jax.numpy as jnp

from sparsevl_jax.methods.laplace.energy import Expansion
from sparsevl_jax.parameters import Block, Space

# Zero counts as a local optimum if it holds against a push of this size in theta.
_PROBE = 1e-3
# A weight on its way to zero is put there once the data can no longer tell, in conditional SDs.
_NEGLIGIBLE = 0.03


def _holds_at_zero(space: Space, pull: jax.Array) -> jax.Array:
    """At rho = 0 and omega = 2 this is the lasso's optimality condition."""
    return jnp.abs(pull) * space.each(Block.to_params, jnp.full_like(pull, _PROBE)) <= _PROBE**2 / 2


def vanishing(space: Space, z: jax.Array, local: Expansion) -> jax.Array:
    """Which weights the prior will draw all the way to zero."""
    pull_at_zero = local.pull + local.stiffness * local.w
    outpulled = pull_at_zero * space.slope(z) * jnp.sign(z) < jnp.abs(z)
    negligible = local.w**2 * local.stiffness < _NEGLIGIBLE**2
    reversed_ = pull_at_zero * z < 0
    return (
        space.is_kind("sparse") & negligible & outpulled & (reversed_ | _holds_at_zero(space, pull_at_zero))
    )


def escaping(space: Space, z: jax.Array, local: Expansion) -> jax.Array:
    """Which weights are at zero although it is no optimum."""
    return space.is_kind("sparse") & (z == 0) & ~_holds_at_zero(space, local.pull)


def release(space: Space, z: jax.Array, local: Expansion, which: jax.Array) -> jax.Array:
    """Move the weights `which` toward their own optima, sharing one full step so that the energy rises."""
    unpenalised = jnp.where(which, local.pull / jnp.where(which, local.stiffness, 1), 1)
    candidates = unpenalised * 0.5 ** jnp.arange(0, 60, 2, dtype=z.dtype)[:, None]
    gain = candidates * (local.pull - local.stiffness * candidates / 2)
    gain -= space.each(Block.to_native, candidates) ** 2 / 2
    best = jnp.take_along_axis(candidates, jnp.argmax(gain, axis=0)[None], axis=0)[0]
    return jnp.where(which, space.each(Block.to_native, best / which.sum()), z)
