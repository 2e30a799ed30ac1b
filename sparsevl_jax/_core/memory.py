"""Refusing a request that cannot fit in memory, before any work is done."""

import jax

from sparsevl_jax._core import machine


def allows(size: float) -> bool:
    return size <= 2**28 or size <= _capacity()


def require(size: float, what: str, advice: str) -> None:
    if not allows(size):
        raise MemoryError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and there are {_capacity() / 1e9:,.1f} GB. {advice}"
        )


def _capacity() -> int:
    """The memory of the default device: an accelerator's own, or the host's within its container's limit."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    return machine.memory()
