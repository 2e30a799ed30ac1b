"""Results that `vmap` has batched: picking lanes, and tidy tables of all of them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.tree import is_traced

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")


def pick(batch: T, shape: tuple[int, ...], index: Any) -> T:
    """`index` applies to the first axes of every leaf, which have this `shape`, and to no other."""
    if not shape:
        raise TypeError("a single fit has no lanes to pick; its parameters are in estimate and summary()")
    xp: Any = jnp if is_traced(jax.tree.leaves(index, lambda node: isinstance(node, slice))) else np
    at = xp.arange(np.prod(shape)).reshape(shape)[index]

    def of_leaf(leaf: Any) -> Any:
        if is_traced((leaf, at)):
            return jnp.reshape(leaf, (np.prod(shape), *leaf.shape[len(shape) :]))[at]
        picked = np.asarray(np.reshape(np.asarray(leaf), (np.prod(shape), *leaf.shape[len(shape) :]))[at])
        keeps = isinstance(leaf, jax.Array) and jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype
        return jax.device_put(picked) if keeps else picked

    return jax.tree.map(of_leaf, batch)


def table(
    columns: Mapping[str, Any],
    labels: Sequence[Any],
    title: str | None,
    shape: tuple[int, ...],
    names: Sequence[Any] | None = None,
) -> "pd.DataFrame":
    """Each column broadcasts to `shape` and then the labels. A `lane` is a number, or with several axes a tuple.

    `names` take the place of the numbers along the last of those.
    """
    import pandas as pd

    flat = {name: np.broadcast_to(values, (*shape, len(labels))).flatten() for name, values in columns.items()}
    places = (at if names is None else (*at[:-1], names[at[-1]]) for at in np.ndindex(shape))
    lanes = [at[0] if len(at) == 1 else at for at in places for _ in labels]
    index = pd.Index(list(labels) * int(np.prod(shape)), name=title)
    return pd.DataFrame({"lane": lanes} | flat if shape else flat, index)


def ranked_table(columns: Mapping[str, Mapping[str, Any]], by: str) -> "pd.DataFrame":
    """From columns that map names to values, with the highest of `by` first in each lane."""
    names = list(columns[by])
    stacked = {title: np.stack([np.asarray(own[name], float) for name in names], -1) for title, own in columns.items()}
    order = np.argsort(-stacked[by].reshape(-1, len(names)), kind="stable")
    whole = table(stacked, names, None, stacked[by].shape[:-1])
    return whole.iloc[(order + len(names) * np.arange(len(order))[:, None]).ravel()]
