"""A second attempt for a model that unfolds in time: fit its first few points, and let more in step by step.

Over a short stretch a dynamical model is nearly linear and has one mode, which each longer stretch then only refines.
This needs no knowledge of g. Time is taken to be the longest axis of each output.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.tree import select
from sparsevl_jax.methods.attempts import Attempt, Proposal, SecondAttempt
from sparsevl_jax.methods.laplace.iteration import Goal
from sparsevl_jax.methods.laplace.start import LaplaceStart, Window
from sparsevl_jax.methods.problem import Problem

_GROWTH = 1.25  # straight from the first window to the whole, a search for chaotic equations fails
_LEAST_LENGTH = 8  # a shorter output gains nothing from windows, and need not compile them
_NOISE_SHARE = 0.01  # of the variance of y; a few points cannot tell the noise, and under much of it they teach nothing
_HOLDS_NOISE = True  # at that share; a search that learns it from a few points can fail
_DAMPING = 0.0  # a window starts near its mode, and damping would shorten its first step until it seemed to be there
# In posterior SDs. Nearer to a window's mode lie models that fit its noise by an unstable trajectory, and from those
# no longer window can be fitted.
_TOLERANCE = 2.0
# In noise SDs. Points that are missed by more, as on the wrong wing of Lorenz's attractor, lead to a wrong mode.
_SURPRISE = 10.0
_SUSPECT = 2.5  # an autocorrelation of the residuals, in its standard errors, that shows a converged search to be wrong
_MARGIN = 1.0  # nats, by which this attempt must be better; rounding would choose between mirrored modes
_CONVERGENCE = 10.0  # nats, that it is worth; were it worth any number, a wrong mode would beat a slow, right search


def _applies_to(problem: Problem) -> bool:
    is_long = _whole_length(problem.data.layout) >= _LEAST_LENGTH
    return is_long and not problem.has_linear_predictor and not problem.data.integral


def _propose(problem: Problem, attempt: Attempt) -> Proposal:
    """The first window, if a search of all the data seems to have missed; or the next, if this was a window."""
    start, solution = attempt.start, attempt.solution
    residual = problem.data.residuals(attempt.ending.eta, solution.point.noise)
    may_begin = start.window.may_begin & (True if start.is_relaxed is None else start.is_relaxed)
    begins = may_begin & (~solution.report.converged | _has_signal(problem, residual))

    noise, learned = problem.data.at_noise_share(_NOISE_SHARE), jnp.zeros_like(solution.point.learned)
    afresh = solution.point._replace(z=start.window.origin, noise=noise, learned=learned)
    length = _longer(problem, jnp.where(begins, 1, start.window.length), residual)
    following = start._replace(
        point=select(begins, afresh, solution.point),
        damping=_DAMPING * start.damping,
        window=start.window._replace(length=length, is_second_attempt=jnp.array(True), may_begin=jnp.array(False)),
        is_beside_saddle=jnp.array(False),
    )
    return Proposal(begins | is_partial(problem, start.window), following)


GROWING_WINDOWS = SecondAttempt(_applies_to, _propose)


def whole(problem: Problem, start: LaplaceStart, was_given: jax.Array) -> Window:
    """All the data. A start that the user has given is not second-guessed."""
    return Window(jnp.int32(_whole_length(problem.data.layout)), jnp.array(False), ~was_given, start.point.z)


def is_partial(problem: Problem, window: Window | None) -> jax.Array:
    return jnp.array(False) if window is None else window.length < _whole_length(problem.data.layout)


def within(problem: Problem, window: Window) -> Problem:
    """The later points count as not observed."""
    data = problem.data.restricted(window.length >= _times(problem.data.layout))
    return replace(problem, data=data.with_least_noise(_NOISE_SHARE * is_partial(problem, window)))


def adjusted(goal: Goal, problem: Problem, window: Window, max_iterations: int) -> Goal:
    """The search of a window only finds a start for the next."""
    is_window = is_partial(problem, window)
    return goal._replace(
        is_preliminary=goal.is_preliminary | is_window,
        holds_noise=is_window & _HOLDS_NOISE,
        tolerance=jnp.where(is_window, _TOLERANCE, goal.tolerance),
        max_iterations=jnp.where(is_window, jnp.minimum(max_iterations, goal.max_iterations), goal.max_iterations),
    )


def choose(problem: Problem, kept: Attempt, latest: Attempt) -> Attempt:
    """This attempt replaces the first search only once it has all the data, and only if it is clearly better."""
    window = latest.start.window
    old, new = (
        one.solution.posterior.free_energy + _CONVERGENCE * one.solution.report.converged for one in (kept, latest)
    )
    is_better = ~(new - old <= _MARGIN) & jnp.isfinite(new) & ~is_partial(problem, window)
    return select(~window.is_second_attempt | is_better, latest, kept)


def _whole_length(outputs: Layout) -> int:
    return max(max(shape, default=1) for shape in outputs.shapes)


def _times(outputs: Layout) -> np.ndarray:
    """For each row, the shortest window that holds it."""
    steps = (np.indices(shape or (1,))[np.argmax(shape or 1)].ravel() for shape in outputs.shapes)
    return np.concatenate([1 + own * _whole_length(outputs) // (own.max() + 1) for own in steps]).astype(np.int32)


def _has_signal(problem: Problem, residual: jax.Array) -> jax.Array:
    """Whether the residuals' autocorrelation at lag 1, whose standard error is 1 / √n, is beyond chance."""
    outputs = problem.data.layout
    series = [
        jnp.moveaxis(residual[at].reshape(shape or 1), int(np.argmax(shape or 1)), 0)
        for at, shape in zip(outputs.slices, outputs.shapes, strict=True)
    ]
    lagged = sum(jnp.sum(one[1:] * one[:-1]) for one in series)
    return ~(lagged * jnp.sqrt(problem.data.count) <= _SUSPECT * residual @ residual)


def _longer(problem: Problem, length: jax.Array, residual: jax.Array) -> jax.Array:
    """A quarter longer, or up to the first new point that the fit so far does not foresee."""
    times, longest = _times(problem.data.layout), jnp.ceil(_GROWTH * length).astype(jnp.int32)
    is_surprising = (times > length) & ~(jnp.abs(residual) < _SURPRISE)
    return jnp.minimum(jnp.min(jnp.where(is_surprising, times, longest)), jnp.minimum(longest, times.max()))
