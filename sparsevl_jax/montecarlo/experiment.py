"""A user's callable, split into the arrays that go in as arguments and the part that selects a program."""

import functools
import hashlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

Experiment = Callable[..., Any]


@dataclass(frozen=True)
class Skeleton:
    """An experiment without its array leaves. Equal skeletons share their compiled programs."""

    cache_key: Hashable
    treedef: Any = field(compare=False)
    leaves: tuple[Any, ...] = field(compare=False)  # None where an array was taken out

    def fill(self, arrays: list[Any]) -> Experiment:
        remaining = iter(arrays)
        return self.treedef.unflatten([next(remaining) if leaf is None else leaf for leaf in self.leaves])


def split(experiment: Experiment) -> tuple[Skeleton, list[Any]]:
    """The skeleton of `experiment`, and its array leaves in the current precision."""
    if not callable(experiment):
        raise TypeError(f"experiment must be callable as experiment(key, **point), not {experiment!r}")
    leaves, treedef = jax.tree.flatten(experiment)
    static = tuple(None if _is_argument(leaf) else leaf for leaf in leaves)
    skeleton = Skeleton((treedef, tuple(map(_cache_key, static))), treedef, static)
    return skeleton, [_as_argument(leaf) for leaf in leaves if _is_argument(leaf)]


def is_array(value: Any) -> bool:
    return isinstance(value, jax.Array) or (isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc")


def is_key(array: Any) -> bool:
    return hasattr(array, "dtype") and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def to_numpy(array: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(array) if is_key(array) else array)


def _is_argument(leaf: Any) -> bool:
    return is_array(leaf) or isinstance(leaf, float)


def _as_argument(leaf: Any) -> Any:
    if is_key(leaf):
        return leaf
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(float if array.dtype.kind == "f" else array.dtype))


def _cache_key(value: Any) -> Hashable:
    if isinstance(value, functools.partial):  # compares by identity, but is often made afresh for each call
        leaves, treedef = jax.tree.flatten((value.func, value.args, value.keywords))
        return treedef, tuple(map(_cache_key, leaves))
    if is_array(value):
        return value.dtype, value.shape, hashlib.sha256(to_numpy(value).tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return object()  # it may have changed since the last call, so it never matches
    return value.__class__, value  # 1, 1.0 and True are equal, but trace differently
