"""A cheap first descent from the dense Gaussian start, on the model linearised there.

Most weights reach zero here, at two matrix-vector products a step. The Newton iterations that follow
then are half as many, have at most n weights left, and skip their n × p work.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import select
from sparsevl_jax.methods.laplace.equations import Point, energy_at
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.matrices import scale_columns
from sparsevl_jax.numerics.special import divide_or_zero
from sparsevl_jax.priors import Space

_ROUNDS, _STEPS = 7, 20  # the noise is updated once a round; fewer of either leave too many weights to Newton's steps
_MOMENTUM = 0.945  # without it too many weights are left for the descent to save any iteration
_STEP_SIZE = 1.15  # over the bound that the columns' correlation sets, which is too cautious once most weights are zero
_NOISE_LIMIT = 0.25  # of its log precision in a round; a leap down zeroes true weights for good, and one up keeps false
_POWER_CURVATURE = 2.0  # f″ θ / f′ for f = θ³; without it a weight on its way to zero swings chaotically
_NEGLIGIBLE = 1e-3  # information; a weight left a hair off zero keeps the curvature of a kink, which spoils the SDs


class _SparseSquares(NamedTuple):
    """‖target − rows · w‖² in the sparse weights, at the first noise precision."""

    space: Space
    rows: Any
    target: jax.Array
    bound: jax.Array  # a diagonal that bounds rowsᵀ rows


class _Descent(NamedTuple):
    z: jax.Array
    ahead: jax.Array  # where momentum carries it
    slope: jax.Array  # dw / dz
    residual: jax.Array


class _Round(NamedTuple):
    descent: _Descent
    log_ratio: jax.Array  # of the noise precision to the first
    used: jax.Array  # the degrees of freedom that the fit takes


def thin(problem: Problem, point: Point, *, rough: bool) -> Point:
    """Move the sparse weights and, with a single output, the noise. Keep `point` unless the energy rises.

    `rough` takes the steps in float32, so that rounding has more say in which mode is reached.
    """
    is_sparse, w = problem.space.sparse, problem.space.params(point.z)
    rows, residual = problem.least_squares(w, *problem.linearise(w), point.noise)
    rows = scale_columns(rows, is_sparse)
    target, information = residual + rows @ w, (rows**2).sum(axis=0)

    dtype = jnp.float32 if rough else w.dtype
    parts = (problem.space, rows, target, jnp.where(is_sparse, point.z, 0))
    space, rows, target, z = jax.tree.map(lambda x: x.astype(dtype) if x.dtype == w.dtype else x, parts)
    bound = information.astype(dtype) * _crowding(rows, information.astype(dtype)) / _STEP_SIZE
    squares = _SparseSquares(space, rows, target, bound)

    def one_round(_: int, last: _Round) -> _Round:
        ratio = jnp.exp(last.log_ratio).astype(dtype)
        descent = jax.lax.fori_loop(0, _STEPS, lambda _, one: _step(squares, ratio, one), last.descent, unroll=2)
        return _with_noise_updated(problem, point, information, ratio, last._replace(descent=descent))

    first = _Round(_Descent(z, z, z, target), jnp.zeros_like(w[0]), 0.7 * problem.data.count)
    descent, log_ratio, _ = jax.lax.fori_loop(0, _ROUNDS, one_round, first)
    is_uninformed = jnp.exp(log_ratio) * information * descent.slope**2 < _NEGLIGIBLE
    has_vanished = is_uninformed & (jnp.abs(descent.z) < 0.1 * jnp.abs(point.z))
    z = jnp.where(is_sparse, jnp.where(has_vanished, 0, descent.z), point.z)
    return _if_higher(problem, Point(z, point.noise + log_ratio, point.learned), point)


def _step(squares: _SparseSquares, ratio: jax.Array, last: _Descent) -> _Descent:
    """Nesterov's (1983) accelerated ascent of the energy, with each weight's step divided by its own curvature."""
    w, slope = jax.jvp(squares.space.to_params, (last.ahead,), (jnp.ones_like(last.z),))
    residual = squares.target - squares.rows @ w
    gradient = ratio * slope * (residual @ squares.rows)  # of the log likelihood in z
    of_map = _POWER_CURVATURE * jnp.maximum(-divide_or_zero(gradient, last.ahead), 0)
    z = last.ahead + (gradient - last.ahead) / (1 + ratio * squares.bound * slope**2 + of_map)
    return _Descent(z, z + _MOMENTUM * (z - last.z), slope, residual)


def _with_noise_updated(
    problem: Problem, point: Point, information: jax.Array, ratio: jax.Array, last: _Round
) -> _Round:
    """The usual update, with the degrees of freedom d that the fit would take if the columns were independent draws.

    Those solve d = Σⱼ sⱼ / (1 + sⱼ), where sⱼ is the information on weight j times 1 − d / n.
    """
    term, (descent, log_ratio, used) = problem.data.white_noise, last
    if term is None or not term.learned_size:
        return last
    for _ in range(2):
        own = ratio * information * descent.slope**2 * (1 - used / term.count)
        odds = jnp.sum(own / (1 + own)) / (term.count - used)
        used = term.count * odds / (1 + odds)
    misfit = ratio * descent.residual @ descent.residual
    change = term.precision_shift(point.noise[0] + log_ratio, misfit, term.count - used)
    return _Round(descent, log_ratio + jnp.clip(change, -_NOISE_LIMIT, _NOISE_LIMIT), used)


def _if_higher(problem: Problem, new: Point, old: Point) -> Point:
    """The steps are longer than is safe, and can diverge on data without noise."""
    before, after = jax.lax.map(lambda z: energy_at(problem, z, new.noise), jnp.stack([old.z, new.z]))
    return select(after > before, new, old)


def _crowding(rows: jax.Array, information: jax.Array) -> jax.Array:
    """The largest eigenvalue of the columns' correlation matrix, by power iteration."""
    inverse = jnp.where(information > 0, 1 / information, 0)

    def multiply(_: int, v: jax.Array) -> jax.Array:
        return rows @ (inverse * (v @ rows)) / jnp.linalg.norm(v)

    return jnp.linalg.norm(jax.lax.fori_loop(0, 8, multiply, rows @ jnp.sqrt(inverse)))
