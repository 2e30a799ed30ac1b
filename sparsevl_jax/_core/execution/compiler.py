"""XLA's options on a CPU. They apply to the package's own programs, never to the user's settings."""

from typing import Any

import jax

Options = dict[str, Any]

# A small program loses more by handing operations to other threads than it gains.
CPU_OPTIONS: Options = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
if jax.__version_info__ < (0, 11):
    # The older code generator compiles in about half the time and runs as fast. That pass would remove optimisation
    # barriers before they have kept XLA from fusing.
    CPU_OPTIONS |= {"xla_cpu_use_fusion_emitters": False, "xla_disable_hlo_passes": "cse_barrier_expander"}

_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}  # where the CPU has them
_SMALL_ARRAY = 2**17  # elements; no operation on so few gains from a second thread


def _without(name: str) -> Options:
    return {"xla_disable_hlo_passes": ",".join(filter(None, [CPU_OPTIONS.get("xla_disable_hlo_passes"), name]))}


def for_program(largest_array: int) -> Options:
    alone = _without("cpu-parallel-task-assigner") if largest_array <= _SMALL_ARRAY else {}
    return CPU_OPTIONS | _WIDE_VECTORS | alone


def for_loop(effort: str) -> Options:
    """For a loop over data sets. Every core is busy with one of its own, and then XLA's usual schedule is the quicker.

    "less" effort skips a pass that takes seconds on a solver's nested loops and gains it nothing. The "least" suits
    a run that is over sooner than its compilation.
    """
    less = _without("while-loop-invariant-code-motion")
    chosen = {"full": {}, "less": less, "least": less | {"xla_backend_optimization_level": 0}}[effort]
    return {name: value for name, value in CPU_OPTIONS.items() if "scheduler" not in name} | _WIDE_VECTORS | chosen
