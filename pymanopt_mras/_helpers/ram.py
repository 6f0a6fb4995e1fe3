"""Refuse work that cannot fit in memory, before it starts."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from pymanopt_mras.errors import InputError


def most_bytes() -> float:
    """The machine's memory, or a lower limit on this process; infinite where neither is known."""
    if sys.platform == "win32":
        return float("inf")
    import resource  # which Windows lacks

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with suppress(OSError, ValueError):  # a container's
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)


def require(needed: float, work: str, remedy: str) -> None:
    """Raise an ``InputError`` if so many bytes are more than there are."""
    if needed > 1e8 and needed > (most := most_bytes()):
        raise InputError(
            f"{work} would need about {needed / 1e9:.1f} GB of memory, and there are "
            f"{most / 1e9:.1f}; {remedy}"
        )
