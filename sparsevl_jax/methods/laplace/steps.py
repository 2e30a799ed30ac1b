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
Probe = Callable[[jax.Array], tuple[jax.Array, Any]]  # the energy at z, and a correction of z

_SHORTEST = 1 / 32  # share of a step; it ends a line search in which no step gains, and the damping then rises
_SUFFICIENT = 0.05  # the share of the promised gain that a step must make
FIRST_DAMPING = 1e-4  # without any, the first step from a poor start leaves for another mode
_EVEN_RANGE = 1e3  # of curvatures that are damped alike; without it, a parameter that g barely responds to runs away
_OPTIMIZER_STEPS = 100


class Move(NamedTuple):
    z: jax.Array
    length: jax.Array  # the share of the step that was taken; 0 if none
    gain: jax.Array


class Path(NamedTuple):
    """A step, curved so that sparse weights, not their native parameters, move in a straight line and stop at zero.

    Well-fitted data hold the weights to a plane, which a straight line in θ would leave at once. Where w ∝ zᵏ, the
    path is z (1 + length · k · step / z)^(1/k).
    """

    space: Space
    z: jax.Array
    step: jax.Array
    exponent: jax.Array  # that k; 1 where the step stays straight
    growth: jax.Array  # of each weight, or of its group's length, over the whole step and relative to its size
    first_zero: Any  # the length at which the first weight that matters reaches zero

    @classmethod
    def of(cls, space: Space, z: jax.Array, step: jax.Array, local: Expansion) -> "Path":
        exponent = space.each(lambda prior, *parts: prior.local_power(*parts), z, local.slope, local.w)
        outward, size = (space.total(z * step), space.total(z * z)) if space.is_grouped else (step, z)
        growth = exponent * divide_or_zero(outward, size)
        matters = (exponent > 1) & (space.total(local.w**2 * local.information) > 0)
        first_zero = 1 / jnp.max(-growth, where=matters, initial=1) if space.is_sparse else 1.0
        return cls(space, z, step, exponent, growth, first_zero)

    def at(self, length: jax.Array) -> jax.Array:
        straight = self.z + length * self.step
        return _with_straight_weights(self, length, straight) if self.space.is_sparse else straight


def _with_straight_weights(path: Path, length: jax.Array, straight: jax.Array) -> jax.Array:
    """A group moves along the line in w, and takes the θ in that direction whose length maps there."""
    space, z, growth = path.space, path.z, length * path.growth
    if space.is_grouped:
        line = straight + growth * (1 - 1 / path.exponent) * z  # the weights, in units of their present slope
        curved = line * (space.total(line**2) / space.total(z**2)) ** (0.5 / path.exponent - 0.5)
    else:
        curved = z * jnp.exp(jnp.log1p(growth) / path.exponent)
    has_vanished = growth < 8 * jnp.finfo(growth.dtype).eps - 1
    return jnp.where(path.exponent > 1, jnp.where(has_vanished, 0, curved), straight)


class _Trial(NamedTuple):
    move: Move
    second_order: jax.Array | None  # the path's term in length²


def line_search(
    probe: Probe, path: Path, energy: jax.Array, promise: jax.Array, slack: jax.Array, *, is_corrected: bool
) -> Move:
    """Backtrack until the energy has risen by enough (Armijo 1966), which a NaN never has.

    `energy` is that at the path's start, and `promise` its slope there. A loss of `slack` is excused.

    If it `is_corrected`, each trial gives the path a second-order term, as in geodesic acceleration (Transtrum and
    Sethna 2012), and the whole step is tried twice. A straight path would crawl along a curved valley.
    """

    def is_acceptable(move: Move) -> jax.Array:
        return (move.gain >= _SUFFICIENT * jnp.minimum(move.length, 1) * promise - slack) & (move.gain < jnp.inf)

    def goes_on(trial: _Trial) -> jax.Array:
        return ~is_acceptable(trial.move) & (trial.move.length > _SHORTEST * path.first_zero)

    def try_shorter(last: _Trial) -> _Trial:
        length = _shorter(last.move.length, path.first_zero)
        share = jnp.minimum(length, 1)
        z = path.at(share)
        if last.second_order is not None:
            z = jnp.where(z == 0, 0, z + share**2 * last.second_order)
        reached, correction = probe(z)
        second_order = _second_order(correction, share, path.step) if is_corrected else None
        return _Trial(Move(z, length, reached - energy), second_order)

    whole_steps = 2 if is_corrected else 1  # so many halvings leave a length of at least 1, which is the whole step
    untried = Move(path.z, jnp.full_like(energy, 2**whole_steps), jnp.full_like(energy, -jnp.inf))
    first = _Trial(untried, jnp.zeros_like(path.z) if is_corrected else None)
    last = jax.lax.while_loop(goes_on, try_shorter, first).move
    none = Move(path.z, jnp.zeros_like(energy), jnp.zeros_like(energy))
    return select(is_acceptable(last), last._replace(length=jnp.minimum(last.length, 1)), none)


def _shorter(length: jax.Array, first_zero: Any) -> jax.Array:
    """Half as long, or exactly to where a weight reaches zero. Halving past that would leave it for many iterations."""
    half = length / 2
    return jnp.where((length > first_zero) & ((half < first_zero) | (half < 0.25)), first_zero, half)


def _second_order(correction: jax.Array, share: jax.Array, step: jax.Array) -> jax.Array:
    """A correction that is longer than the step is no second-order term, and would lead to another mode."""
    is_small = correction @ correction < share**2 * step @ step
    return jnp.where(is_small, correction / share**2, 0)


def damping_metric(curvature: jax.Array) -> jax.Array:
    """What the damping multiplies: Marquardt's (1963) diagonal, made even across coordinates of like curvature."""
    return jnp.minimum(_EVEN_RANGE * curvature, jnp.max(curvature))


def next_damping(damping: jax.Array, move: Move) -> jax.Array:
    """Less after a whole step, more after a short one, and far more after none."""
    lessened = jnp.where(damping > jnp.finfo(damping.dtype).eps / _EVEN_RANGE, damping / 5, 0)
    return first_of(
        (move.length == 1, lessened),
        (move.length >= 0.25, damping),
        (move.length > 0, damping * 4),
        otherwise=jnp.maximum(damping * 30, FIRST_DAMPING),
    )


def escaping(space: Space, local: Expansion) -> jax.Array:
    """Which weights are at zero although it is no optimum. The transform is flat there, so no step would move them."""
    return (local.slope == 0) & space.each(lambda prior, gradient: prior.escaping(gradient), local.gradient)


def release(space: Space, z: jax.Array, local: Expansion, which: jax.Array) -> jax.Array:
    """Move each of the weights `which` to its own optimum, given the others."""

    def if_any(space: Space, z: jax.Array, gradient: jax.Array, information: jax.Array, which: jax.Array) -> jax.Array:
        return when(which.any(), lambda: _released(space, z, gradient, information, which), z)

    return unbatched_on_cpu(if_any, _released)(space, z, local.gradient, local.information, which)


def _released(space: Space, z: jax.Array, gradient: jax.Array, information: jax.Array, which: jax.Array) -> jax.Array:
    gradient, information = (jnp.where(which, value, 1) for value in (gradient, information))
    alone = space.each(lambda prior, *parts: prior.released(*parts), gradient, information)
    return jnp.where(which, alone, z)


def by_optimizer(optimizer: Any, energy: Energy, gradient: Energy, z: jax.Array) -> Move:
    """A run of an optax optimiser, which minimises the negated energy. It needs no curvature."""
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
