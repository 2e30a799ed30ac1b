"""Pytree plumbing: immutable records, and operations on whole trees."""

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


def transient(**options: Any) -> Any:
    """Mark a field of a `record` as no part of the pytree. After `jit` or `vmap` it is back at its default."""
    return dataclasses.field(metadata={"transient": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, transient))
def record(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    dataclass: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fields = [field for field in dataclasses.fields(dataclass) if field.init]
    data = [field.name for field in fields if not field.metadata]
    structure, dropped = (
        [field.name for field in fields if kind in field.metadata] for kind in ("static", "transient")
    )
    return jax.tree_util.register_dataclass(dataclass, data, structure, dropped)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """A hashable value, as a pytree without leaves."""

    value: Any


def flatten(tree: PyTree, is_leaf: Callable[[Any], bool] | None = None) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose own annotation of the structure mypy cannot follow."""
    return jax.tree.flatten(tree, is_leaf)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def with_stand_ins(tree: T) -> T:
    """With numbers in place of its tracers: 0 or 1 for integers, and floats between those."""
    generator, made = np.random.default_rng(0), {}

    def stand_in(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        if id(leaf) not in made:
            values = generator.uniform(0.2, 0.8, leaf.shape)
            made[id(leaf)] = np.asarray(values if leaf.dtype.kind == "f" else values > 0.5).astype(leaf.dtype)
        return made[id(leaf)]

    return jax.tree.map(stand_in, tree)


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def first_of(*cases: tuple[Any, Any], otherwise: Any) -> jax.Array:
    """The value of the first (condition, value) that holds. `jnp.select` would compile a search for it."""
    for condition, value in reversed(cases):
        otherwise = jnp.where(condition, value, otherwise)
    return otherwise


def zeros_like_result(function: Callable[..., T], *args: Any) -> T:
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(function, *args))


def once(tree: T) -> T:
    """An optimisation barrier, which keeps XLA from working the arrays out again for each of their uses."""
    if jax.__version_info__[:2] == (0, 11):  # it cannot transpose one over several arrays, if any of them is constant
        return jax.tree.map(jax.lax.optimization_barrier, tree)
    return jax.lax.optimization_barrier(tree)


def stack(trees: list[T]) -> T:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def concatenate(trees: list[T], axis: int = 0) -> T:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis), *trees)


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def is_distribution(node: Any) -> bool:
    """One of NumPyro's, or anything like it."""
    # Asking the object itself would run the `__getattr__` of a DataFrame or a tracer.
    return not isinstance(node, type) and (
        hasattr(type(node), "log_prob") or "log_prob" in getattr(node, "__dict__", ())
    )
