"""The mode of the random effects, given the other parameters: Newton's steps in all levels at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax.effects.integrand import Integrand
from sparsevl_jax.numerics.special import irregular

_MOST_STEPS = 100  # a density with a kink at its mode would never let them end
_FIRST_MOVE = 0.01  # in prior SDs; a product of two effects has a saddle at zero
_LEAST_DAMPING, _DAMPING_FACTOR = 0.5, 4.0
_ROUNDING = 0.01  # a squared step for each value, in SDs. Within it, one that no longer shrinks is only rounding


class _ModeSearch(NamedTuple):
    u: jax.Array
    # For each independent part of the integrand:
    height: jax.Array
    damping: jax.Array
    decrement: jax.Array  # the squared length of the last step, in SDs
    has_arrived: jax.Array
    steps: jax.Array


def find(integrand: Integrand, x: jax.Array) -> jax.Array:
    """u, or NaN if there is no mode. It has no derivative; `integral` supplies that."""
    integrand, x = jax.lax.stop_gradient((integrand, x))
    if integrand.plan.is_gaussian:
        zero = jnp.zeros(integrand.plan.size, x.dtype)
        return integrand.precision(x, zero).root().solve(integrand.gradient(x, zero))
    last = search_from(integrand, x, jnp.asarray(_FIRST_MOVE * irregular(integrand.plan.size, x.dtype)))
    return jnp.where(last.has_arrived.all(), last.u, jnp.nan)


def search_from(integrand: Integrand, x: jax.Array, u: jax.Array, most_steps: int = _MOST_STEPS) -> _ModeSearch:
    def goes_on(search: _ModeSearch) -> jax.Array:
        return ~search.has_arrived.all() & (search.steps < most_steps) & jnp.isfinite(search.height).all()

    zeros = jnp.zeros(integrand.part_count, x.dtype)
    first = _ModeSearch(u, integrand.by_part(x, u), zeros, zeros + jnp.inf, zeros > 0, jnp.int32(0))
    return jax.lax.while_loop(goes_on, lambda search: _step(integrand, x, search), first)


def _step(integrand: Integrand, x: jax.Array, search: _ModeSearch) -> _ModeSearch:
    """Levenberg and Marquardt's. Each part has its own damping, which rises when its step fails."""
    gradient, precision = integrand.gradient_and_precision(x, search.u)
    damped = precision.plus_diagonal(integrand.repeat_by_part(search.damping) * (abs(precision.diagonal()) + 1))
    move = damped.root().solve(gradient)
    decrement, eps = integrand.sum_by_part(gradient * move), jnp.finfo(x.dtype).eps
    move = jnp.where(jnp.isfinite(move), move, 0)
    height = integrand.by_part(x, search.u + move)

    is_short = decrement < _ROUNDING * len(move) / integrand.part_count
    is_over = (decrement < eps**0.5) | (is_short & (decrement > search.decrement / 2))
    has_arrived = search.has_arrived | (is_over & (search.damping == 0))
    has_gained = (height > search.height) & (decrement >= 0)
    is_taken = has_gained | has_arrived | ((decrement < _ROUNDING) & jnp.isfinite(height))

    lower = jnp.where(search.damping < _LEAST_DAMPING / 4, 0, search.damping / _DAMPING_FACTOR)
    return _ModeSearch(
        u=search.u + jnp.where(integrand.repeat_by_part(is_taken), move, 0),
        height=jnp.where(is_taken, height, search.height),
        damping=jnp.where(is_taken, lower, jnp.maximum(_DAMPING_FACTOR * search.damping, _LEAST_DAMPING)),
        decrement=jnp.where(search.damping == 0, decrement, search.decrement),
        has_arrived=has_arrived,
        steps=search.steps + 1,
    )
