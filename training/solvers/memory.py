"""The memory that a solver may count on."""

import os
from contextlib import suppress
from pathlib import Path


def free_memory() -> float:
    """Return the free memory in bytes, within the limit of a container or a batch job if there is one."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError, IndexError):
        limits.append(1024 * int(Path("/proc/meminfo").read_text().partition("MemAvailable:")[2].split()[0]))
    with suppress(OSError, IndexError):
        group = Path("/sys/fs/cgroup", Path("/proc/self/cgroup").read_text().split("0::/")[1].split("\n")[0])
        for folder in (group, *group.parents):
            with suppress(ValueError, OSError):
                limits.append(int((folder / "memory.max").read_text()))
    return min(limits)
