"""Pytree plumbing: immutable records, and passing arbitrary Python objects through `jit`."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

PyTree = Any
T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field of a `record` as part of its structure, not of its data."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def flatten(tree: PyTree, is_leaf: Callable[[Any], bool] | None = None) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose own annotation of the structure mypy cannot follow."""
    return jax.tree.flatten(tree, is_leaf)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def zeros_like_result(function: Callable[..., T], *args: Any) -> T:
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(function, *args))


class _ByIdentity:
    """Lets an unhashable object be a static argument."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


@record
class Packed:
    """Any pytree, split so that `jit` traces its arrays and floats and keeps the rest as they are."""

    arrays: list[Any]
    others: tuple[Any, ...] = static()
    structure: Any = static()

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        arrays = [_as_traceable(leaf) for leaf in leaves]
        others = tuple(_as_static(leaf) if a is None else None for leaf, a in zip(leaves, arrays, strict=True))
        return cls(arrays, others, structure)

    def unpack(self) -> PyTree:
        pairs = zip(self.arrays, self.others, strict=True)
        return self.structure.unflatten([_from_static(other) if a is None else a for a, other in pairs])


def _as_traceable(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array | float):
        return leaf
    if hasattr(leaf, "__array__") and not isinstance(leaf, type | np.integer):
        array = np.asarray(leaf)
        return array if array.dtype.kind in "biufc" else None
    return None


def _as_static(leaf: Any) -> tuple[type, Any]:
    try:
        hash(leaf)
    except TypeError:
        return _ByIdentity, _ByIdentity(leaf)
    return type(leaf), leaf  # the type keeps True apart from 1


def _from_static(other: tuple[type, Any]) -> Any:
    return other[1].value if other[0] is _ByIdentity else other[1]
