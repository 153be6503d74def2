"""The memory and the cores that this process may use, in a container or a cluster's job too."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

OWN_GROUPS, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")

_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.high", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except (OSError, ValueError):
        return []


def _number(path: Path, default: float = math.inf) -> float:
    first = _words(path)[:1]
    return int(first[0]) if first and first[0].isdigit() else default


def _groups(controller: str) -> Iterator[Path]:
    """This process's control group and all above it, in version 1 or 2. Any may set a limit."""
    yield from (GROUPS, GROUPS / controller)
    with contextlib.suppress(OSError, ValueError):
        for line in OWN_GROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group_path = Path(name.lstrip("/"))
                for root in {GROUPS / controllers, GROUPS / (controllers and controller)}:
                    yield from (root / folder for folder in (group_path, *group_path.parents))


def _room_in_groups() -> Iterator[float]:
    for group in _groups("memory"):
        for limit, usage, cache in _MEMORY_FILES:
            if (most := _number(group / limit)) < math.inf:
                # Files that were read and are only cached give way.
                details = _words(group / "memory.stat")
                spare = dict(zip(details[::2], details[1::2], strict=False)).get(cache, "0")
                yield most - max(_number(group / usage, 0) - int(spare), 0)


def _room_under_ulimit() -> Iterator[float]:
    import psutil

    with contextlib.suppress(ImportError):
        import resource

        used = psutil.Process().memory_info()
        for kind, size in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            if (most := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield most - getattr(used, size, 0)


def available_memory() -> float:
    import psutil

    rooms = [psutil.virtual_memory().available, *_room_in_groups(), *_room_under_ulimit()]
    return float(max(min(rooms), 0))


def _quotas() -> Iterator[float]:
    for group in _groups("cpu"):
        old = _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        for words in (_words(group / "cpu.max"), old):
            if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
                yield int(words[0]) / int(words[1])


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min([allowed or 1, *_quotas()]))
