"""Walking a trace, and reading the arrays in it."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params


def nested_jaxprs(jaxpr: Any) -> Iterator[Any]:
    """`jaxpr` and those of all its loops, branches and calls."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for inner in jaxprs_in_params(equation.params):
            yield from nested_jaxprs(inner)


def equations(jaxpr: Any) -> Iterator[Any]:
    return (equation for inner in nested_jaxprs(jaxpr) for equation in inner.eqns)


def is_key(array: Any) -> bool:
    return hasattr(array, "dtype") and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def to_numpy(array: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(array) if is_key(array) else array)
