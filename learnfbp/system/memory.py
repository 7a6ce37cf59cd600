"""The memory limit of this process, and control over how the C library reuses freed memory."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

_MIB = 2**20  # SLURM's unit.
# The number of each option of `mallopt`, and its bytes.
_MALLOC_OPTIONS = {
    "M_TRIM_THRESHOLD": (-1, 256 * _MIB),  # So much may lie free at the end of the heap.
    "M_TOP_PAD": (-2, 64 * _MIB),  # The size of a thread's heap, so that an empty one is kept.
    "M_MMAP_THRESHOLD": (-3, 32 * _MIB),  # Smaller arrays come from the heap. The library allows no more.
}


def _group_limits(root: Path) -> Iterator[int]:
    """Yield the limits of this process's control groups, version 1 or 2, and of all groups above them."""
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = PurePosixPath(group.lstrip("/"))
        for folder in (own, *own.parents):  # A container sees its own group at the top.
            with suppress(OSError, ValueError):  # A group may have no such file, or say `max`.
                yield int((root / "sys/fs/cgroup" / mount / folder / name).read_text())


@cache
def container_limit(root: Path = Path("/")) -> int | None:
    """Return the bytes that Linux's control groups allow, if they set a limit."""
    try:
        return min(_group_limits(root), default=None)
    except (OSError, ValueError):
        return None


def _job_limit() -> int | None:
    """Return the bytes that SLURM grants. Some clusters enforce this limit without a control group."""
    per_node, per_cpu, cpus = (
        int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdigit() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    return (per_node or per_cpu * cpus) * _MIB or None


def memory_limit() -> tuple[int, str]:
    """Return the lowest memory limit in bytes, and its source in words, such as "this machine"."""
    limits = {"this machine": psutil.virtual_memory().total, "this job": _job_limit()}
    limits["this container or job"] = container_limit()
    return min(((size, whose) for whose, size in limits.items() if size), key=lambda limit: limit[0])


def spare_memory() -> int:
    """Return the bytes that this process may still take: within its limit, and without pushing others out."""
    within_limit = memory_limit()[0] - psutil.Process().memory_info().rss
    return max(0, min(within_limit, psutil.virtual_memory().available))


def keep_freed_memory() -> None:
    """Make glibc reuse freed memory. By default it returns large arrays to the system, which must clear them anew.

    The setting holds for the whole process, so only the command line calls this.
    """
    if sys.platform == "linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        for option, size in _MALLOC_OPTIONS.values():
            set_option(option, size)


def return_freed_memory() -> None:
    """Return the memory of freed small arrays to the system. glibc keeps it, and cannot use it for large arrays."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
