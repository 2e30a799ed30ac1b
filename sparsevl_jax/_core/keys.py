"""Keys that tell whether two functions compute the same thing.

`of_trace` reads a jaxpr, which is the authority. `of_source` reads a plain function without running it, which is
quicker than tracing it again, and gives up on anything whose state it cannot see whole.
"""

import dataclasses
import dis
import functools
import sys
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from sparsevl_jax._core.jaxprs import to_numpy

_STATELESS = {"jax", "jaxlib", "numpy", "math", "functools", "operator", "itertools", "sparsevl_jax"}
_READS_ANYTHING = {"globals", "eval", "exec", "open", "input", "vars", "__import__"}
_LARGEST_ARRAY = 2**20  # bytes; comparing more is slower than tracing
_MOST_DEPTH = 12


class _Same:
    """Equal only for the same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


class _OpaqueError(Exception):
    pass


def of_source(value: Any) -> Hashable | None:
    """All that a function, or a container of functions and values, can read; None if that cannot be known."""
    try:
        return _source(value, 0)
    except _OpaqueError:
        return None


def _source(value: Any, depth: int) -> Any:
    kind = type(value)
    if value is None or kind in (bool, int, str, bytes, range):
        return kind, value
    if kind in (float, complex):
        return kind, repr(value)
    if depth > _MOST_DEPTH or isinstance(value, jax.core.Tracer):
        raise _OpaqueError
    if kind in (tuple, list, dict) and len(value) <= 256:
        return kind, *(_source(part, depth + 1) for part in (value.items() if kind is dict else value))
    if isinstance(value, jax.Array) and value.size <= _LARGEST_ARRAY:
        return _Same(value)
    if (kind is np.ndarray or isinstance(value, np.generic)) and value.nbytes <= _LARGEST_ARRAY:
        if value.dtype.hasobject:
            raise _OpaqueError
        return kind, value.dtype, value.shape, value.tobytes()
    if kind is functools.partial:
        return kind, _source((value.func, value.args, value.keywords), depth + 1)
    if _is_stateless_library(value):
        return _Same(value)
    if kind is types.FunctionType:
        read = [value.__globals__.get(name) for name in _global_names(value.__code__)]
        return _Same(value.__code__), _source([read, list(_bound_values(value)), vars(value)], depth + 1)
    raise _OpaqueError


def _is_stateless_library(value: Any) -> bool:
    """A module of one, or something that it defines at its top level."""
    if isinstance(value, types.ModuleType):
        return value.__name__.partition(".")[0] in _STATELESS
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    if not isinstance(module, str) or not isinstance(name, str) or module.partition(".")[0] not in _STATELESS:
        return False
    return getattr(sys.modules.get(module), name, None) is value


@functools.lru_cache(maxsize=256)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    names = []
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            names.append(instruction.argval)
        if instruction.opname == "IMPORT_NAME" or (names and names[-1] in _READS_ANYTHING):
            raise _OpaqueError
    nested = (_global_names(inner) for inner in code.co_consts if isinstance(inner, types.CodeType))
    return tuple(dict.fromkeys([*names, *(name for inner in nested for name in inner)]))


def _bound_values(function: Any) -> Iterator[Any]:
    yield from (function.__defaults__, function.__kwdefaults__)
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
        calls_back = "callback" in equation.primitive.name
        parameters = tuple((name, _parameter(value, calls_back, 0)) for name, value in equation.params.items())
        key.append((equation.primitive, parameters, *map(read, equation.invars)))
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    return (*key, *map(read, jaxpr.outvars))


def of_closed_trace(closed: Any) -> Hashable:
    return of_trace(getattr(closed, "jaxpr", closed)), *map(_contents, getattr(closed, "consts", ()))


def _contents(array: Any) -> Hashable:
    if isinstance(array, jax.core.Tracer):
        return object()
    array = to_numpy(array)
    return array.dtype, array.shape, array.tobytes()


def _parameter(value: Any, calls_back: bool, depth: int) -> Any:
    """A function counts only in a callback, which runs on live variables: they count by identity, not by content."""
    if hasattr(value, "eqns"):
        return of_closed_trace(value)
    if isinstance(value, np.ndarray | jax.Array) and not calls_back:
        return _contents(value)
    parts: Any = None
    is_messages = isinstance(value, list) and value and all(isinstance(part, str) for part in value)
    if isinstance(value, tuple) or is_messages or (isinstance(value, list) and not calls_back):
        parts = value
    elif callable(value) or hasattr(value, "call_wrapped"):
        if not calls_back and not isinstance(value, type):
            return None
        if isinstance(value, types.FunctionType):
            parts = [_Same(value.__code__), _Same(value.__globals__), *_bound_values(value)]
        elif isinstance(value, functools.partial):
            parts = [value.func, *value.args, *value.keywords.items()]
        elif dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
            parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    if parts is not None and depth < _MOST_DEPTH:
        return type(value), *(_parameter(part, calls_back, depth + 1) for part in parts)
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return type(value), value
