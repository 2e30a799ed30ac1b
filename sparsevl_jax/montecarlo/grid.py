"""The grid of conditions, and the random key of each of its points.

A data set's *position* is its place in the flattened (grid axes..., dataset) array.
"""

import hashlib
import itertools
import json
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Set
from typing import Any

import jax
import numpy as np

Value = bool | int | float | str
RESERVED_NAMES = ("dataset", "failed")


class Grid:
    """Validated axes, `repeats` data sets at each of their points, and the seed."""

    def __init__(self, axes: Mapping[str, Any], repeats: int, seed: int) -> None:
        if not isinstance(axes, Mapping):
            raise TypeError(f"grid must be a dict of name -> values, not {type(axes).__name__}")
        self.axes = {name: _axis(name, values) for name, values in axes.items()}
        self.repeats = whole_number("repeats", repeats, minimum=1)
        self.seed = whole_number("seed", seed, minimum=0)
        self.shape = (*(len(values) for values in self.axes.values()), self.repeats)
        self.size = math.prod(self.shape)
        points = itertools.product(*(map(_spelling, values.tolist()) for values in self.axes.values()))
        self._point_keys = np.array([self._key_words(point) for point in points], np.uint32)

    def _key_words(self, point: tuple[str, ...]) -> np.ndarray:
        # Stored results depend on this recipe: changing it needs a new format version.
        text = json.dumps([self.seed, sorted(zip(self.axes, point, strict=True))])
        return np.frombuffer(hashlib.sha256(text.encode()).digest()[:8], "<u4")

    def point_keys(self, positions: np.ndarray) -> np.ndarray:
        """The two key words of the grid point of each position."""
        return self._point_keys[positions // self.repeats]

    def values(self, positions: np.ndarray) -> dict[str, np.ndarray]:
        """The value of every axis at each position."""
        indices = np.unravel_index(positions, self.shape)[:-1]
        return {name: values[i] for (name, values), i in zip(self.axes.items(), indices, strict=True)}

    def positions_at(self, fixed: Mapping[str, Value]) -> np.ndarray:
        """The positions of all data sets at which the given axes have the given values."""
        indices = [
            np.flatnonzero(values == fixed[name]) if name in fixed else np.arange(len(values))
            for name, values in self.axes.items()
        ]
        return np.ravel_multi_index(np.ix_(*indices, np.arange(self.repeats)), self.shape).ravel()


def whole_number(name: str, value: Any, *, minimum: int) -> int:
    """`value` as an int, or an error that names the argument."""
    is_integer_array = getattr(value, "shape", None) == () and jax.dtypes.issubdtype(value.dtype, np.integer)
    if type(value) is not int and not is_integer_array:
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if not minimum <= int(value) < 2**63:
        raise ValueError(f"{name} must be at least {minimum} and below 2**63, not {value}")
    return int(value)


def is_valid_name(name: object) -> bool:
    """Whether `name` is free to be used for a dimension or variable, and can be stored in netCDF."""
    return isinstance(name, str) and name != "" and "/" not in name and name not in RESERVED_NAMES


def _axis(name: str, values: Any) -> np.ndarray:
    if not is_valid_name(name):
        raise ValueError(f"grid names must be strings without '/', other than {RESERVED_NAMES}; got {name!r}")
    is_scalar = isinstance(values, str | bytes) or getattr(values, "ndim", 1) == 0
    if is_scalar or isinstance(values, Set | Mapping) or not isinstance(values, Iterable):
        raise TypeError(f"grid[{name!r}] must be a list or 1-D array of values, not {values!r}")
    items = [_value(name, item) for item in (np.asarray(values) if hasattr(values, "ndim") else values)]
    if not items:
        raise ValueError(f"grid[{name!r}] is empty")
    kinds = {type(item) for item in items}
    if len(kinds) > 1 and kinds != {int, float}:
        raise TypeError(f"grid[{name!r}] mixes {' and '.join(sorted(kind.__name__ for kind in kinds))}")
    spelling, count = Counter(map(_spelling, items)).most_common(1)[0]
    if count > 1:
        raise ValueError(f"grid[{name!r}] has {spelling} more than once; raise repeats for more data sets")
    return np.array(items)


def _value(name: str, item: Any) -> Value:
    array = np.asarray(item)
    if array.ndim != 0 or array.dtype.kind not in "biufU":
        raise TypeError(f"grid[{name!r}] must hold single numbers, strings or booleans, not {item!r}")
    if array.dtype.kind != "f":
        return array.item()
    if np.isnan(array):
        raise ValueError(f"grid[{name!r}] contains NaN")
    return float(str(array))  # the shortest decimal, so that a float32 0.1 is the point 0.1


def _spelling(value: Value) -> str:
    """One text for values that mean the same: 1 and 1.0, or 0.3 and 0.1 + 0.2."""
    if isinstance(value, float):
        rounded = value if value.is_integer() else float(f"{value:.12g}")
        return repr(int(rounded) if rounded.is_integer() else rounded)
    return json.dumps(value)
