"""A stretch of each chain, by BlackJAX's kernel and its adaptation of the step size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.watching import is_interrupted
from sparsevl_jax.methods.joint import with_gradient
from sparsevl_jax.methods.nuts.metric import Metric
from sparsevl_jax.methods.nuts.target import SampledDensity

_MOST_DOUBLINGS = 8  # under a metric that fits, no trajectory needs more; under one that does not, all would take them
# Of the step size. Under one size, a trajectory in a round posterior can close on itself, and then misses its U-turn.
_JITTER, _GOLDEN_ANGLE = 0.2, 2.39996
_HEARTBEAT = 25  # transitions between two looks for Ctrl-C


class Stretch(NamedTuple):
    """What the chains are to do."""

    count: Any  # of draws to keep
    thinning: Any  # transitions for each
    adapts: Any  # the step size
    acceptance: Any  # that it aims for
    number: Any  # which tells its random numbers from those of any other


class ChainDraws(NamedTuple):
    """By chain. The first three have room for `capacity` draws, in the metric's standard coordinates."""

    draws: jax.Array
    gradients: jax.Array
    log_densities: jax.Array
    last: jax.Array  # as v
    step_size: jax.Array
    divergences: jax.Array
    steps: jax.Array  # of the leapfrog
    was_interrupted: jax.Array


class _RunningChain(NamedTuple):
    state: Any
    adaptation: Any
    drawn: ChainDraws
    transitions: jax.Array


def key_of(seed: jax.Array, number: Any) -> jax.Array:
    return jax.random.wrap_key_data(jnp.stack([seed, jnp.asarray(number).astype(seed.dtype)]), impl="threefry2x32")


def run(
    capacity: int,
    target: SampledDensity,
    metric: Metric,
    seed: jax.Array,
    stretch: Stretch,
    starts: Any,
    step_sizes: Any,
) -> ChainDraws:
    """One chain after the other, from rows of v. In step, each would wait for the longest trajectory."""
    from blackjax.adaptation.step_size import dual_averaging_adaptation
    from blackjax.mcmc import nuts

    size, dtype = target.size, metric.centre.dtype
    of_kernel = jnp.result_type(float)  # BlackJAX's sums are in JAX's default type, whatever that of the data

    def in_standard_coordinates(one: jax.Array) -> jax.Array:
        return target.log_density(metric.placed(one.astype(dtype))).astype(of_kernel)

    log_density = with_gradient(in_standard_coordinates, target.joint.problem)
    first_adaptation, adapted, final_step_size = dual_averaging_adaptation(stretch.acceptance)

    def advance(key: jax.Array, chain: _RunningChain) -> _RunningChain:
        drawn, slot = chain.drawn, chain.transitions // stretch.thinning
        step_size = jnp.where(stretch.adapts, jnp.exp(chain.adaptation.log_step_size), drawn.step_size).astype(dtype)
        step_size *= 1 + _JITTER * jnp.cos(_GOLDEN_ANGLE * chain.transitions.astype(dtype))
        own_key = jax.random.fold_in(key, chain.transitions)
        state, info = nuts.build_kernel()(
            own_key, chain.state, log_density, step_size, jnp.ones(size, of_kernel), _MOST_DOUBLINGS
        )
        is_due = chain.transitions % _HEARTBEAT == 0
        watch = target.joint.problem.watch
        drawn = drawn._replace(
            draws=drawn.draws.at[slot].set(state.position.astype(dtype)),
            gradients=drawn.gradients.at[slot].set(state.logdensity_grad.astype(dtype)),
            log_densities=drawn.log_densities.at[slot].set(state.logdensity.astype(dtype)),
            divergences=drawn.divergences + info.is_divergent,
            steps=drawn.steps + info.num_integration_steps.astype(jnp.int32),
            was_interrupted=when(is_due, lambda: is_interrupted(watch, step_size + slot), drawn.was_interrupted),
        )
        adaptation = adapted(chain.adaptation, jnp.nan_to_num(info.acceptance_rate))
        return _RunningChain(state, _typed_like(adaptation, chain.adaptation), drawn, chain.transitions + 1)

    def goes_on(chain: _RunningChain) -> jax.Array:
        return (chain.transitions < stretch.count * stretch.thinning) & ~chain.drawn.was_interrupted

    def of_chain(own: tuple[jax.Array, jax.Array, jax.Array]) -> ChainDraws:
        key, start, step_size = own
        room, zero = jnp.zeros((capacity, size), dtype), jnp.int32(0)
        blank = ChainDraws(room, room, room[:, 0], start, step_size, zero, zero, jnp.array(False))
        first = _RunningChain(
            nuts.init(metric.standardised(start).astype(of_kernel), log_density),
            first_adaptation(step_size),
            blank,
            zero,
        )
        last = jax.lax.while_loop(goes_on, lambda chain: advance(key, chain), first)
        step_size = jnp.where(stretch.adapts, final_step_size(last.adaptation), step_size).astype(dtype)
        return last.drawn._replace(last=metric.placed(last.state.position.astype(dtype)), step_size=step_size)

    return jax.lax.map(of_chain, (jax.random.split(key_of(seed, stretch.number), len(starts)), starts, step_sizes))


def _typed_like(new: Any, old: Any) -> Any:
    return jax.tree.map(lambda leaf, like: jnp.asarray(leaf, jnp.result_type(like)), new, old)
