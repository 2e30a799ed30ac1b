"""Eigenvalues and eigenvectors of a symmetric matrix, in a form that suits a batch on any device.

A GPU's own eigensolver takes its workspace while it runs, where no sweep can plan for it, and its older versions take
the lanes one by one. A batch there uses Jacobi's rotations, which are plain arithmetic on arrays of a known size.
"""

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.batching import unbatched_on_cpu
from sparsevl_jax.numerics.special import divide_or_zero

Pair = tuple[jax.Array, jax.Array]

_LARGEST_FOR_JACOBI = 512  # rows; a larger matrix keeps a device busy alone, and rotations would take far longer
_MOST_SWEEPS = 40  # ends the loop if rounding keeps the last digit from settling


def eigh(matrix: jax.Array) -> Pair:
    """The eigenvalues in rising order, and the eigenvectors as columns. Both are NaN if the matrix is not finite."""
    is_finite = jnp.isfinite(matrix).all()
    in_batch = by_jacobi if len(matrix) <= _LARGEST_FOR_JACOBI else jax.custom_batching.sequential_vmap(_by_library)
    values, vectors = unbatched_on_cpu(_by_library, in_batch)(jnp.where(is_finite, matrix, 0))
    return jnp.where(is_finite, values, jnp.nan), jnp.where(is_finite, vectors, jnp.nan)


def _by_library(matrix: jax.Array) -> Pair:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


def by_jacobi(matrix: jax.Array) -> Pair:
    """Jacobi's method, with the rotations in the parallel order of Brent and Luk (1985).

    A round turns A into JᵀAJ, where J rotates n / 2 pairs of coordinates so that each pair's off-diagonal element
    vanishes. A sweep of n − 1 rounds meets every pair once. The sweeps end when what is off the diagonal is rounding.
    """
    size, largest = len(matrix), jnp.max(jnp.abs(matrix))
    # An odd size gets one more coordinate, which no rotation mixes with the others.
    scaled = jnp.pad(divide_or_zero(matrix + matrix.T, 2 * largest), (0, size % 2))
    identity = jnp.eye(len(scaled), dtype=scaled.dtype)
    negligible = jnp.finfo(scaled.dtype).eps ** 2 * jnp.sum(scaled**2)

    def is_unfinished(state: tuple[Pair, jax.Array]) -> jax.Array:
        (rotated, _), sweeps = state
        return (jnp.sum((1 - identity) * rotated**2) > negligible) & (sweeps < _MOST_SWEEPS)

    def sweep(state: tuple[Pair, jax.Array]) -> tuple[Pair, jax.Array]:
        pair, sweeps = state
        return jax.lax.fori_loop(1, len(scaled), lambda _, pair: _round(*pair), pair), sweeps + 1

    (_, basis), _ = jax.lax.while_loop(is_unfinished, sweep, ((scaled, identity), jnp.int32(0)))
    # Rayleigh's quotients are free of the rounding that the diagonal has gathered over the rounds.
    values = largest * (jnp.sum((basis @ scaled) * basis, axis=1) / jnp.sum(basis**2, axis=1))[:size]
    order = jnp.argsort(values)
    return values[order], basis[order, :size].T


def _round(matrix: jax.Array, basis: jax.Array) -> Pair:
    """Rotate each coordinate i of the first half with i + n / 2, and then seat all beside their next partners.

    The tangent of each angle is the smaller root of t² + t (Aⱼⱼ − Aᵢᵢ) / Aᵢⱼ = 1. `basis` has a vector in each row.
    """
    half = len(matrix) // 2
    gap, coupling = matrix.diagonal()[half:] - matrix.diagonal()[:half], 2 * matrix.diagonal(half)
    tangent = divide_or_zero(jnp.where(gap < 0, -coupling, coupling), jnp.abs(gap) + jnp.hypot(gap, coupling))
    secant = jnp.sqrt(1 + tangent**2)
    sine, of_half_angle = (tangent / secant)[:, None], (tangent / (1 + secant))[:, None]

    def rotated(rows: jax.Array) -> jax.Array:
        """As a small change of each row, so that the rounding of a cosine near 1 does not add up over the rounds."""
        first, second = rows[:half], rows[half:]
        return jnp.vstack(
            [first - sine * (second + of_half_angle * first), second + sine * (first - of_half_angle * second)]
        )

    are_partners = jnp.eye(2 * half, k=half, dtype=bool) | jnp.eye(2 * half, k=-half, dtype=bool)
    matrix, seats = jnp.where(are_partners, 0, rotated(rotated(matrix).T)), _next_seats(half)
    return matrix[seats][:, seats], rotated(basis)[seats]


def _next_seats(half: int) -> np.ndarray:
    """As in a round-robin tournament: the first keeps its place, and the others move on by one around the table."""
    seats, circle = np.arange(2 * half), np.r_[1:half, 2 * half - 1 : half - 1 : -1]
    seats[circle] = np.roll(circle, 1)
    return seats
