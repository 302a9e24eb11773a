"""Refuses what cannot fit in memory, before any time is spent on it."""

from __future__ import annotations

import contextlib
import math
import os
from pathlib import Path


def memory_limit() -> float:
    """Return the most bytes that this process could ever have, as far as the system tells."""
    limits, swap = [math.inf], 0
    with contextlib.suppress(OSError, IndexError, ValueError):
        swap = 1024 * int(Path("/proc/meminfo").read_text().split("SwapTotal:")[1].split()[0])
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") + swap)
    with contextlib.suppress(OSError, ValueError):  # A container's limit may read "max".
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) + swap)
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def check_room(what: str, synapses: float, bytes_each: int) -> None:
    needed = synapses * bytes_each
    # Asking for the limit takes longer than a small draw.
    if needed > 1e8 and needed > (limit := memory_limit()):
        raise MemoryError(
            f"{what} would make about {synapses:,.0f} synapses, which need at least {needed / 1e9:,.1f} GB "
            f"({bytes_each} bytes each). This process can have {limit / 1e9:,.1f} GB."
        )
