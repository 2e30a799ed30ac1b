"""A second attempt for a model that unfolds in time: fit its first few points, and let more in step by step.

Over a short stretch a dynamical model is nearly linear and has one mode, which each longer stretch then only refines.
This needs no knowledge of g. Time is taken to be the longest axis of each output.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.layout import Layout
from sparsevl_jax.methods.problem import Problem

_GROWTH = 1.25  # straight from the first window to the whole, most searches for Lorenz's equations fail
_LEAST_LENGTH = 8  # a shorter output gains nothing from windows, and need not compile them
NOISE_SHARE = 0.01  # of the variance of y; a few points cannot tell the noise, and under much of it they teach nothing
# In noise SDs. Points that are missed by more, as on the wrong wing of Lorenz's attractor, pull toward a wrong mode.
_SURPRISE = 10.0
# An autocorrelation of the residuals, in its standard errors. Unheeded, it leaves three in ten searches for
# Lotka and Volterra's equations converged at a wrong mode.
_SUSPECT = 2.5


def length(outputs: Layout) -> int:
    return max(max(shape, default=1) for shape in outputs.shapes)


def apply_to(problem: Problem) -> bool:
    return not problem.model.is_linear and not problem.data.filtered and length(problem.data.layout) >= _LEAST_LENGTH


def _times(outputs: Layout) -> np.ndarray:
    """For each row, the shortest window that holds it."""
    steps = (np.indices(shape or (1,))[np.argmax(shape or 1)].ravel() for shape in outputs.shapes)
    return np.concatenate([1 + own * length(outputs) // (own.max() + 1) for own in steps]).astype(np.int32)


def has_missed(problem: Problem, residual: jax.Array) -> jax.Array:
    """Whether the residuals still hold a signal, as they do at a wrong mode."""
    outputs = problem.data.layout
    series = [int(np.argmax(shape or 1)) for shape in outputs.shapes]
    parts = [
        jnp.moveaxis(residual[at].reshape(shape or 1), axis, 0)
        for at, shape, axis in zip(outputs.slices, outputs.shapes, series, strict=True)
    ]
    lagged = sum(jnp.sum(part[1:] * part[:-1]) for part in parts)
    return ~(lagged * jnp.sqrt(problem.data.count) <= _SUSPECT * residual @ residual)


def within(problem: Problem, window: jax.Array) -> Problem:
    data = problem.data.restricted(window >= _times(problem.data.layout))
    return replace(problem, data=data.with_least_noise(NOISE_SHARE * (window < length(data.layout))))


def following(problem: Problem, window: jax.Array, residual: jax.Array) -> jax.Array:
    """A quarter longer, or up to the first new point that the fit so far does not foresee."""
    times, longest = _times(problem.data.layout), jnp.ceil(_GROWTH * window).astype(jnp.int32)
    is_surprising = (times > window) & ~(jnp.abs(residual) < _SURPRISE)
    return jnp.minimum(jnp.min(jnp.where(is_surprising, times, longest)), jnp.minimum(longest, times.max()))
