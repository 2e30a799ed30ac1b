"""XLA's options on a CPU. They apply to the package's own programs, never to the user's settings."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

from sparsevl_jax._core.jaxprs import largest_array
from sparsevl_jax._core.platforms import default_platform

Options = dict[str, Any]
_KEEPS_BARRIERS = "cse_barrier_expander"  # if this pass is left out
_HOISTING = "while-loop-invariant-code-motion"
_SMALL_LOOP = 1024  # bytes; XLA takes a loop for small if it touches fewer

# A small program loses more by handing operations to other threads than it gains.
CPU_OPTIONS: Options = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
if jax.__version_info__ < (0, 11):
    # The older code generator compiles sooner and runs as fast. That pass would remove optimisation
    # barriers before they have kept XLA from fusing.
    CPU_OPTIONS |= {"xla_cpu_use_fusion_emitters": False, "xla_disable_hlo_passes": _KEEPS_BARRIERS}

_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}  # where the CPU has them
CHAINS = CPU_OPTIONS | {"xla_backend_optimization_level": 1}  # they then compile sooner, and run as fast
LIGHT_WORK = CPU_OPTIONS | {"xla_backend_optimization_level": 0}  # a long program that runs for milliseconds
LARGE_BATCH = _WIDE_VECTORS  # its operations gain from every thread
_SMALL_ARRAY = 2**17  # elements; no operation on so few gains from a second thread


def _without(*names: str) -> Options:
    return {"xla_disable_hlo_passes": ",".join(filter(None, [CPU_OPTIONS.get("xla_disable_hlo_passes"), *names]))}


def suited_to(program: list[Any], options: Options, *, in_loop: bool = False) -> Options:
    """XLA makes one kernel of a small loop, and aborts if a barrier is left in it, as by `jax.checkpoint`."""
    passes = options.get("xla_disable_hlo_passes", "").split(",")
    has_any, is_much, is_at_risk = _barriers(program if _KEEPS_BARRIERS in passes else [])
    if not (is_at_risk or (in_loop and has_any and not is_much)):
        return options
    return options | {"xla_disable_hlo_passes": ",".join(name for name in passes if name != _KEEPS_BARRIERS)}


def _bytes_of(variable: Any) -> int:
    return int(variable.aval.size * variable.aval.dtype.itemsize)


def _barriers(program: list[Any]) -> tuple[bool, bool, bool]:
    """Whether it has any; whether it is too much for one kernel; and whether some loop has only the former."""
    found = [(False, False, False)]
    for equation in program:
        name, inner = equation.primitive.name, [_barriers(body.eqns) for body in jaxprs_in_params(equation.params)]
        is_barrier = name == "optimization_barrier"
        has_any = is_barrier or name.startswith(("remat", "checkpoint")) or any(one[0] for one in inner)
        is_much = name == "cholesky" or any(one[1] for one in inner)
        is_much |= is_barrier and any(_bytes_of(variable) >= _SMALL_LOOP for variable in equation.outvars)
        is_at_risk = name in ("while", "scan") and has_any and not is_much
        found.append((has_any, is_much, is_at_risk or any(one[2] for one in inner)))
    has_any, is_much, is_at_risk = map(any, zip(*found, strict=True))
    return has_any, is_much, is_at_risk


def jit(function: Callable[..., Any], options: Options) -> Callable[..., Any]:
    """`jax.jit`, which goes on without any option that XLA refuses, and without all on another device than a CPU."""
    options = options if default_platform() == "cpu" else {}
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
    alone = _without("cpu-parallel-task-assigner") if largest_array(jaxpr) <= _SMALL_ARRAY else {}
    return suited_to(jaxpr.eqns, CPU_OPTIONS | _WIDE_VECTORS | alone)


def for_loop(effort: str) -> Options:
    """For a loop over data sets. Every core is busy with one of its own, and then XLA's usual schedule is the quicker.

    "less" effort skips a pass that takes seconds on a solver's nested loops and gains it nothing. The "least" suits
    a run that is over sooner than its compilation. "lean" is less, for hundreds of kernels on short vectors: they run
    in a fixed order, and each sum is one kernel. Only float64 has the digits to add term by term.
    """
    less = _without(_HOISTING)
    chosen = {
        "full": {},
        "less": less,
        "least": less | {"xla_backend_optimization_level": 0},
        "lean": CPU_OPTIONS | (_without(_HOISTING, "tree_reduction_rewriter") if jax.enable_x64.value else less),
    }[effort]
    usual = {name: value for name, value in CPU_OPTIONS.items() if "scheduler" not in name}
    return accepted(usual | _WIDE_VECTORS | chosen)
