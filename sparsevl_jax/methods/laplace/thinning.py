"""A cheap first descent from the dense Gaussian start, on the model linearised there.

Most weights reach zero here, at two matrix-vector products a step. The Newton iterations that follow
then are half as many, have at most n weights left, and skip their n × p work.
"""

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import select
from sparsevl_jax.methods.laplace.equations import Point, energy_at
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.matrices import scale_columns
from sparsevl_jax.numerics.special import divide_or_zero

_ROUNDS, _STEPS = 7, 20  # the noise is updated once a round; with half of either, half as many iterations again follow
_MOMENTUM = 0.945  # without it too many weights are left for the descent to save any iteration
_STEP_SIZE = 1.15  # over the bound that the columns' correlation sets; at 1, a tenth more iterations follow
# Of its log precision in a round. A leap down would zero true weights for good, and one up would keep false ones: at
# 0.4 a third more iterations follow, and end in a lower mode.
_NOISE_LIMIT = 0.25


def thin(problem: Problem, point: Point, *, rough: bool) -> Point:
    """Move the sparse weights and, with a single output, the noise. Keep `point` unless the energy rises.

    `rough` takes the steps in float32, so that rounding has more say in which mode is reached.
    """
    space, term = problem.space, problem.data.white_noise
    sparse, w = space.sparse, space.params(point.z)
    rows, residual = problem.least_squares(w, *problem.linearise(w), point.noise)
    rows = scale_columns(rows, sparse)
    target, stiffness = residual + rows @ w, (rows**2).sum(axis=0)
    z, dtype = jnp.where(sparse, point.z, 0), jnp.float32 if rough else w.dtype
    space, rows, target, z = jax.tree.map(
        lambda x: x.astype(dtype) if x.dtype == w.dtype else x, (space, rows, target, z)
    )
    bound = stiffness.astype(dtype) * _crowding(rows, stiffness.astype(dtype)) / _STEP_SIZE

    def one_round(_: int, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        shift, used = state[4:]
        ratio = jnp.exp(shift).astype(dtype)

        def step(_: int, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            """Nesterov's method, with each weight's step scaled by its own curvature."""
            z, ahead = carry[:2]
            w, slope = jax.jvp(space.to_params, (ahead,), (jnp.ones_like(z),))
            left = target - rows @ w
            force = ratio * slope * (left @ rows)
            # The transform's curvature, as for θ³. Without it a weight that is pushed to zero swings chaotically.
            bend = 2 * jnp.maximum(-divide_or_zero(force, ahead), 0)
            moved = ahead + (force - ahead) / (1 + ratio * bound * slope**2 + bend)
            return moved, moved + _MOMENTUM * (moved - z), slope, left

        carry = jax.lax.fori_loop(0, _STEPS, step, state[:4], unroll=2)
        slope, left = carry[2:]
        if term is not None and term.learned_size:
            # The degrees of freedom that the fit takes, as if the columns were independent draws.
            for _ in range(2):
                information = ratio * stiffness * slope**2 * (1 - used / term.count)
                odds = jnp.sum(information / (1 + information)) / (term.count - used)
                used = term.count * odds / (1 + odds)
            change = term.precision_shift(point.noise[0] + shift, ratio * left @ left, term.count - used)
            shift += jnp.clip(change, -_NOISE_LIMIT, _NOISE_LIMIT)
        return *carry, shift, used

    initial = (z, z, z, target, jnp.zeros_like(w[0]), 0.7 * problem.data.count)
    z, _, slope, _, shift, _ = jax.lax.fori_loop(0, _ROUNDS, one_round, initial)
    # A weight that is left a hair off zero keeps the curvature of a kink, which spoils F and the SDs.
    gone = (jnp.exp(shift) * stiffness * slope**2 < 1e-3) & (jnp.abs(z) < 0.1 * jnp.abs(point.z))
    z, noise = jnp.where(sparse, jnp.where(gone, 0, z), point.z), point.noise + shift
    # The steps are longer than is safe, and can diverge on data without noise.
    before, after = jax.lax.map(lambda z: energy_at(problem, z, noise), jnp.stack([point.z, z]))
    return select(after > before, Point(z, noise, point.learned), point)


def _crowding(rows: jax.Array, stiffness: jax.Array) -> jax.Array:
    """The largest eigenvalue of the columns' correlation matrix, by power iteration."""
    inverse = jnp.where(stiffness > 0, 1 / stiffness, 0)

    def multiply(_: int, v: jax.Array) -> jax.Array:
        return rows @ (inverse * (v @ rows)) / jnp.linalg.norm(v)

    return jnp.linalg.norm(jax.lax.fori_loop(0, 8, multiply, rows @ jnp.sqrt(inverse)))
