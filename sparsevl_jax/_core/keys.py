"""Keys that tell whether two traces compute the same thing."""

import dataclasses
import functools
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from sparsevl_jax._core.jaxprs import holds_functions, to_numpy, with_own_rules

_MOST_DEPTH = 12
_MOST_DERIVATIVES = 3  # of g, that the gradient of a fit takes


class Same:
    """Equal only for the same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value


class _Callback:
    """Equal if the same code would run on the same objects.

    That is judged at each comparison, since the variables of a callback that a program holds may have been rebound.
    """

    def __init__(self, function: Any) -> None:
        self.function = function

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Callback) and _identity(self.function, 0) == _identity(other.function, 0)


def _identity(value: Any, depth: int) -> Any:
    """What cannot change counts by value, and all else by identity."""
    parts: Any = None
    if type(value) is tuple:
        parts = value
    elif isinstance(value, types.FunctionType):
        bound = list(_bound_values(value))
        if value.__module__ == "equinox._errors":  # each trace of a diffrax solver makes these constant texts anew
            bound = [tuple(part) if type(part) is list else part for part in bound]
        parts = [Same(value.__code__), Same(value.__globals__), *bound]
    elif isinstance(value, types.MethodType):
        parts = [value.__func__, Same(value.__self__)]
    elif isinstance(value, functools.partial):
        parts = [value.func, *value.args, *value.keywords.items()]
    elif dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):  # its wrapper of a callback
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    if parts is not None and depth < _MOST_DEPTH:
        return type(value), *(_identity(part, depth + 1) for part in parts)
    is_constant = value is None or isinstance(value, int | float | str | bytes | Same | jax.tree_util.PyTreeDef)
    return (type(value), value) if is_constant else Same(value)


def _bound_values(function: Any) -> Iterator[Any]:
    yield from (function.__defaults__, tuple((function.__kwdefaults__ or {}).items()))
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # not assigned yet
            yield None


def variables(function: Any) -> Iterator[tuple[str, Any]]:
    """The globals and enclosing variables that a plain function names."""
    if isinstance(function, types.FunctionType):
        yield from ((name, function.__globals__.get(name)) for name in function.__code__.co_names)
        yield from zip(function.__code__.co_freevars, list(_bound_values(function))[2:], strict=True)


def of_trace(jaxpr: Any) -> Hashable:
    """The operations of an open jaxpr, with every value inside it. Rules for custom derivatives are left out."""
    numbers = {variable: i for i, variable in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def read(atom: Any) -> Hashable:
        return (atom.aval, _contents(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    key: list[Any] = [tuple(variable.aval for variable in numbers)]
    for equation in jaxpr.eqns:
        parameters = [
            _Callback(value) if name == "callback" else _parameter(value) for name, value in equation.params.items()
        ]
        key.append((equation.primitive, *equation.params, *parameters, *map(read, equation.invars)))
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    return (*key, *map(read, jaxpr.outvars))


def of_rules(jaxpr: Any) -> list[Hashable]:
    """For each custom derivative. One that cannot be read alone counts as its equation, as it does for JAX."""
    ruled = with_own_rules(jaxpr)
    are_readable = all("jvp_jaxpr_fun" in equation.params for equation in ruled)
    return [_of_rule(equation) if are_readable else Same(equation) for equation in ruled]


def _of_rule(equation: Any, outer: tuple[Hashable, ...] = ()) -> Hashable:
    """What an equation's custom derivative computes, with the rules of other functions that it calls."""
    try:
        count = len(equation.invars) - equation.params["num_consts"]
        jaxpr, constants, _ = equation.params["jvp_jaxpr_fun"].call_wrapped(*[False] * count)
    except Exception:  # a `custom_vjp`, a rule that refuses, or a JAX that keeps its rules elsewhere
        return Same(equation)
    outer = (*outer, of_function(equation))
    called = with_own_rules(jaxpr) if len(outer) < _MOST_DERIVATIVES else []
    inner = (one for one in called if of_function(one) not in outer)
    return of_trace(jaxpr), *map(_contents, constants), *(_of_rule(one, outer) for one in inner)


def of_function(equation: Any) -> Hashable:
    """What an equation with a custom derivative computes itself."""
    return tuple(map(_parameter, equation.params.values()))


def of_closed_trace(closed: Any) -> Hashable:
    return of_trace(getattr(closed, "jaxpr", closed)), *map(_contents, getattr(closed, "consts", ()))


def _contents(array: Any) -> Hashable:
    if isinstance(array, jax.core.Tracer):
        return object()
    array = to_numpy(array)
    return array.dtype, array.shape, array.tobytes()


def _parameter(value: Any) -> Any:
    if hasattr(value, "eqns"):
        return of_closed_trace(value)
    if isinstance(value, np.ndarray | jax.Array):
        return _contents(value)
    if isinstance(value, tuple | list):
        return type(value), *map(_parameter, value)
    if holds_functions(value):
        return _expanded(value)
    is_function = callable(value) and not isinstance(value, type) and not hasattr(value, "expand")
    if is_function or hasattr(value, "call_wrapped"):  # a rule
        return None
    try:
        hash(value)
    except TypeError:
        return Same(value)
    return type(value), value


def _expanded(operation: Any) -> Any:
    try:
        return type(operation), of_closed_trace(jax.make_jaxpr(operation.expand)(*operation.in_avals))
    except Exception:  # a JAX that builds such objects in another way
        return Same(operation)
