"""Groups of coordinates as stacks of small blocks, and inverting many such blocks at once."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Stack(NamedTuple):
    """Groups of like size, a row for each, padded to the largest."""

    positions: np.ndarray
    mask: np.ndarray  # False in the padding

    def gather(self, x: jax.Array) -> jax.Array:
        """From the last axis; 0 in the padding."""
        return jnp.where(self.mask, x[..., self.positions], 0)

    def diagonal(self, values: Any) -> jax.Array:
        return jnp.where(np.eye(self.mask.shape[1], dtype=bool), values[..., None], 0)

    def padded(self, blocks: jax.Array) -> jax.Array:
        """`blocks` with the identity in their padding."""
        return jnp.where(self.mask[:, None] & self.mask[..., None], blocks, np.eye(self.mask.shape[1], dtype=bool))


class Groups:
    """A partition of a vector. Get one from `groups_of`."""

    def __init__(self, labels: Sequence[int]) -> None:
        # These arrays outlive a change of JAX's precision, and JAX remembers how it first read each: int32 suits both.
        _, first, self.number, counts = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
        self.sizes, self.lead = np.array([counts, first], np.int32)[:, self.number]  # for each element
        self.is_lead = self.lead == np.arange(len(self.lead))
        members = np.split(np.argsort(self.number, kind="stable"), np.cumsum(counts)[:-1])
        # A stack for each power of four keeps both the padding and the program small.
        tiers, self.stacks = np.ceil(np.log2(counts) / 2), []
        for tier in np.unique(tiers):
            chosen = np.flatnonzero(tiers == tier)
            mask = np.arange(counts[chosen].max()) < counts[chosen, None]
            self.stacks.append(Stack(np.array([np.resize(members[g], mask.shape[1]) for g in chosen], np.int32), mask))
        slots = np.concatenate([np.where(mask, index, len(self.lead)).ravel() for index, mask in self.stacks])
        self._slot = np.argsort(slots, kind="stable")[: len(self.lead)].astype(np.int32)

    def each(self, function: Callable[..., Any], *flat: Any) -> Any:
        """`function(stack, *its rows of flat)` for every stack, with each result back in the vector's order.

        The last two axes of a result are those of the stack; the very last may have length 1.
        """
        results = [function(stack, *jax.tree.map(stack.gather, flat)) for stack in self.stacks]

        def scatter(*parts: jax.Array) -> jax.Array:
            whole = (jnp.broadcast_to(x, x.shape[:-2] + s.mask.shape) for x, s in zip(parts, self.stacks, strict=True))
            return jnp.concatenate([x.reshape(*x.shape[:-2], -1) for x in whole], axis=-1)[..., self._slot]

        return jax.tree.map(scatter, *results)

    def total(self, x: jax.Array) -> jax.Array:
        """The sum over its group, for each element of the last axis."""
        return self.each(lambda _, rows: rows.sum(axis=-1, keepdims=True), x)


groups_of = functools.lru_cache(64)(Groups)


def invert(blocks: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverse and log determinant of each positive definite matrix on the last two axes.

    Gauss-Jordan elimination works on all of them in step, where LAPACK would take a call for each.
    """

    def sweep(matrix: jax.Array, here: jax.Array) -> tuple[jax.Array, jax.Array]:
        column = jnp.sum(matrix * here, axis=-1)
        pivot = jnp.sum(column * here, axis=-1)
        column, others = jnp.where(here > 0, -1, column), 1 - here
        update = column[..., None] * (column / pivot[..., None])[..., None, :]
        return matrix * jnp.outer(others, others) - update, jnp.log(pivot)

    swept, logs = jax.lax.scan(sweep, blocks, jnp.eye(blocks.shape[-1], dtype=blocks.dtype))
    return -swept, logs.sum(axis=0)


def times(blocks: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.sum(blocks * x[..., None, :], axis=-1)
