"""Input checks that raise on concrete values and become a status flag on traced ones."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# Whether each element is acceptable, and what to say if one is not. Written with operators
# alone, so that one condition serves NumPy arrays and tracers.
Condition = tuple[Any, str]


def as_numbers(value: Any, name: str) -> Any:
    """A tracer as it is; anything else as a real NumPy array, so that checking it traces nothing."""
    if isinstance(value, jax.core.Tracer):
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value * 1.0
    if isinstance(value, list | tuple) and any(isinstance(v, jax.core.Tracer) for v in jax.tree.leaves(value)):
        return jnp.asarray(value) * 1.0
    try:
        array = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.asarray(value)
        if value is not None and array.dtype.kind in "biufO":
            return array if array.dtype.kind == "f" else array.astype(float)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must be a dense array of real numbers, not {value!r:.60}")


def finite(value: Any) -> Any:
    return (value > -np.inf) & (value < np.inf)


def raise_on_failure(conditions: Iterable[Condition]) -> None:
    for acceptable, message in conditions:
        if not isinstance(acceptable, jax.core.Tracer) and not np.all(acceptable):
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


class Settings:
    """Base of the priors and likelihoods: an immutable pytree whose leaves are its numbers."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    def _store(self, **fields: Any) -> None:
        self.__dict__.update(fields)
        raise_on_failure(self._conditions())

    def _conditions(self) -> Iterator[Condition]:
        yield from ()

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        fixed = {k: v for k, v in vars(self).items() if k == "shape" or isinstance(v, str)}
        names = tuple(sorted(vars(self).keys() - fixed.keys()))
        return [vars(self)[name] for name in names], (names, tuple(sorted(fixed.items())))

    @classmethod
    def tree_unflatten(cls, structure: tuple[Any, ...], values: Iterable[Any]) -> Any:
        names, fixed = structure
        instance = object.__new__(cls)
        instance.__dict__.update(fixed, **dict(zip(names, values, strict=True)))
        return instance

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            if isinstance(value, np.ndarray):
                return f"{value:g}" if value.ndim == 0 else f"<array {value.shape}>"
            return repr(value)

        shown = ", ".join(f"{k}={show(v)}" for k, v in vars(self).items() if v is not None)
        return f"{type(self).__name__}({shown})"
