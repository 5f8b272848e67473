"""How much memory and how many cores this process may use, containers and batch jobs included."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")


def format_bytes(n: float) -> str:
    """Return a size in decimal units, such as ``'1.5 GB'``."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if abs(n) < 999.5:
            return f"{n:.3g} {unit}"
        n /= 1000
    return f"{n:,.1f} PB"


def total_memory() -> int:
    """Return the bytes that this process could have if nothing else ran. Plans rest on this."""
    import psutil

    return min([psutil.virtual_memory().total, *(limit for _, limit in _memory_limits())])


def available_memory() -> int:
    """Return the bytes that this process can still allocate."""
    import psutil

    available = psutil.virtual_memory().available
    for folder, limit in _memory_limits():
        # The group's own usage figure includes page cache, which is given back on demand.
        words = _words(folder / "memory.stat")
        stat = dict(zip(words[::2], words[1::2], strict=False))
        used = int(stat.get("anon") or stat.get("total_rss") or 0)
        available = min(available, max(limit - used, 0))
    return int(available)


def is_in_memory(folder: str) -> bool:
    """Return whether the files in a local folder take up memory rather than a disk."""
    import psutil

    path = Path(folder).resolve()
    kinds = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    kind = next((kinds[above] for above in (path, *path.parents) if above in kinds), None)
    return kind in ("tmpfs", "ramfs")


def _memory_limits() -> Iterator[tuple[Path, int]]:
    for folder in _cgroup_folders("memory"):
        limit = _words(folder / "memory.max") or _words(folder / "memory.limit_in_bytes")
        if limit and limit[0].isdigit():
            yield folder, int(limit[0])


def cpu_count() -> int:
    """Return the number of cores that this process may use."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = count or 1
    for folder in _cgroup_folders("cpu"):
        quota = _words(folder / "cpu.max") or (
            _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        )
        if len(quota) == 2 and quota[0].isdigit():
            count = min(count, math.ceil(int(quota[0]) / int(quota[1])))
    return max(count, 1)


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Yield this process's control group and its ancestors, any of which may set a limit."""
    for line in _words(_CGROUP_MEMBERSHIP):
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and controller not in controllers.split(","):
            continue
        root = _CGROUP_ROOT / controller if controllers else _CGROUP_ROOT
        relative = Path(group.lstrip("/"))
        for folder in (relative, *relative.parents):
            yield root / folder


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []
