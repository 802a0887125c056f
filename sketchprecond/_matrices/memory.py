"""How much memory there is."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

GIB = float(1 << 30)


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the limits of this process's control group and of all that enclose it."""
    groups = {"", "memory"}  # in a container, the root of the mount is the group
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                group = PurePosixPath(controllers, path.lstrip("/"))
                groups.update(map(str, (group, *group.parents)))
    for folder in groups:
        for file in "memory.max", "memory.limit_in_bytes":
            with suppress(OSError, ValueError):  # no such file, or "max"
                yield int((root / "sys/fs/cgroup" / folder / file).read_text())


@cache
def total_memory(root: Path = Path("/")) -> float:
    """Return the bytes of this machine, container or job, or infinity if unknown."""
    limits = [math.inf, *_cgroup_limits(root)]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits)


def free_memory() -> float:
    """Return the bytes that this process can still take, as far as that is known."""
    free = total_memory()
    with suppress(OSError, ImportError, KeyError, ValueError):
        import resource  # not on every system

        lines = (
            Path("/proc/self/status").read_text() + Path("/proc/meminfo").read_text()
        ).splitlines()
        size = {
            line.split(":")[0]: 1024 * int(line.split()[1])
            for line in lines
            if line.endswith("kB")
        }
        free = min(free - size["RssAnon"], size["MemAvailable"])
        for kind, used in (
            (resource.RLIMIT_AS, "VmSize"),
            (resource.RLIMIT_DATA, "VmData"),
        ):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                free = min(free, limit - size[used])
    return free


def require_memory(needed: float, what: str) -> None:
    """Refuse an allocation that the system might grant and then kill us for."""
    if needed > total_memory():
        raise MemoryError(
            f"{what} needs {needed / GIB:,.1f} GiB of memory, and there are "
            f"{total_memory() / GIB:,.1f} GiB. Use a smaller sketch size."
        )
