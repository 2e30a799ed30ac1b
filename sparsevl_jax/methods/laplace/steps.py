"""One move up the variational energy at fixed hyperparameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

Energy = Callable[[jax.Array], jax.Array]

_HALVINGS = 5
FIRST_DAMPING = 1e-4
_EVEN_RANGE = 1e3
_OPTIMIZER_STEPS = 100


class Move(NamedTuple):
    z: jax.Array
    length: jax.Array  # the share of the step that was taken; 0 if none
    gain: jax.Array


def line_search(energy: Energy, z: jax.Array, step: jax.Array, promise: jax.Array, slack: jax.Array) -> Move:
    """Halve `step` until the energy rises, which a NaN never does. `promise` is its slope along the step."""
    start = energy(z)

    def acceptable(length: jax.Array, gain: jax.Array) -> jax.Array:
        return (gain >= 0.05 * length * promise - slack) & (gain < jnp.inf)

    def go_on(trial: tuple[jax.Array, jax.Array]) -> jax.Array:
        return ~acceptable(*trial) & (trial[0] > 0.5**_HALVINGS)

    def shorten(trial: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return trial[0] / 2, energy(z + trial[0] / 2 * step) - start

    length, gain = jax.lax.while_loop(
        go_on, shorten, (jnp.full_like(start, 2), jnp.full_like(start, -jnp.inf))
    )
    found = acceptable(length, gain)
    return Move(
        jnp.where(found, z + length * step, z), jnp.where(found, length, 0), jnp.where(found, gain, 0)
    )


def damping_metric(curvature: jax.Array) -> jax.Array:
    """What Levenberg-Marquardt damping multiplies; free of the parameters' units.

    It is even across coordinates of like curvature, so that a parameter that g barely responds to does not run away.
    """
    return jnp.minimum(_EVEN_RANGE * curvature, jnp.max(curvature))


def next_damping(damping: jax.Array, move: Move) -> jax.Array:
    relaxed = jnp.where(damping > jnp.finfo(damping.dtype).eps / _EVEN_RANGE, damping / 5, 0)
    outcomes = [move.length == 1, move.length >= 0.25, move.length > 0]
    return jnp.select(outcomes, [relaxed, damping, damping * 4], jnp.maximum(damping * 30, FIRST_DAMPING))


def run(optimizer: Any, energy: Energy, gradient: Energy, z: jax.Array) -> Move:
    """A run of an optax optimiser. It needs no curvature."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def advance(_: int, carry: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
        at, state = carry
        slope = -gradient(at)
        change, state = optimizer.update(
            slope, state, at, value=-energy(at), grad=slope, value_fn=lambda x: -energy(x)
        )
        return at + change, state

    end, _ = jax.lax.fori_loop(0, _OPTIMIZER_STEPS, advance, (z, optimizer.init(z)))
    gain = energy(end) - energy(z)
    return Move(end, jnp.ones_like(gain), gain)
