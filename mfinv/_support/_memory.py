"""Refuse work that cannot fit in memory before it starts."""

import functools
import math
import os
from pathlib import Path

from mfinv.errors import TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def total_memory() -> float:
    """Bytes this process may use: the machine's, or its container's if that is less."""
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in map(Path, _CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def require_memory(n_bytes: float, what: str, advice: str) -> None:
    """Raise :class:`TooLargeError` if ``what`` needs more memory than there is."""
    if n_bytes > total_memory():
        raise TooLargeError(
            f"{what} is too large: it needs {n_bytes / 1e9:,.1f} GB of memory and this machine "
            f"has {total_memory() / 1e9:,.1f} GB; {advice}"
        )
