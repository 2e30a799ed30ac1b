"""How many data sets make a chunk."""

import math
from typing import Any

import jax

from sparsevl_jax._core.jaxprs import equations

_LONGEST_LOOP, _LOOP_OUTPUT_BYTES = 1024, 2**22
_LARGEST_BATCH = 16384
_LIVE_ARRAYS = 12  # a fit holds about this many times its largest array
_SHARE_OF_MEMORY = 0.7  # leaves room for fragmentation, and for libraries' own work space
_UNKNOWN_MEMORY = 2**28  # bytes, for a device that does not report its own


def of_loop(trace: jax.stages.Traced) -> int:
    return _rows_within(_LOOP_OUTPUT_BYTES, sum(map(_bytes, trace.jaxpr.out_avals)), _LONGEST_LOOP)


def free_memory(device: Any) -> float:
    """The bytes that a batch may take."""
    stats = device.memory_stats() or {}
    if "bytes_limit" in stats:
        return _SHARE_OF_MEMORY * (stats["bytes_limit"] - stats.get("bytes_in_use", 0))
    return _UNKNOWN_MEMORY


def first_guess(trace: jax.stages.Traced, budget: float) -> int:
    """Before compiling, which is too slow to search with."""
    sizes = (_bytes(variable.aval) for equation in equations(trace.jaxpr.jaxpr) for variable in equation.outvars)
    return _rows_within(budget, _LIVE_ARRAYS * max(sizes), _LARGEST_BATCH)


def that_fits(executable: Any, size: int, budget: float) -> int:
    """`size`, or less if the program that was compiled for it needs more than `budget`."""
    if (usage := executable.memory_analysis()) is None:
        return size
    needed = usage.temp_size_in_bytes + usage.argument_size_in_bytes + 2 * usage.output_size_in_bytes
    return size if needed <= budget else max(1, int(0.95 * size * budget / needed))


def within_share(most: int, count: int, devices: int, *, even: bool) -> int:
    """No more than a device's share of `count`. If `even`, the last chunk is hardly padded."""
    share = math.ceil(count / devices)
    return math.ceil(share / math.ceil(share / most)) if even else min(most, share)


def is_out_of_memory(error: Exception) -> bool:
    return any(words in str(error).lower() for words in ("resource_exhausted", "out of memory", "alloc_failed"))


def _rows_within(budget: float, row_bytes: int, most: int) -> int:
    return max(1, min(most, int(budget // max(1, row_bytes))))


def _bytes(aval: Any) -> int:
    return aval.size * aval.dtype.itemsize if hasattr(aval, "dtype") else 0
