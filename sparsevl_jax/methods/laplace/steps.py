"""One move up the variational energy at fixed hyperparameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.batching import unbatched_on_cpu, when
from sparsevl_jax._core.tree import first_of, select
from sparsevl_jax.methods.laplace.equations import Expansion
from sparsevl_jax.numerics.special import divide_or_zero
from sparsevl_jax.priors import Space

Energy = Callable[[jax.Array], jax.Array]
Attempt = Callable[[jax.Array], tuple[jax.Array, Any]]  # the energy at z, and a correction of z

_SHORTEST = 1 / 32  # share of a step; it ends a line search in which no step gains, and the damping then rises
FIRST_DAMPING = 1e-4  # without any, the first step from a poor start leaves for another mode
_EVEN_RANGE = 1e3  # of curvatures that are damped alike; at 1, some of NIST's problems fail
_OPTIMIZER_STEPS = 100


class Move(NamedTuple):
    z: jax.Array
    length: jax.Array  # the share of the step that was taken; 0 if none
    gain: jax.Array


class Path(NamedTuple):
    """A step, bent so that sparse weights, not their native parameters, move in a straight line and stop at zero.

    Well-fitted data hold the weights to a plane, which a straight line in theta would leave at once. That takes two
    thirds more iterations on real tables.
    """

    space: Space
    z: jax.Array
    step: jax.Array
    exponent: jax.Array  # the transform's local power; 1 where the step stays straight
    growth: jax.Array  # of each weight, or of its group's length, over the whole step and relative to its size
    first_zero: jax.Array  # the length at which the first weight that matters reaches zero

    @classmethod
    def of(cls, space: Space, z: jax.Array, step: jax.Array, local: Expansion) -> "Path":
        exponent = space.each(lambda prior, *parts: prior.local_power(*parts), z, local.slope, local.w)
        outward, size = (space.total(z * step), space.total(z * z)) if space.is_grouped else (step, z)
        growth = exponent * divide_or_zero(outward, size)
        matters = (exponent > 1) & (space.total(local.w**2 * local.stiffness) > 0)
        return cls(space, z, step, exponent, growth, 1 / jnp.max(-growth, where=matters, initial=1))

    def at(self, length: jax.Array) -> jax.Array:
        straight, growth = self.z + length * self.step, length * self.growth
        if not self.space.is_sparse:
            return straight
        if self.space.is_grouped:
            line = straight + growth * (1 - 1 / self.exponent) * self.z  # the weights, in units of their present slope
            bent = line * (self.space.total(line**2) / self.space.total(self.z**2)) ** (0.5 / self.exponent - 0.5)
        else:
            bent = self.z * jnp.exp(jnp.log1p(growth) / self.exponent)
        vanished = growth < 8 * jnp.finfo(growth.dtype).eps - 1
        return jnp.where(self.exponent > 1, jnp.where(vanished, 0, bent), straight)


def line_search(
    attempt: Attempt, path: Path, start: jax.Array, promise: jax.Array, slack: jax.Array, *, bends: bool
) -> Move:
    """Shorten the step until the energy rises, which a NaN never does. `promise` is its slope along the path.

    If it `bends`, each trial gives the path its second-order term, and the whole step is tried twice. A straight one
    crawls along a curved valley, and then half the searches for Rössler's equations run out of time.
    """

    def acceptable(trial: Move) -> jax.Array:
        return (trial.gain >= 0.05 * jnp.minimum(trial.length, 1) * promise - slack) & (trial.gain < jnp.inf)

    def go_on(state: tuple[Move, Any]) -> jax.Array:
        return ~acceptable(state[0]) & (state[0].length > _SHORTEST * path.first_zero)

    def shorten(state: tuple[Move, Any]) -> tuple[Move, Any]:
        last, bend = state
        length = last.length / 2
        # Halving past the first zero costs a twelfth more iterations on data in extreme units.
        to_zero = (last.length > path.first_zero) & ((length < path.first_zero) | (length < 0.25))
        length = jnp.where(to_zero, path.first_zero, length)
        share = jnp.minimum(length, 1)
        z = path.at(share)
        if bends:
            z = jnp.where(z == 0, 0, z + share**2 * bend)
        energy, correction = attempt(z)
        if bends:  # a long correction is no second-order term, and loses one of NIST's problems
            is_small = correction @ correction < share**2 * path.step @ path.step
            bend = jnp.where(is_small, correction / share**2, 0)
        return Move(z, length, energy - start), bend

    whole_steps = 2 if bends else 1  # so many halvings leave a length of at least 1, which is the whole step
    first = Move(path.z, jnp.full_like(start, 2**whole_steps), jnp.full_like(start, -jnp.inf))
    trial, _ = jax.lax.while_loop(go_on, shorten, (first, jnp.zeros_like(path.z) if bends else None))
    taken = trial._replace(length=jnp.minimum(trial.length, 1))
    return select(acceptable(trial), taken, Move(path.z, jnp.zeros_like(start), jnp.zeros_like(start)))


def damping_metric(curvature: jax.Array) -> jax.Array:
    """What Levenberg-Marquardt damping multiplies; free of the parameters' units.

    It is even across coordinates of like curvature, so that a parameter that g barely responds to does not run away.
    """
    return jnp.minimum(_EVEN_RANGE * curvature, jnp.max(curvature))


def next_damping(damping: jax.Array, move: Move) -> jax.Array:
    relaxed = jnp.where(damping > jnp.finfo(damping.dtype).eps / _EVEN_RANGE, damping / 5, 0)
    return first_of(
        (move.length == 1, relaxed),
        (move.length >= 0.25, damping),
        (move.length > 0, damping * 4),
        otherwise=jnp.maximum(damping * 30, FIRST_DAMPING),
    )


def escaping(space: Space, local: Expansion) -> jax.Array:
    """Which weights are at zero although it is no optimum. The transform is flat there, so no step would move them."""
    return (local.slope == 0) & space.each(lambda prior, pull: prior.escaping(pull), local.pull)


def release(space: Space, z: jax.Array, pull: jax.Array, stiffness: jax.Array, which: jax.Array) -> jax.Array:
    """Move the weights `which` to their own optima."""

    def if_any(space: Space, z: jax.Array, *rest: jax.Array) -> jax.Array:
        return when(rest[-1].any(), lambda: _released(space, z, *rest), z)

    return unbatched_on_cpu(if_any, _released)(space, z, pull, stiffness, which)


def _released(space: Space, z: jax.Array, pull: jax.Array, stiffness: jax.Array, which: jax.Array) -> jax.Array:
    pull, stiffness = (jnp.where(which, value, 1) for value in (pull, stiffness))
    alone = space.each(lambda prior, *parts: prior.released(*parts), pull, stiffness)
    return jnp.where(which, alone, z)


def run(optimizer: Any, energy: Energy, gradient: Energy, z: jax.Array) -> Move:
    """A run of an optax optimiser. It needs no curvature."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def advance(_: int, carry: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
        at, state = carry
        slope = -gradient(at)
        change, state = optimizer.update(slope, state, at, value=-energy(at), grad=slope, value_fn=lambda x: -energy(x))
        return at + change, state

    end, _ = jax.lax.fori_loop(0, _OPTIMIZER_STEPS, advance, (z, optimizer.init(z)))
    gain = energy(end) - energy(z)
    return Move(end, jnp.ones_like(gain), gain)
