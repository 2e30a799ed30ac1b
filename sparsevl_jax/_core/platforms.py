"""Which device runs the work, and one computation written twice: for a CPU, and for an accelerator."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

# `lax.platform_dependent` would leave two branch conditions in the lowered program for each choice.
_by_platform = Primitive("by_platform")
_by_platform.multiple_results = True


def default_platform() -> str:
    """Of the device that JAX would use here."""
    default = jax.default_device.value
    return getattr(default, "platform", default) or jax.default_backend()


def default_device() -> Any:
    """The one that JAX would use here."""
    default = jax.default_device.value
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]


def on_host() -> contextlib.AbstractContextManager[Any]:
    """A context in which JAX uses the CPU, if it has a backend for it."""
    if default_platform() != "cpu":
        with contextlib.suppress(RuntimeError):
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()


def by_platform(cpu: Callable[..., Any], other: Callable[..., Any], *arrays: Any) -> list[jax.Array]:
    """Both functions return a list of arrays, and close over no tracer. It has no derivative."""
    return _by_platform.bind(*arrays, cpu=jax.make_jaxpr(cpu)(*arrays), other=jax.make_jaxpr(other)(*arrays))


def _run(choice: str) -> Callable[..., Any]:
    return lambda *arrays, **traces: jaxpr_as_fun(traces[choice])(*arrays)


def _batched(arrays: Any, axes: Any, *, cpu: Any, other: Any) -> tuple[list[jax.Array], list[int]]:
    results = by_platform(jax.vmap(jaxpr_as_fun(cpu), tuple(axes)), jax.vmap(jaxpr_as_fun(other), tuple(axes)), *arrays)
    return results, [0] * len(results)


# From jax 0.12 a trace may hold operations that must first be expanded. Lowering the chosen one does that.
_by_platform.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_by_platform.def_impl(_run("cpu"))
_by_platform.def_abstract_eval(lambda *_, cpu, other: cpu.out_avals)
mlir.register_lowering(_by_platform, mlir.lower_fun(_run("cpu"), multiple_results=True), platform="cpu")
mlir.register_lowering(_by_platform, mlir.lower_fun(_run("other"), multiple_results=True))
batching.primitive_batchers[_by_platform] = _batched
