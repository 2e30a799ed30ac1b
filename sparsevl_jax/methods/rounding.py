"""Whether float32 has had the digits that a fit needs."""

from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.special import irregular
from sparsevl_jax.posterior.approximation import Marginals

COARSEST = 0.25  # spacing of floats, in posterior SDs, which may move an estimate by an eighth of one
_SMALLEST = 1e-15  # of a parameter; the variance of a smaller one may underflow
_PROBES = 8
_DIGITS_LOST = 8  # the error of a log density that has cancelled, in units of its last digit
_MOST_OF_SUM, _MOST_OF_ONE = 1.0, 0.01  # nats. Many small errors mostly cancel, so both must be exceeded.


def is_beyond_precision(
    problem: Problem, marginals: Marginals, eta: jax.Array, jacobian: jax.Array, noise: jax.Array
) -> jax.Array:
    """Whether neighbouring floats lie too far apart, in posterior SDs, to place the estimate.

    They may be those of a parameter, of the native one that is mapped to it, or of the terms that add up to g.
    """
    space, data, w = problem.space, problem.data, marginals.estimate

    def size(prior: Any, w: jax.Array, theta: jax.Array) -> jax.Array:
        if prior.mixes:
            return jnp.zeros_like(w)
        of_map = 0 if prior.sticks_at_zero else prior.slope(theta) * jnp.maximum(abs(theta), abs(prior.native_mean))
        return jnp.where(prior.is_fixed(), 0, jnp.maximum(abs(w), of_map))

    sizes, eps = space.each(size, w, marginals.native_mean), jnp.finfo(w.dtype).eps
    information = (data.least_squares(eta, jacobian, noise)[0] ** 2).sum(axis=0)
    in_g = jnp.sqrt(jnp.maximum(data.squared_size(eta, noise), jnp.max(information * sizes**2)))
    is_placed = (eps * sizes <= COARSEST * marginals.sd) | (sizes < _SMALLEST)
    return ~jnp.all(is_placed | jnp.isnan(marginals.sd)) | (eps * in_g > COARSEST)


def of_densities(problem: Problem, marginals: Marginals, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
    """By how many nats rounding may move the log densities that the user has written, and whether that is too much.

    A difference of large numbers is a multiple of their last digit, so its own last bits are zero wherever it is taken.
    """
    w, data = marginals.estimate, problem.data
    moves = irregular(_PROBES * len(w), w.dtype).reshape(_PROBES, -1) * marginals.sd / 4

    def densities(w: jax.Array) -> jax.Array:
        parts = data.each(
            lambda term, h, eta: term.where_observed(term.log_densities(eta, h)) if term.is_users else eta[:0],
            noise,
            problem.model(w),
        )
        return jnp.concatenate(parts)

    values = jax.lax.map(densities, w + moves)
    bits = jax.lax.bitcast_convert_type(values, jnp.uint32)
    last_digits = abs(values - jax.lax.bitcast_convert_type(bits & (bits - 1), values.dtype))
    digit = jnp.min(last_digits, axis=0, where=values != 0, initial=jnp.inf)
    has_cancelled = (digit > 64 * jnp.finfo(w.dtype).eps * abs(values).max(axis=0)) & (values != values[0]).any(axis=0)
    errors = jnp.where(has_cancelled & (digit < jnp.inf), _DIGITS_LOST * digit, 0)
    return errors.sum(), (errors.sum() > _MOST_OF_SUM) & (errors.max() > _MOST_OF_ONE)
