"""A user's callable, split into the arrays that go in as arguments and the rest."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from sparsevl_jax._core.checks import as_array, check_survives_jax
from sparsevl_jax._core.jaxprs import is_key

Experiment = Callable[..., Any]


class Skeleton(NamedTuple):
    """An experiment without its array leaves."""

    treedef: Any
    leaves: tuple[Any, ...]  # None where an array was taken out

    def fill(self, arrays: list[Any]) -> Experiment:
        remaining = iter(arrays)
        return self.treedef.unflatten([next(remaining) if leaf is None else leaf for leaf in self.leaves])


def split(experiment: Experiment) -> tuple[Skeleton, list[Any]]:
    """The skeleton of `experiment`, and its array leaves in the current precision."""
    if not callable(experiment):
        raise TypeError(f"experiment must be callable as experiment(key, **point), not {experiment!r}")
    leaves, treedef = jax.tree.flatten(experiment)
    static = tuple(None if _is_argument(leaf) else leaf for leaf in leaves)
    return Skeleton(treedef, static), [_as_argument(leaf) for leaf in leaves if _is_argument(leaf)]


def is_array(value: Any) -> bool:
    return isinstance(value, jax.Array) or (isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc")


def _is_argument(leaf: Any) -> bool:
    return is_array(leaf) or isinstance(leaf, float)


def _as_argument(leaf: Any) -> Any:
    if is_key(leaf):
        return leaf
    array = as_array(leaf, "experiment")
    check_survives_jax(array, "experiment")
    return array.astype(jax.dtypes.canonicalize_dtype(float if array.dtype.kind == "f" else array.dtype))
