"""The data of a `Dynamic` model, step by step."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.tree import PyTree, is_distribution
from sparsevl_jax.models.arguments import Columns


class Row(NamedTuple):
    u: PyTree
    # What `learn` gets. It also runs on a missed step, whose result is dropped, and a NaN there would spoil gradients.
    lesson: PyTree  # u, or that of an observed step
    y: PyTree  # with a value of the same column in each gap
    observed: PyTree


@jax.jit  # which saves tracing it on every call of a fit
def rows_of(inputs: PyTree, y: PyTree, observed: PyTree) -> Row:
    if y is None:
        return Row(inputs, inputs, None, None)

    def filled(values: jax.Array, known: jax.Array) -> jax.Array:
        largest = jnp.max(jax.lax.stop_gradient(values) * 1.0, axis=0, where=known, initial=-jnp.inf)
        return jnp.where(known, values, jnp.where(known.any(axis=0), largest, 0))

    def lesson(leaf: jax.Array) -> jax.Array:
        return jnp.where(counts.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, leaf[jnp.argmax(counts)])

    counts = is_observed(jax.tree.leaves(observed))
    return Row(inputs, jax.tree.map(lesson, inputs), jax.tree.map(filled, y, observed), observed)


def is_observed(observed: list[jax.Array]) -> jax.Array:
    """For each step, whether any of its y is."""
    return jnp.hstack([one.reshape(len(one), -1) for one in observed]).any(axis=1)


def checked_inputs(inputs: PyTree, y: PyTree) -> PyTree:
    """Without a table's columns of text."""

    def of_node(node: Any) -> Any:
        if not isinstance(node, Columns):
            return node
        return Columns((name, column) for name, column in node.items() if isinstance(column, jax.Array | np.ndarray))

    inputs = jax.tree.map(of_node, inputs, is_leaf=lambda node: isinstance(node, Columns))
    arrays = jax.tree.leaves_with_path({"y": y}) + jax.tree.leaves_with_path({"inputs": inputs})
    names = [path[0].key + jax.tree_util.keystr(path[1:]) for path, _ in arrays]
    for name, (_, leaf) in zip(names, arrays, strict=True):
        if not isinstance(leaf, jax.Array | np.ndarray) or not leaf.ndim:
            raise ValueError(
                f"Dynamic needs arrays with a row for each step, but {name} is a single value or no array; let its "
                "functions close over what all steps share"
            )
        if len(leaf) != len(arrays[0][1]):
            raise ValueError(
                f"Dynamic needs a row of inputs for each step, but {name} has length {len(leaf)} and {names[0]} has "
                f"length {len(arrays[0][1])}"
            )
    return jax.tree.map(jnp.asarray, inputs)


@dataclasses.dataclass(frozen=True)
class Stepwise:
    """A distribution for each step. They are made on demand, since not every kind can be stacked."""

    observe: Callable[..., PyTree]
    position: int  # among the leaves that `observe` returns
    steps: tuple[PyTree, PyTree]  # the states and the inputs
    size: int

    def each(self, function: Callable[..., Any], *rows: Any) -> Any:
        """`function(distribution, *rows)` at every step."""

        def at(state: PyTree, u: PyTree, *rows: Any) -> Any:
            return function(jax.tree.leaves(self.observe(state, u), is_distribution)[self.position], *rows)

        return jax.vmap(at, axis_size=self.size)(*self.steps, *rows)

    def log_prob(self, y: jax.Array) -> jax.Array:
        return self.each(lambda distribution, y: distribution.log_prob(y), y)
