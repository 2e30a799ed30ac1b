"""Input checks that raise on concrete values and become a status flag on traced ones."""

import contextlib
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core import memory
from sparsevl_jax._core.context import own_settings

# Whether each element is acceptable, and what to say if one is not. Written with operators
# alone, so that one condition serves NumPy arrays and tracers.
Condition = tuple[Any, str]


def as_numbers(value: Any, name: str) -> Any:
    """A tracer as it is; anything else as a real NumPy array, so that checking it traces nothing."""
    if isinstance(value, jax.core.Tracer):
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value * 1.0
    if isinstance(value, list | tuple) and any(isinstance(v, jax.core.Tracer) for v in jax.tree.leaves(value)):
        return jnp.asarray(value) * 1.0
    if hasattr(value, "to_params") or hasattr(value, "log_prob"):
        raise TypeError(
            f"{name} must be a number, not a prior; to estimate it, add it to prior and use it in g, which may return "
            "a distribution such as numpyro.distributions.Normal(mean, sd)"
        )
    try:
        array = as_array(value, name)
        if value is not None and array.dtype.kind in "biufO":
            return array if array.dtype.kind == "f" else array.astype(float)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must be a dense array of real numbers, not {value!r:.60}")


def as_setting(value: Any, name: str) -> Any:
    """For each observation. A list of arrays, as of subjects, is padded with NaN to the longest."""
    if type(value) is list and len({np.shape(part) for part in value}) > 1:
        return stacked([as_numbers(part, name) for part in value], name, np.nan)
    return as_numbers(value, name)


def stacked(arrays: list[Any], name: str, fill: float | None) -> Any:
    """Shorter arrays are padded at their ends with `fill`, or else with their own last values."""
    if len({array.ndim for array in arrays}) > 1 or any(array.dtype.kind not in "biuf" for array in arrays):
        raise ValueError(f"a list in {name} must hold an array of numbers for each subject, all with the same axes")
    xp: Any = jnp if any(isinstance(array, jax.core.Tracer) for array in arrays) else np
    shape, largest = np.max([array.shape for array in arrays], axis=0), max(arrays, key=lambda array: array.size)

    def padded(array: Any) -> Any:
        array = array * 1.0 if fill is not None else array if array.size else largest
        widths = [(0, most - own) for own, most in zip(array.shape, shape, strict=True)]
        how = {"mode": "edge"} if fill is None else {"constant_values": fill}
        return xp.pad(array, widths, **how) if widths else array

    return xp.stack([padded(array) for array in arrays])


def as_array(value: Any, name: str) -> np.ndarray:
    """`np.asarray`, but what is masked or missing becomes NaN, and a sparse matrix becomes dense."""
    if type(value) is not np.ndarray:
        if np.ma.is_masked(value):
            return np.ma.filled(value.astype(np.result_type(value.dtype, 1.0)), np.nan)
        if hasattr(value, "toarray"):
            what = f"{name}, a sparse matrix of shape {value.shape}, as a dense one"
            memory.require(8.0 * np.prod(value.shape, dtype=float), what, "Use fewer rows or columns.")
            return value.toarray()
        if isinstance(value, list | tuple) and any(map(np.ma.is_masked, value)):
            return np.array([as_array(part, name) for part in value])
        if hasattr(value, "isna") and np.asarray(value).dtype == object:  # one of pandas' nullable types
            with contextlib.suppress(TypeError, ValueError):
                return value.to_numpy(float, na_value=np.nan)
    array = np.asarray(value)
    narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4
    return array.astype(np.float32) if narrow else array


def check_survives_jax(array: np.ndarray, name: str) -> None:
    """Without `jax_enable_x64`, JAX narrows 64-bit values whatever becomes of them."""
    if array.dtype.itemsize < 8 or array.dtype.kind not in "iuf" or not array.size or jax.enable_x64.value:
        return
    if array.dtype.kind == "f" and _is_well_spread(array):
        return
    with np.errstate(all="ignore"):
        narrowed = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        if array.dtype.kind == "f":
            columns = np.atleast_1d(array)
            spread = np.fmax.reduce(columns) - np.fmin.reduce(columns)
            # A spread at the level of float64's own rounding is that of a constant.
            varies = spread > 1e-14 * np.fmax.reduce(abs(columns))
            error = abs(narrowed - columns)
            lost = (error == np.inf) | (varies & (error > 0.01 * spread) & (error > 1e-30))
        else:
            lost = narrowed != array
    if lost.any():
        raise ValueError(
            f"{name} holds values, such as {np.atleast_1d(array)[np.atleast_1d(lost)][0].item()!r}, that "
            f"{narrowed.dtype} cannot keep: set jax_enable_x64, or centre and rescale them first"
        )


def _is_well_spread(array: np.ndarray) -> bool:
    """Spares most arrays the full check, which would show in the time of a small fit.

    float32 errs by at most 6e-8 of the largest value, which is under 1% of a spread above 1e-5 of it.
    """
    size = float(max(array.max(), -array.min()))
    if array.ndim == 0 or not size < 1e38:
        return size < 1e38
    if (abs(array[-1] - array[0]) > 1e-5 * size).all():
        return True
    spread = np.ptp(array, axis=0)
    return bool(((spread > 1e-5 * size) | (spread == 0)).all())


def finite(value: Any) -> Any:
    return (value > -np.inf) & (value < np.inf)


@own_settings()
def raise_on_failure(conditions: Iterable[Condition]) -> None:
    for acceptable, message in conditions:
        if not isinstance(acceptable, jax.core.Tracer) and not np.asarray(acceptable).all():
            raise ValueError(message)


def all_hold(conditions: Iterable[Condition]) -> jax.Array:
    return jnp.all(jnp.array([True, *(jnp.all(acceptable) for acceptable, _ in conditions)]))


def check_broadcasts(value: Any, name: str, shape: tuple[int, ...], owner: str) -> None:
    own = np.shape(value)
    if len(own) > len(shape) or any(a not in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)):
        raise ValueError(f"{name} has shape {own}, which does not fit {owner} of shape {shape}")


def check_count(value: Any, name: str, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")


def check_probability(value: Any, name: str) -> None:
    value = as_numbers(value, name)
    raise_on_failure([((value > 0) & (value < 1), f"{name} must lie between 0 and 1")])


def as_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)
