"""What makes two runs the same run, and how to name the difference when they are not."""

import dataclasses
import functools
import hashlib
import inspect
import json
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from sparsevl_jax import __version__
from sparsevl_jax._core.jaxprs import nested_jaxprs, to_numpy
from sparsevl_jax.montecarlo.experiment import Experiment, is_array

_MAX_DEPTH = 6  # closures can refer to themselves
_ABSENT = "not set"
_PROJECTIONS, _LAST_BITS = 4, 1e-6  # of a float32 array; the latter is relative to its length


@dataclasses.dataclass(frozen=True)
class Identity:
    """A run as JSON values. The fields are those of a checkpoint's manifest."""

    run: dict[str, Any]  # grid, repeats, seed, dtype and settings
    program: str  # digest of the traced experiment, comparable only under equal `versions`
    experiment: dict[str, str]  # its name and bound values, comparable under any versions
    versions: dict[str, str]
    sketch: dict[str, Any] | None = None  # see `_sketch`; older manifests have none

    def differences(self, other: "Identity") -> list[str]:
        """How `other` is known to differ, as phrases of the form "seed is 0 there and 1 here"."""
        found = list(_differences("", other.run, self.run))
        if found or other.program == self.program or _are_alike(self.sketch, other.sketch):
            return found
        # Bound values are looked at only now: one that leaves the trace alone, like a log, is no difference.
        found = list(_differences("", other.experiment, self.experiment))
        if not found and other.versions == self.versions:
            return ["the experiment's code, or a value that it reads, is not the same"]
        return found

    def digest(self) -> str:
        return hashlib.sha256(json.dumps([self.run, self.program], sort_keys=True).encode()).hexdigest()


def identify(
    run: dict[str, Any], experiment: Experiment, arrays: list[Any], traces: list[jax.stages.Traced]
) -> Identity:
    program, described = _digest(arrays, traces, _array_bytes), dict(_describe("experiment", experiment, 0))
    return Identity(run, program, described, versions(), _sketch(arrays, traces))


def _digest(arrays: list[Any], traces: list[jax.stages.Traced], as_bytes: Callable[[Any], bytes]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(as_bytes(array))
    for trace in traces:
        text = f"{trace.jaxpr} {sorted(trace.out_info)}"
        digest.update(re.sub(r"0x[0-9a-f]+| at \S+:\d+", "", text).encode())  # addresses and source lines
        for constant in _constants(trace.jaxpr):
            digest.update(as_bytes(constant))
    return digest.hexdigest()


def _sketch(arrays: list[Any], traces: list[jax.stages.Traced]) -> dict[str, Any]:
    """The program, in a form that survives other last bits in its float32 arrays, as another device gives them.

    No rounding could make such arrays hash alike. So each is kept as its length and a few projections on random signs,
    which a change of the array moves by about that change's length.
    """
    projections = []

    def without_float32(array: Any) -> bytes:
        values = to_numpy(array)
        if values.dtype != np.float32 or values.size < 2:
            return _array_bytes(values)
        finite, signs = np.where(np.isfinite(values), values, 0).astype(float).ravel(), np.random.RandomState(0)
        own = [float(finite @ signs.choice([-1.0, 1.0], finite.size)) for _ in range(_PROJECTIONS)]
        projections.append([float(np.linalg.norm(finite)), *own])
        return np.where(np.isfinite(values), 0, values).tobytes()

    return {"digest": _digest(arrays, traces, without_float32), "projections": projections}


def _are_alike(first: dict[str, Any] | None, second: dict[str, Any] | None) -> bool:
    if first is None or second is None or first["digest"] != second["digest"]:
        return False
    one, other = (np.reshape(sketch["projections"], (-1, 1 + _PROJECTIONS)) for sketch in (first, second))
    return bool(np.all(np.abs(one - other) <= _LAST_BITS * one[:, :1]))


def versions() -> dict[str, str]:
    return {"jax": jax.__version__, "sparsevl_jax": __version__}


def name_of(experiment: Any) -> str:
    while isinstance(experiment, functools.partial):
        experiment = experiment.func
    return getattr(experiment, "__name__", type(experiment).__name__)


def _constants(closed_jaxpr: Any) -> Iterator[Any]:
    """The arrays inside a trace, which its text leaves out."""
    yield from closed_jaxpr.consts
    for jaxpr in nested_jaxprs(closed_jaxpr.jaxpr):
        yield from (variable.val for variable in jaxpr.outvars if isinstance(variable, Literal))
        for equation in jaxpr.eqns:
            yield from (variable.val for variable in equation.invars if isinstance(variable, Literal))
            for parameter in jax.tree.leaves(list(equation.params.values())):
                yield from getattr(parameter, "consts", ())


def _array_bytes(array: Any) -> bytes:
    values = to_numpy(array)
    if values.dtype == np.float64:  # an array computed on another machine may differ in its last bits
        mantissa, exponent = np.frexp(values)
        rounded, carry = np.frexp(mantissa.astype(np.float32))
        return rounded.tobytes() + (exponent + carry).tobytes()
    return values.tobytes()


def _describe(path: str, value: Any, depth: int) -> Iterator[tuple[str, str]]:
    """(path, text) for `value` and all that is bound in it, free of addresses and of library versions."""
    if is_array(value):
        values = to_numpy(value)
        digest = hashlib.sha256(_array_bytes(values)).hexdigest()[:12]
        yield path, repr(values.tolist()) if values.size == 1 else f"array{values.shape} with hash {digest}"
    elif value is None or isinstance(value, bool | int | float | complex | str):
        yield path, repr(value)
    else:
        yield path, name_of(value)
        if depth < _MAX_DEPTH:
            for name, part in _parts(value).items():
                yield from _describe(f"{path}.{name}", part, depth + 1)


def _parts(value: Any) -> Mapping[Any, Any]:
    if isinstance(value, functools.partial):
        return {**_parts(value.func), **dict(enumerate(value.args)), **value.keywords}
    if inspect.ismethod(value):
        return {"self": value.__self__}
    if inspect.isfunction(value):
        return _bound_variables(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        parts = ((field, getattr(value, field.name, None)) for field in dataclasses.fields(value))
        return {field.name: part for field, part in parts if not ("added" in field.metadata and part == field.default)}
    if isinstance(value, dict):
        return {key: part for key, part in value.items() if isinstance(key, str | int)}
    if isinstance(value, tuple | list):
        return dict(enumerate(value))
    return {}


def _bound_variables(function: Any) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    bound = {p.name: p.default for p in parameters if p.default is not p.empty}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            bound[name] = cell.cell_contents
        except ValueError:  # the enclosing function has not assigned it yet
            continue
    return bound


def _differences(path: str, there: Any, here: Any) -> Iterator[str]:
    if isinstance(there, dict) and isinstance(here, dict):
        for name in {**there, **here}:
            inner = f"{path}.{name}" if path else name
            yield from _differences(inner, there.get(name, _ABSENT), here.get(name, _ABSENT))
    elif there != here and json.dumps(there) != json.dumps(here):  # NaN is unequal to itself
        yield f"{path} is {there} there and {here} here"
