"""The cores and memory that this process may use, and how it holds on to that memory.

A container or a Slurm job may have less than the machine shows, so control groups are read too.
"""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")
# Files of a control group: its limit, its use, and the memory.stat entry for cache that the kernel
# would drop sooner than kill us. Version 2, then version 1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
_UNREADABLE = (OSError, ValueError, LookupError)  # no such file, or "max" for no limit

# From glibc's malloc.h.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3


def default_workers(bytes_a_worker: float) -> int:
    """One worker a core, or as many as the free memory holds beside a parent of the same size."""
    workers_that_fit = free_memory() / bytes_a_worker - 1
    return max(1, int(min(usable_cores(), workers_that_fit)))


def usable_cores() -> int:
    """The cores that we may run on, or fewer under a quota such as ``docker run --cpus``."""
    if hasattr(os, "sched_getaffinity"):
        limits = [len(os.sched_getaffinity(0))]
    else:
        limits = [os.cpu_count() or 1]
    for group in _control_groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(*_UNREADABLE):
                text = " ".join((group / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:
                    limits.append(math.ceil(quota / period))
    return min(limits)


def free_memory() -> float:
    """Bytes that we can take without swapping or passing a limit; infinite if nothing tells."""
    limits = [_free_on_machine()]
    for group in _control_groups("memory"):
        for limit_file, usage_file, cache_entry in _MEMORY_FILES:
            with suppress(*_UNREADABLE):
                limit = int((group / limit_file).read_text())
                used = int((group / usage_file).read_text())
                limits.append(limit - used + _counters(group / "memory.stat")[cache_entry])
    return min(limits)


def keep_freed_memory() -> None:
    """Stop glibc from handing back each freed tensor: the page faults slow training by a third."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt:
        mallopt(_MMAP_THRESHOLD, 32 << 20)
        mallopt(_TRIM_THRESHOLD, 512 << 20)


def _free_on_machine() -> float:
    with suppress(*_UNREADABLE):
        return 1024 * _counters(_PROC / "meminfo")["MemAvailable:"]
    with suppress(AttributeError, *_UNREADABLE):  # macOS gives only the total: assume half is free
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2
    return math.inf


def _control_groups(controller: str) -> Iterator[Path]:
    """The directories of our Linux control group and its ancestors: each may set a limit."""
    with suppress(OSError):
        for line in (_PROC / "self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", maxsplit=2)
            # Version 2 has one tree, with no controller in its name; version 1 has one for each.
            if not controllers or controller in controllers.split(","):
                group = Path(name.lstrip("/"))
                for level in (group, *group.parents):
                    yield _CGROUPS / controllers / level


def _counters(path: Path) -> dict[str, int]:
    rows = map(str.split, path.read_text().splitlines())
    return {row[0]: int(row[1]) for row in rows}
