"""The cores and the memory that this process may use.

Containers, SLURM and systemd limit both through Linux's control groups, of version 1 or 2. A limit
may be set on the process's own group or on any above it. Ray and joblib read only the topmost,
which serves a container, but not a SLURM job.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from math import ceil
from pathlib import Path, PurePosixPath

import psutil

MEMBERSHIPS, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")

#: In each version: the file of the limit, that of the use, and the key for unused file cache.
_MEMORY_NAMES = (
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
    ("memory.max", "memory.current", "inactive_file"),
)


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        allowed = [len(os.sched_getaffinity(0))]
    else:
        allowed = [os.cpu_count() or 1]
    for group in _groups("cpu"):
        for names in (["cpu.cfs_quota_us", "cpu.cfs_period_us"], ["cpu.max"]):
            with suppress(OSError, ValueError):  # no quota reads "max", or in version 1 is -1
                text = " ".join((group / name).read_text() for name in names)
                quota_us, period_us = map(int, text.split())
                if quota_us > 0:
                    allowed.append(ceil(quota_us / period_us))
    return min(allowed)


def free_memory_bytes() -> int:
    free: list[int] = [psutil.virtual_memory().available]
    for group in _groups("memory"):
        for limit_file, use_file, cache_key in _MEMORY_NAMES:
            with suppress(OSError, ValueError):  # no limit reads "max"
                limit = int((group / limit_file).read_text())
                # The use counts cached files, which the kernel gives up when memory is short.
                use = int((group / use_file).read_text()) - _statistic(group, cache_key)
                free.append(max(limit - use, 0))
    return min(free)


def _statistic(group: Path, key: str) -> int:
    with suppress(OSError):
        words = (group / "memory.stat").read_text().split()
        if key in words:
            return int(words[words.index(key) + 1])
    return 0


def _groups(controller: str) -> Iterator[Path]:
    """This process's groups, and those above them. A container sees only the top one's folder."""
    try:
        memberships = os.fsdecode(MEMBERSHIPS.read_bytes()).splitlines()
    except OSError:
        return
    for line in memberships:
        _, controllers, path = line.split(":", 2)
        is_version_2 = not controllers
        if is_version_2 or controller in controllers.split(","):
            top = CGROUPS if is_version_2 else CGROUPS / controller
            own = PurePosixPath(path.lstrip("/"))
            yield from (top / each for each in (own, *own.parents))
