"""g and its arguments, split into the arrays that are traced and everything else."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from sparsevl_jax._core.checks import as_array, check_survives_jax
from sparsevl_jax._core.labels import is_frame
from sparsevl_jax._core.sharding import gathered
from sparsevl_jax._core.tree import PyTree


@jax.tree_util.register_pytree_with_keys_class
class Columns(dict):
    """A DataFrame as g sees it: `d["dose"]`, `d.dose`, and `d[["a", "b"]]` for a matrix."""

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, list):
            return jax.numpy.stack([self[one] for one in name], axis=-1)
        return super().__getitem__(name)

    def __missing__(self, name: Any) -> Any:
        raise KeyError(f"there is no column {name!r} among {list(self)}; a Dynamic model gets none that hold text")

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"a DataFrame in args reaches g as its columns, and has no {name!r}")
        return self[name]

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[Any, ...]]:
        return [(jax.tree_util.DictKey(name), column) for name, column in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], values: Any) -> "Columns":
        return cls(zip(names, values, strict=True))


class Call(NamedTuple):
    """`(g, args)`, with arrays and floats apart. Ints, strings and functions stay as they are."""

    arrays: list[Any]
    others: list[Any]  # None where an array was taken out
    structure: Any

    @classmethod
    def of(cls, call: PyTree, *, keep_frames: bool = False) -> "Call":
        leaves, structure = jax.tree.flatten(call)
        arrays = [None if keep_frames and is_frame(leaf) else _as_traceable(leaf) for leaf in leaves]
        others = [leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True)]
        return cls([array for array in arrays if array is not None], others, structure)

    def given(self, arrays: Any) -> PyTree:
        remaining = iter(arrays)
        return self.structure.unflatten([next(remaining) if other is None else other for other in self.others])


def readings(g: Any, args: Any) -> Iterator[Call]:
    """The ways to hand `args` to g, which differ if one is a DataFrame: as a matrix, by column, and untraced."""
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as args=(x,), not a {type(args).__name__}")
    call = g, tuple(args)
    yield Call.of(call)
    if any(map(is_frame, jax.tree.leaves(call))):
        yield Call.of(by_column(call))
        yield Call.of(call, keep_frames=True)


def by_column(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: Columns(leaf.items()) if is_frame(leaf) else leaf, tree)


def _as_traceable(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array | float):
        return gathered(leaf)
    if not (hasattr(leaf, "__array__") or hasattr(leaf, "toarray")) or isinstance(leaf, type | np.integer):
        return None
    if is_frame(leaf) and np.asarray(leaf).dtype == object:
        return None
    array = as_array(leaf, "args")
    if array.dtype.kind not in "biufc":
        return None
    check_survives_jax(array, "args")
    return array
