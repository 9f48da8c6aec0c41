"""What Linux lets this process use: the limits of its control group, and of each group above that.

Slurm sets them on a job or a step, and puts each task in a group further down.
"""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

MEMBERSHIP, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
MAPPINGS, MOST_MAPPINGS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")

# For versions 2 and 1: the files of the limits and of the use, and the entries of memory.stat that count cached files.
_MEMORY = (
    (("memory.max", "memory.high"), "memory.current", ("active_file", "inactive_file")),
    (("memory.limit_in_bytes",), "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except (OSError, UnicodeError):
        return []


def _numbers(path: Path) -> list[int]:
    """The whole numbers in a file. "max" and −1, which stand for no limit, are left out."""
    return [int(word) for word in _words(path) if word.isdecimal()]


def _folders(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those above it, for a `controller` such as "memory".

    In a container only the last few exist, since its own group is mounted as the root.
    """
    with contextlib.suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = PurePosixPath(group.lstrip("/"))
                yield from (GROUPS / controllers / above for above in (own, *own.parents))


def free_bytes() -> float:
    """The least room under any limit on memory. Cached files count as room, since they would be dropped."""
    least = math.inf
    for folder in _folders("memory"):
        for limits, use, caches in _MEMORY:
            if found := [number for name in limits for number in _numbers(folder / name)]:
                words = _words(folder / "memory.stat")
                counts = dict(zip(words[::2], words[1::2], strict=False))
                cached = sum(int(counts.get(name, 0)) for name in caches)
                least = min(least, min(found) - max(sum(_numbers(folder / use)) - cached, 0))
    return max(least, 0)


def cores() -> float:
    """How many cores' worth of processor time the strictest quota allows."""
    least = math.inf
    for folder in _folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            if len(found := [number for name in names for number in _numbers(folder / name)]) == 2:
                quota, period = found
                least = min(least, quota / period)
    return least


def spare_mappings() -> float:
    """How many more memory mappings the process may make. Compiled code needs some, and aborts it if there are none."""
    with contextlib.suppress(OSError, IndexError):
        return _numbers(MOST_MAPPINGS)[0] - MAPPINGS.read_bytes().count(b"\n")
    return math.inf
