"""Speeding up the fixed-point iterations on hyperparameters and sites."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sparsevl_jax._core.tree import first_of
from sparsevl_jax.numerics.covariance import diagonal_of
from sparsevl_jax.numerics.linalg import inverse_cholesky

_MEMORY = 6  # with only the last point, the slow directions of EP's update are not extrapolated
_DAMPING_RANGE = (0.05, 0.8)  # if it cannot fall, an update that oscillates never settles
_SPEED_UP = 2.0  # of a secant's gain, where the shift has no root ahead of it yet; it would otherwise crawl
_RIDGE = 1e-3  # relative; a small model has fewer unknowns than stored points, and their Gram matrix is singular


class Secant(NamedTuple):
    """Turns the plain update x += shift into Broyden's secant method on shift(x) = 0."""

    shift: jax.Array
    move: jax.Array
    gain: jax.Array  # the matrix that takes a shift to a move

    @classmethod
    def start(cls, x: jax.Array) -> "Secant":
        return cls(jnp.zeros_like(x), jnp.zeros_like(x), jnp.eye(len(x), dtype=x.dtype))

    def advance(self, shift: jax.Array, *, trusted: ArrayLike, limit: ArrayLike = jnp.inf) -> "Secant":
        """`trusted` says that `shift` and the last one are values of the same smooth function."""
        if not len(shift):
            return self
        explained = self.gain @ (self.shift - shift)
        contraction = self.move @ explained
        update = jnp.outer(self.move - explained, self.move @ self.gain) / jnp.where(contraction > 0, contraction, 1)
        gain = jnp.where(contraction > 0, self.gain + update, _SPEED_UP * self.gain)
        size, move = jnp.max(jnp.abs(shift)), gain @ shift
        usable = trusted & jnp.any(self.move != 0) & (size < 1) & (move @ shift > 0)
        share = 1 / jnp.maximum(1, jnp.max(jnp.abs(move)))
        move = jnp.where(usable, share * move, jnp.clip(shift, jnp.negative(limit), limit))
        return Secant(shift, move, jnp.where(usable, share * gain, jnp.eye(len(shift), dtype=shift.dtype)))


class Anderson(NamedTuple):
    """Damped updates x += damping · change, extrapolated from the last few (Anderson mixing)."""

    points: jax.Array  # each (memory, size), newest first
    changes: jax.Array
    mismatches: jax.Array
    stored: jax.Array
    damping: jax.Array

    @classmethod
    def start(cls, x: jax.Array) -> "Anderson":
        empty = jnp.zeros((_MEMORY, len(x)), x.dtype)
        return cls(empty, empty, empty, jnp.int32(0), jnp.asarray(_DAMPING_RANGE[1], x.dtype))

    def advance(self, x: jax.Array, change: jax.Array, mismatch: jax.Array) -> tuple["Anderson", jax.Array, jax.Array]:
        """The damped point and the extrapolation from it. `mismatch` is `change` on a common scale."""
        size, last_size = jnp.linalg.norm(mismatch), jnp.linalg.norm(self.mismatches[0])
        alignment = mismatch @ self.mismatches[0] / jnp.where(self.stored > 0, size * last_size, 1)
        oscillating = (alignment < -0.3) & (size > 0.8 * last_size)
        factor = first_of((oscillating, 0.7), (alignment > 0.3, 1.1), otherwise=1)
        damping = jnp.clip(self.damping * factor, *_DAMPING_RANGE)

        valid = (jnp.arange(_MEMORY) < self.stored)[:, None]
        differences = jnp.where(valid, mismatch - self.mismatches, 0) / size
        gram, overlap = differences @ differences.T, differences @ mismatch / size
        ridge = jnp.diag(_RIDGE * diagonal_of(gram) + 1e-12)
        root = inverse_cholesky(gram + ridge)
        weights = root @ (overlap @ root)
        plain = x + damping * change
        leap = weights @ (self.points + damping * self.changes - plain)
        pairs = (x, self.points), (change, self.changes), (mismatch, self.mismatches)
        points, changes, mismatches = (jnp.concatenate([new[None], old[:-1]]) for new, old in pairs)
        return Anderson(points, changes, mismatches, self.stored + 1, damping), plain, leap
