"""The memory that this process may use, within any container or resource limits."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

GIB = float(1 << 30)

# For versions 2 and 1 of Linux control groups: the file that holds a limit, the file
# that holds the usage, and the prefix of the keys in memory.stat. memory.high counts as
# a limit because a process that exceeds it is heavily throttled.
_CGROUP_NAMES = (
    ("memory.max", "memory.current", ""),
    ("memory.high", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
# Version 1 shows the lack of a limit as a number above this.
_NO_LIMIT = 1 << 62
# The keys in memory.stat for cached files, which the system evicts when it needs room.
_RECLAIMABLE = "inactive_file", "active_file"


@cache
def _cgroups(root: Path) -> list[tuple[Path, int, str, str]]:
    """Return the memory limits that control groups set, which psutil cannot see.

    Each item holds the group's folder, the limit in bytes, the name of the usage file,
    and the prefix of the keys in memory.stat. `root` is the root of the file system.
    """
    groups = {"", "memory"}  # in a container, the root of the mount is the group
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                group = PurePosixPath(controllers, path.lstrip("/"))
                groups.update(map(str, (group, *group.parents)))
    found = []
    for folder in (root / "sys/fs/cgroup" / group for group in groups):
        for limit, *names in _CGROUP_NAMES:
            with suppress(OSError, ValueError):  # no such file, or "max"
                if (size := int((folder / limit).read_text())) < _NO_LIMIT:
                    found.append((folder, size, *names))
    return found  # type: ignore[return-value]


@cache
def total_memory(root: Path = Path("/")) -> float:
    """Return the total memory of this machine, container or job, in bytes."""
    return min([psutil.virtual_memory().total, *(group[1] for group in _cgroups(root))])


def _headrooms(root: Path) -> Iterator[float]:
    """Yield the bytes that remain under each limit on this process's memory."""
    yield total_memory(root)
    yield psutil.virtual_memory().available
    for folder, limit, use, prefix in _cgroups(root):
        with suppress(OSError, KeyError, ValueError):
            lines = (folder / "memory.stat").read_text().splitlines()
            stat = dict(map(str.split, lines))
            cached = sum(int(stat.get(prefix + name, 0)) for name in _RECLAIMABLE)
            yield limit - int((folder / use).read_text()) + cached
    if psutil.LINUX:
        import resource  # Windows has no such module

        for kind, field in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - getattr(psutil.Process().memory_info(), field)


def free_memory(root: Path = Path("/")) -> float:
    """Return the number of bytes that this process can still allocate."""
    return max(min(_headrooms(root)), 0)


def require_memory(needed: float, what: str) -> None:
    """Raise `MemoryError` if `needed` bytes exceed the total memory.

    The system might grant such an allocation, and kill the process once it is used.
    `what` names the array in the message.
    """
    if needed > total_memory():
        raise MemoryError(
            f"{what} needs {needed / GIB:,.1f} GiB of memory, and there are "
            f"{total_memory() / GIB:,.1f} GiB. Use a smaller sketch size."
        )
