"""What the methods report of a Gaussian posterior on the native parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax.numerics.blocks import Groups, Stack, invert, times
from sparsevl_jax.numerics.covariance import Covariance
from sparsevl_jax.numerics.special import safe_sqrt
from sparsevl_jax.posterior.approximation import fixed_draws
from sparsevl_jax.priors import Prior, Space
from sparsevl_jax.priors.protocols.definition import Pair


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


def savage_dickey(mean: jax.Array, variance: jax.Array, prior: Prior) -> jax.Array:
    """Eq. 11's F₀ - F: the log of the posterior density at zero over the prior's, both of z."""
    return -((prior.standardised_zero() - mean) ** 2 / variance + jnp.log(variance)) / 2 - prior.log_density_at_zero()


def savage_dickey_of_all(space: Space, mean: jax.Array, variance: jax.Array) -> jax.Array:
    return space.each(lambda prior, *its: savage_dickey(its[0], its[1], prior), mean, variance)


def moments(prior: Prior, at: slice, z: jax.Array, covariance: Covariance, native: Pair) -> Pair:
    """The mean and SD of the parameters `at`, whose `native` ones have that mean and SD."""
    if not prior.mixes:
        return prior.moments(*native)
    w = fixed_draws(prior, at, z, covariance.times)
    return w.mean(axis=0), safe_sqrt(w.var(axis=0))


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
