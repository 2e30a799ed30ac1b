"""`program`: like `jax.jit`, but a function is compiled only once that pays, and old ones are let go."""

import contextlib
import functools
import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from sparsevl_jax._core.execution import compiler, interpreter
from sparsevl_jax._core.execution.answers import Answers, Sameness
from sparsevl_jax._core.jaxprs import equations
from sparsevl_jax._core.platforms import default_platform
from sparsevl_jax._core.tree import flatten

F = TypeVar("F", bound=Callable[..., Any])

CALLS_BEFORE_COMPILING = 16
# The equations of all programs that are kept. Compiled, each takes about 0.4 of Linux's 65,530 memory maps a process.
_CAPACITY = 60_000
_LEAST_WEIGHT = 100


class _Program:
    """A function traced for one structure of arguments."""

    def __init__(
        self, function: Callable[..., Any], structure: Any, leaves: list[Any], sameness: Sameness | None
    ) -> None:
        def flat(*leaves: Any) -> list[Any]:
            outputs, self._structure = flatten(function(*structure.unflatten(leaves)))
            return outputs

        # JAX keeps traces and executables for as long as their function lives, and `flat` dies with this object.
        flat.__name__, on_cpu = function.__name__, _on_default_cpu(leaves)
        closed = jax.jit(flat).trace(*leaves).jaxpr
        sizes = [max((getattr(v.aval, "size", 0) for v in one.outvars), default=0) for one in equations(closed.jaxpr)]
        self._compiled = jax.jit(flat, compiler_options=compiler.for_program(max(sizes, default=0)) if on_cpu else None)
        self._dtypes = [one.dtype for one in closed.in_avals]
        self._routine = interpreter.Routine(closed) if on_cpu and interpreter.can_run(closed) else None
        self._equations = len(sizes)
        self._calls, self._wasted, self.weight = 0, 0.0, max(_LEAST_WEIGHT, self._equations)
        self._answers = sameness and Answers(sameness, self._structure)

    def __call__(self, arguments: tuple[Any, ...], leaves: list[Any]) -> Any:
        if self._calls >= CALLS_BEFORE_COMPILING or self._wasted > interpreter.compilation_time(self._equations):
            self._routine = None
        routine, on_cpu = self._routine, _on_default_cpu(leaves)
        result = self._structure.unflatten(
            self._run(routine, leaves) if routine and on_cpu else self._compiled(*leaves)
        )
        return self._answers.consistent(arguments, result, compiled=not routine) if self._answers and on_cpu else result

    def _run(self, routine: interpreter.Routine, leaves: list[Any]) -> list[jax.Array]:
        with np.errstate(over="ignore"):
            arguments = [np.asarray(leaf).astype(dtype)[()] for leaf, dtype in zip(leaves, self._dtypes, strict=True)]
        outputs, wasted = interpreter.run(routine, arguments)
        self._calls, self._wasted = self._calls + 1, self._wasted + wasted
        return jax.device_put([np.asarray(output) for output in outputs])


_programs: OrderedDict[Any, _Program] = OrderedDict()
_lock = threading.Lock()


def program(function: F, sameness: Sameness | None = None) -> F:
    """Every argument is a pytree of arrays, and the only static values are those in its structure.

    Inside a trace this is `jax.jit`. Outside, small work on a CPU starts on NumPy, and is compiled if it is repeated.
    With `sameness`, that step does not change the answer to a call that was made before.
    """
    jitted = jax.jit(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if is_tracing():
            return jitted(*arguments)
        leaves, structure = flatten(arguments)
        key = (function, structure, jax.enable_x64.value, *map(_type_of, leaves))
        with _lock:
            known = _programs.pop(key, None)
            if known is not None:
                _programs[key] = known
        if known is not None:
            return known(arguments, leaves)
        with without_collections():
            new = _Program(function, structure, leaves, sameness)
            with _lock:
                _programs[key] = new
                while len(_programs) > 1 and sum(one.weight for one in _programs.values()) > _CAPACITY:
                    _programs.popitem(last=False)
        return new(arguments, leaves)

    return cast(F, call)


@contextlib.contextmanager
def without_collections() -> Iterator[None]:
    """A trace makes many objects and no garbage, and collections would add a fifth to its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap` or `grad`, whatever its own arguments are."""
    return get_opaque_trace_state() != _outside_traces()


@functools.cache
def _outside_traces() -> Any:
    with jax.core.eval_context():
        return get_opaque_trace_state()


def _type_of(leaf: Any) -> Any:
    return (leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)) if hasattr(leaf, "dtype") else type(leaf)


def _on_default_cpu(leaves: list[Any]) -> bool:
    """False where the caller has chosen a device, so that XLA decides where the results go."""
    return default_platform() == "cpu" and not any(getattr(leaf, "committed", False) for leaf in leaves)
