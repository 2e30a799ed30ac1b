"""Refusing a request that cannot fit in memory, before any work is done."""

from sparsevl_jax._core import machine
from sparsevl_jax._core.platforms import default_device


def allows(size: float) -> bool:
    return size <= 2**28 or size <= _capacity()


def require(size: float, what: str, advice: str) -> None:
    if not allows(size):
        raise MemoryError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and there are {_capacity() / 1e9:,.1f} GB. {advice}"
        )


def _capacity() -> int:
    """The memory of the default device: an accelerator's own, or the host's within its container's limit."""
    if limit := (default_device().memory_stats() or {}).get("bytes_limit"):
        return limit
    return machine.memory()
