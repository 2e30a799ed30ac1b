"""The memory and the cores that this process may use, within the limits of its container or batch job."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _groups(controller: str) -> Iterator[Path]:
    """The process's control groups and all above them, since each can set a limit. Covers versions 1 and 2."""
    lines = ["0::/"]
    with contextlib.suppress(OSError):
        lines += _MEMBERSHIP.read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines if line.count(":") >= 2):
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            for mount in {controllers, controller if controllers else ""}:
                yield from (_CGROUPS / mount / group for group in (own, *own.parents))


def _numbers(group: Path, *names: str) -> list[int]:
    """Empty where the files are absent, or set no limit."""
    with contextlib.suppress(OSError, ValueError):
        numbers = [int(word) for name in names for word in (group / name).read_text().split()]
        return numbers if min(numbers) > 0 else []
    return []


def memory() -> int:
    import psutil

    names = ("memory.max", "memory.limit_in_bytes")
    limits = [limit for group in _groups("memory") for name in names for limit in _numbers(group, name)]
    process = psutil.Process()
    for name, taken in {"RLIMIT_AS": "vms", "RLIMIT_DATA": "data"}.items():  # as `ulimit` and some schedulers set them
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) != psutil.RLIM_INFINITY:
            limits.append(max(limit - getattr(process.memory_info(), taken), 0))
    return min([psutil.virtual_memory().total, *limits])


def cores() -> int:
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _groups("cpu"):
        if len(share := _numbers(group, "cpu.max") or _numbers(group, "cpu.cfs_quota_us", "cpu.cfs_period_us")) == 2:
            counts.append(math.ceil(share[0] / share[1]))
    return min(counts)
