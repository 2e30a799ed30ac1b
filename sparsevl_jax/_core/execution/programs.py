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
from jax.extend.core import jaxpr_as_fun

from sparsevl_jax._core import keys
from sparsevl_jax._core.context import is_tracing, own_settings, settings_key
from sparsevl_jax._core.execution import compiler, interpreter
from sparsevl_jax._core.jaxprs import equations, largest_array, without_constants
from sparsevl_jax._core.platforms import default_platform, on_host
from sparsevl_jax._core.tree import PyTree, flatten

F = TypeVar("F", bound=Callable[..., Any])

CALLS_BEFORE_COMPILING = 16
# The equations of all programs that are kept. Compiled, each takes about 0.4 of Linux's 65,530 memory maps a process.
_CAPACITY = 60_000
_LEAST_WEIGHT = 100
_SMALL = 2**21  # elements of an array; a CPU finishes such work before an accelerator has compiled it
_RECENT = 16  # programs that `by_trace` keeps


class _Program:
    """A function traced for one structure of arguments."""

    def __init__(self, function: Callable[..., Any], structure: Any, leaves: list[Any]) -> None:
        def flat(*leaves: Any) -> list[Any]:
            outputs, self._structure = flatten(function(*structure.unflatten(leaves)))
            return outputs

        # JAX keeps traces and executables for as long as their function lives, and `flat` dies with this object.
        flat.__name__, self._flat = function.__name__, flat
        self._closed = closed = jax.jit(flat).trace(*leaves).jaxpr
        self._routine = interpreter.Routine(closed) if interpreter.can_run(closed) else None
        self._equations, self._largest = sum(1 for _ in equations(closed.jaxpr)), largest_array(closed.jaxpr)
        self._calls, self._wasted, self.weight = 0, 0.0, max(_LEAST_WEIGHT, self._equations)

    @functools.cached_property
    def _compiled(self) -> Callable[..., list[Any]]:
        return compiler.jit(jaxpr_as_fun(self._closed), compiler.for_program(self._closed.jaxpr))

    def __call__(self, leaves: list[Any]) -> Any:
        if not _suits_host(self._largest, leaves):
            return self._structure.unflatten(jax.jit(self._flat)(*leaves))
        with on_host():
            return self._on_host(leaves)

    def _on_host(self, leaves: list[Any]) -> Any:
        if self._calls >= CALLS_BEFORE_COMPILING or self._wasted > interpreter.compilation_time(self._equations):
            self._routine = None
        if routine := self._routine:
            try:
                return self._structure.unflatten(self._run(routine, leaves))
            except (jax.errors.JaxRuntimeError, MemoryError):  # XLA has had its say already
                raise
            except Exception:  # only XLA defines what a trace means
                self._routine = None
        return self._structure.unflatten(self._compiled(*leaves))

    def _run(self, routine: interpreter.Routine, leaves: list[Any]) -> list[jax.Array]:
        with np.errstate(over="ignore"):
            pairs = zip(leaves, self._closed.in_avals, strict=True)
            arguments = [np.asarray(leaf, wanted.dtype)[()] for leaf, wanted in pairs]
        outputs, wasted = interpreter.run(routine, arguments)
        self._calls, self._wasted = self._calls + 1, self._wasted + wasted
        # A result may be an argument itself, and must not change with it.
        arrays = [one for one in arguments if isinstance(one, np.ndarray)]
        own = (x.copy() if any(np.may_share_memory(x, one) for one in arrays) else x for x in map(np.asarray, outputs))
        return jax.device_put(list(own))


_programs: OrderedDict[Any, _Program] = OrderedDict()
_lock = threading.Lock()


def program(function: F) -> F:
    """Every argument is a pytree of arrays, and the only static values are those in its structure.

    Inside a trace this is `jax.jit`. Outside, small work starts on NumPy, and is compiled if it is repeated.
    """
    settled = own_settings()(function)
    jitted = jax.jit(settled)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if is_tracing():
            with without_collections():
                return jitted(*arguments)
        leaves, structure = flatten(arguments)
        key = (function, structure, settings_key(), *map(_type_of, leaves))
        with _lock:
            known = _programs.pop(key, None)
            if known is not None:
                _programs[key] = known
        if known is not None:
            return known(leaves)
        with without_collections():
            new = _Program(settled, structure, leaves)
            with _lock:
                _programs[key] = new
                while len(_programs) > 1 and sum(one.weight for one in _programs.values()) > _CAPACITY:
                    _programs.popitem(last=False)
        return new(leaves)

    return cast(F, call)


def whole_pass(function: F) -> F:
    """On XLA, as it runs the user's functions, which its first argument holds. The last few programs are kept.

    If that argument says that it `is_light`, XLA does not optimise, which would take longer than all the runs.
    """
    for_structure = functools.lru_cache(8)(lambda _, name: interpreter.on_xla(function, name))

    def call(first: Any, *arguments: Any) -> Any:
        name = "light_work" if getattr(first, "is_light", False) else "users_function"
        return for_structure(jax.tree.structure(first), name)(first, *arguments)

    return cast(F, call)


_by_trace: OrderedDict[Any, Callable[..., Any]] = OrderedDict()


def by_trace(function: Callable[..., PyTree], *arrays: Any) -> PyTree:
    """Call a function that runs the user's code. It is traced anew, and compiled unless that trace is known."""
    if is_tracing():
        return function(*arrays)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)
    jaxpr, leaves = closed.jaxpr, jax.tree.leaves(arrays)
    suits_host = _suits_host(largest_array(jaxpr), leaves)
    with on_host() if suits_host else contextlib.nullcontext():
        key = keys.of_trace(jaxpr), settings_key()
        with _lock:
            compiled = _by_trace.pop(key, None)
            if compiled is None:
                run = functools.partial(jax.core.eval_jaxpr, without_constants(closed))
                compiled = compiler.jit(run, compiler.for_program(jaxpr) if suits_host else {})
            _by_trace[key] = compiled
            if len(_by_trace) > _RECENT:
                _by_trace.popitem(last=False)
        return flatten(shapes)[1].unflatten(compiled(closed.consts, *leaves))


@contextlib.contextmanager
def without_collections() -> Iterator[None]:
    """A trace makes many objects and no garbage, so collections would only slow it."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _type_of(leaf: Any) -> Any:
    return (leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)) if hasattr(leaf, "dtype") else type(leaf)


def _suits_host(largest: int, leaves: list[Any]) -> bool:
    """Beside an accelerator the host still takes work whose `largest` array is small, unless a device was chosen."""
    if any(getattr(leaf, "committed", False) for leaf in leaves):
        return False
    return default_platform() == "cpu" or (largest <= _SMALL and jax.default_device.value is None)
