"""How much memory there is."""

import math
import os
from functools import cache
from pathlib import Path

GIB = float(1 << 30)
_CONTAINER_LIMITS = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)


@cache
def total_memory() -> float:
    """Return the bytes of this machine or container, or infinity if unknown."""
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):  # no such file, or "max"
            continue
    return min(limits)


def require_memory(needed: float, what: str) -> None:
    """Refuse an allocation that the system might grant and then kill us for."""
    if needed > total_memory():
        raise MemoryError(
            f"{what} needs {needed / GIB:,.1f} GiB of memory, and there are "
            f"{total_memory() / GIB:,.1f} GiB. Use a smaller sketch size."
        )
