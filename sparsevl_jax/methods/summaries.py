"""What the methods report of a Gaussian posterior on the native parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax.numerics.blocks import Groups, Stack, invert, times
from sparsevl_jax.numerics.covariance import Covariance
from sparsevl_jax.priors import Space


def standardised_marginals(
    space: Space, z: jax.Array, covariance: Any, variances: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Mean and variance of each (theta - prior mean) / prior SD; they differ from z's under a correlated prior."""
    for prior, at in space:
        if (root := prior.correlation_root) is not None:
            rows = jnp.zeros((len(root), len(z)), z.dtype).at[:, at].set(root)
            z = z.at[at].set(root @ z[at])
            variances = variances.at[at].set(jnp.sum(rows * covariance.times(rows), axis=1))
    return z, variances


def savage_dickey(mean: jax.Array, variance: jax.Array, zero: jax.Array) -> jax.Array:
    """Eq. 11's F₀ - F: the log of the posterior density at zero over the prior's, which is N(0, 1)."""
    return (zero**2 - (zero - mean) ** 2 / variance - jnp.log(variance)) / 2


def blocks_of(covariance: Covariance, at: slice) -> Callable[[Stack], jax.Array]:
    return lambda stack: stack.padded(covariance.blocks(stack.positions + at.start))


def joint_savage_dickey(groups: Groups, mean: jax.Array, blocks: Callable[[Stack], jax.Array]) -> jax.Array:
    """The same for each parameter's whole group."""

    def of_stack(stack: Stack, mean: jax.Array) -> jax.Array:
        precision, log_det = invert(blocks(stack))
        return -(jnp.sum(mean * times(precision, mean), axis=1) + log_det)[:, None] / 2

    return groups.each(of_stack, mean)


def unless_settled(space: Space, probability_of_zero: jax.Array) -> jax.Array:
    is_zero = space.each(lambda prior: (prior.to_params(prior.native_mean) == 0) & prior.can_be_zero)
    return jnp.where(space.is_testable(), probability_of_zero, is_zero)
