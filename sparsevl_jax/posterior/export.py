"""A posterior as ArviZ's data tree."""

import warnings
from typing import Any

import jax
import numpy as np


def to_arviz(posterior: Any, key: jax.Array, draws: int) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: install this package with its [arviz] extra") from error
    samples = [
        np.reshape(np.asarray(x), (4, draws, *x.shape[1:])) for x in jax.tree.leaves(posterior.sample(key, 4 * draws))
    ]
    groups: dict[str, Any] = {"posterior": _named(posterior._layout.leaf_names(), samples)}
    return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)


def _named(names: list[str], arrays: list[np.ndarray]) -> dict[str, np.ndarray]:
    """ArviZ drops a variable that has the name of a dimension, and refuses a slash."""
    own = (
        f"{name.replace('/', '_')}_dim_{k}" for name, x in zip(names, arrays, strict=True) for k in range(x.ndim - 2)
    )
    dimensions, named = {"chain", "draw", *own}, {}
    for name, array in zip(names, arrays, strict=True):
        new = name.replace("/", "_")
        while new in dimensions or new in named or (new != name and new in names):
            new += "_"
        if new != name:
            warnings.warn(f"to_arviz: {name!r} is named {new!r} in ArviZ", stacklevel=4)
        named[new] = array
    return named
