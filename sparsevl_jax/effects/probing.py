"""Finding out from g itself which level each of its rows reads, by moving some levels and seeing which rows change."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.tree import record, static
from sparsevl_jax.models.traced import TracedModel
from sparsevl_jax.numerics.special import irregular, rounding_of

NONE, MANY = -1, -2  # in place of a level
Leaves = dict[int, jax.Array]  # by their place among all the parameters


@record
class Placed:
    """g as a function of the other parameters and of the standard values u."""

    model: TracedModel
    place: TracedModel  # from all the leaves, with u, to the values b of the random effects
    effects: tuple[int, ...] = static()
    row_widths: tuple[int, ...] = static()  # for each output, the elements of eta that one density reads

    def values(self, leaves: Leaves) -> jax.Array:
        """b, leaf after leaf."""
        return self.place.at_leaves([leaves[k] for k in sorted(leaves)])

    def eta(self, leaves: Leaves, values: jax.Array | None = None) -> jax.Array:
        placed = self.place.outputs.unflatten(self.values(leaves) if values is None else values)
        given = leaves | dict(zip(self.effects, placed, strict=True))
        return self.model.at_leaves([given[k] for k in sorted(given)])

    def by_row(self, flat: jax.Array) -> list[jax.Array]:
        """For each output, its part of a vector like eta, with a row for each density."""
        places = zip(self.model.outputs.slices, self.row_widths, strict=True)
        return [flat[at].reshape(-1, width) for at, width in places]


class Reading(NamedTuple):
    """What depends on one leaf."""

    levels: jax.Array  # for each row, and then for each element of b: the level that it reads, or NONE or MANY
    moves_spread: jax.Array  # some element of eta changes that is not the first of its row

    def joined(self, other: "Reading", may_conflict: Any = True) -> "Reading":
        """Unless the `other` may conflict, it only speaks for the rows that have shown no level."""
        conflicts = (other.levels != NONE) & (other.levels != self.levels) & may_conflict
        offered = jnp.where((other.levels == MANY) & jnp.logical_not(may_conflict), NONE, other.levels)
        levels = jnp.where(self.levels == NONE, offered, jnp.where(conflicts, MANY, self.levels))
        return Reading(levels, self.moves_spread | other.moves_spread)


def _changes_from(before: jax.Array) -> Callable[[jax.Array], jax.Array]:
    rounding = rounding_of(before)
    return lambda after: (
        ~((abs(after - before) <= rounding) | (after == before) | (jnp.isnan(after) & jnp.isnan(before)))
    )


def read(placed: Placed, leaves: Leaves, leaf: int, distance: jax.Array) -> Reading:
    """For each binary digit, the levels whose number has it move by about `distance`, and then all the others.

    A row that reads one level changes just once for each digit, which spells out its level. One that changes twice for
    some digit reads several. So the search is its own proof, and takes 2 log₂(levels) runs of g.
    """
    u, size = leaves[leaf], placed.model.outputs.size
    move = distance * (1 + 0.4 * irregular(u.size, u.dtype).reshape(u.shape))

    def outputs(u: jax.Array) -> tuple[jax.Array, jax.Array]:
        values = placed.values(moved := leaves | {leaf: u})
        return placed.eta(moved, values), values

    changes = [_changes_from(before) for before in outputs(u)]

    def changed(chosen: jax.Array) -> tuple[jax.Array, jax.Array]:
        after = outputs(jnp.where(chosen.reshape(-1, *[1] * (u.ndim - 1)), u + move, u))
        of_eta, of_values = (change(one) for change, one in zip(changes, after, strict=True))
        rows = placed.by_row(of_eta[:size])
        of_spread = jnp.any(jnp.stack([own[:, 1:].any() for own in rows]))
        return jnp.concatenate([*(own.any(axis=1) for own in rows), of_values]), of_spread

    def with_digit(found: Reading, digit: jax.Array) -> tuple[Reading, None]:
        has_digit = (jnp.arange(len(u), dtype=jnp.int32) & digit) > 0
        (with_it, without), of_spread = jax.lax.map(changed, jnp.stack([has_digit, ~has_digit]))
        level = jnp.where(with_it | without, jnp.maximum(found.levels, 0) + digit * with_it, found.levels)
        levels = jnp.where((with_it & without) | (found.levels == MANY), MANY, level)
        return Reading(levels, found.moves_spread | of_spread.any()), None

    digits: Any = 2 ** np.arange(max(len(u) - 1, 1).bit_length(), dtype=np.int32)
    return jax.lax.scan(with_digit, nothing_read(placed), digits)[0]


def nothing_read(placed: Placed) -> Reading:
    return Reading(jnp.full(row_count(placed) + placed.place.outputs.size, NONE, jnp.int32), jnp.array(False))


def row_count(placed: Placed) -> int:
    places = zip(placed.model.outputs.slices, placed.row_widths, strict=True)
    return sum((at.stop - at.start) // width for at, width in places)


def with_one_more_level(layout: Layout, leaves: Any) -> Layout:
    shapes = ((shape[0] + 1, *shape[1:]) if k in leaves else shape for k, shape in enumerate(layout.shapes))
    return Layout(layout.structure, tuple(shapes))


class Beyond(NamedTuple):
    """For each output of a function."""

    is_unchanged: jax.Array  # by a further level that is a copy of the last
    reads_it: jax.Array


def beyond_the_levels(model: TracedModel, extended: TracedModel, leaves: list[jax.Array], leaf: int) -> Beyond:
    """JAX takes an index that is too large, or −1, for the last level. Given one more level, it takes that instead.

    `extended` is the same function, traced with that further level. Where the level changes an output even as a copy
    of the last, as it would a mean of all levels, nothing follows.
    """
    values = leaves[leaf]

    def with_last(last: jax.Array) -> jax.Array:
        return extended.at_leaves([*leaves[:leaf], jnp.concatenate([values, last]), *leaves[leaf + 1 :]])

    changes = _changes_from(model.at_leaves(leaves))
    is_unchanged = ~changes(with_last(values[-1:]))
    return Beyond(is_unchanged, is_unchanged & changes(with_last(values[-1:] + 1 + abs(values[-1:]) / 3)))
