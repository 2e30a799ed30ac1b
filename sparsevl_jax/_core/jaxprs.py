"""Walking a trace, reading the arrays in it, and parting it from the caller's arrays."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params


def nested_jaxprs(jaxpr: Any) -> Iterator[Any]:
    """`jaxpr` and those of all its loops, branches and calls."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for inner in jaxprs_in_params(equation.params):
            yield from nested_jaxprs(inner)


def equations(jaxpr: Any) -> Iterator[Any]:
    return (equation for inner in nested_jaxprs(jaxpr) for equation in inner.eqns)


def largest_array(jaxpr: Any) -> int:
    """The most elements in any array that it reads or computes."""
    computed = (variable for equation in equations(jaxpr) for variable in equation.outvars)
    return max((getattr(variable.aval, "size", 0) for variable in (*jaxpr.invars, *computed)), default=0)


def holds_functions(parameter: Any) -> bool:
    """From jax 0.12 some operations are objects, as `custom_root` is. A trace does not show the code in them."""
    return hasattr(parameter, "expand") and any(
        (callable(value) and not isinstance(value, type)) or hasattr(value, "jaxpr")
        for value in getattr(parameter, "params", {}).values()
    )


def with_own_rules(jaxpr: Any) -> list[Any]:
    """The equations that have a custom derivative."""
    return [
        equation
        for equation in equations(jaxpr)
        if equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))
        or any(map(holds_functions, equation.params.values()))
    ]


def depends(jaxpr: Any, inputs: list[int]) -> list[bool]:
    """For each output, whether it may depend on the inputs at these positions."""
    reached = {jaxpr.invars[k] for k in inputs}

    def is_reached(atom: Any) -> bool:
        return not isinstance(atom, Literal) and atom in reached

    for equation in jaxpr.eqns:
        own = [k for k, atom in enumerate(equation.invars) if is_reached(atom)]
        outputs = [bool(own)] * len(equation.outvars)
        if own and equation.primitive.name == "jit":
            outputs = depends(next(iter(jaxprs_in_params(equation.params))), own)
        reached.update(itertools.compress(equation.outvars, outputs))
    return list(map(is_reached, jaxpr.outvars))


def is_key(array: Any) -> bool:
    return hasattr(array, "dtype") and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def to_numpy(array: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(array) if is_key(array) else array)


def detached(closed: Any) -> Any:
    """The trace on copies of its NumPy arrays, so that it can be kept for later calls.

    JAX converts an array once, and reuses the result for as long as any trace holds it, even in another precision.
    """

    def own(value: Any) -> Any:
        return value.copy() if isinstance(value, np.ndarray) else value

    for jaxpr in nested_jaxprs(closed.jaxpr):
        for atom in itertools.chain(jaxpr.outvars, *(equation.invars for equation in jaxpr.eqns)):
            if isinstance(atom, Literal):
                atom.val = own(atom.val)
    return closed.replace(consts=list(map(own, closed.consts)))


def without_constants(closed: Any) -> Any:
    """`detached`, for a trace whose constants each call gives anew. From jax 0.11 `closed.jaxpr` would hold them."""
    return detached(closed.replace(consts=[None] * len(closed.consts))).jaxpr
