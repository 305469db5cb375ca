"""How much of the host's memory this process may use."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from math import inf
from pathlib import Path


def host_limit() -> float:
    """In bytes: all that the computer has, or less in a container or a batch job."""
    if sys.platform == "win32":  # which refuses an allocation at once instead
        return inf
    import resource

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(addresses)
    return min(*limits, *_control_group_limits(), inf)


def host_free() -> float:
    """In bytes: what the system can give without swapping, within the process's limit."""
    free, resident = inf, 0
    with suppress(OSError, ValueError, IndexError):  # only Linux says
        free = 1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
        resident = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return min(free, host_limit() - resident)


def in_units(size: float) -> str:
    """Bytes, as in "1.5 GiB"."""
    for power, unit in ((40, "TiB"), (30, "GiB"), (20, "MiB")):
        if size >= 2**power:
            return f"{size / 2**power:,.1f} {unit}"
    return f"{size / 2**10:,.1f} KiB"


def _control_group_limits() -> Iterator[int]:
    """Linux's, in either version, of this process's group and of those around it."""
    lines = []
    with suppress(OSError):
        lines = Path("/proc/self/cgroup").read_text().splitlines()
    for _, controller, group in (line.split(":", 2) for line in lines):
        if name := {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller):
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                with suppress(OSError, ValueError):  # it may say "max"
                    yield int(Path("/sys/fs/cgroup", controller, folder, name).read_text())
