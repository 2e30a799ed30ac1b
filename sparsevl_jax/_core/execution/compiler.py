"""XLA's options on a CPU. They apply to the package's own programs, never to the user's settings."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from sparsevl_jax._core.jaxprs import equations

Options = dict[str, Any]

# A small program loses more by handing operations to other threads than it gains.
CPU_OPTIONS: Options = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
if jax.__version_info__ < (0, 11):
    # The older code generator compiles in about half the time and runs as fast. That pass would remove optimisation
    # barriers before they have kept XLA from fusing.
    CPU_OPTIONS |= {"xla_cpu_use_fusion_emitters": False, "xla_disable_hlo_passes": "cse_barrier_expander"}

_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}  # where the CPU has them
LARGE_BATCH = _WIDE_VECTORS  # its operations gain from every thread
_SMALL_ARRAY = 2**17  # elements; no operation on so few gains from a second thread


def _without(name: str) -> Options:
    return {"xla_disable_hlo_passes": ",".join(filter(None, [CPU_OPTIONS.get("xla_disable_hlo_passes"), name]))}


def jit(function: Callable[..., Any], options: Options) -> Callable[..., Any]:
    """`jax.jit`, which goes on without any option that XLA refuses."""
    jitted = jax.jit(function, compiler_options=options)

    def call(*arguments: Any) -> Any:
        nonlocal jitted, options
        try:
            return jitted(*arguments)
        except jax.errors.JaxRuntimeError:
            if accepted(options) == options:
                raise
        options = accepted(options)
        jitted = jax.jit(function, compiler_options=options)
        return jitted(*arguments)

    return call


def accepted(options: Options) -> Options:
    """Without those that this version of XLA refuses."""
    if _accepts(tuple(options.items())):
        return options
    return {name: value for name, value in options.items() if _accepts(((name, value),))}


@functools.cache
def _accepts(options: tuple[tuple[str, Any], ...]) -> bool:
    try:
        jax.jit(lambda x: x).lower(False).compile(dict(options))
    except (RuntimeError, ValueError):
        return False
    return True


def for_program(jaxpr: Any) -> Options:
    sizes = (getattr(variable.aval, "size", 0) for one in equations(jaxpr) for variable in one.outvars)
    alone = _without("cpu-parallel-task-assigner") if max(sizes, default=0) <= _SMALL_ARRAY else {}
    return CPU_OPTIONS | _WIDE_VECTORS | alone


def for_loop(effort: str) -> Options:
    """For a loop over data sets. Every core is busy with one of its own, and then XLA's usual schedule is the quicker.

    "less" effort skips a pass that takes seconds on a solver's nested loops and gains it nothing. The "least" suits
    a run that is over sooner than its compilation.
    """
    less = _without("while-loop-invariant-code-motion")
    chosen = {"full": {}, "less": less, "least": less | {"xla_backend_optimization_level": 0}}[effort]
    usual = {name: value for name, value in CPU_OPTIONS.items() if "scheduler" not in name}
    return accepted(usual | _WIDE_VECTORS | chosen)
