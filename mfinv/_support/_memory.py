"""How much memory there is, how much caches may take, and what cannot fit."""

import functools
import math
import os
import sys
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path

from mfinv._support._progress import in_bytes
from mfinv.errors import TooLargeError

_PROCESS = Path("/proc/self")
_CACHE_SHARE = 0.25  # of the memory, for all caches together
_cached: weakref.WeakKeyDictionary[object, int] = weakref.WeakKeyDictionary()
_cache_lock = threading.Lock()


def total_memory() -> float:
    """Bytes this process may use: the least that its machine, its job and its ulimit allow."""
    return min(_memory_limits())[0]


def cache_room() -> float:
    """Bytes that may still be spent on keeping what could be computed again."""
    with _cache_lock:
        return _CACHE_SHARE * total_memory() - sum(_cached.values())


def charge_cache(owner: object, n_bytes: int) -> None:
    """Take ``n_bytes`` from :func:`cache_room` for as long as ``owner`` lives."""
    with _cache_lock:
        _cached[owner] = _cached.get(owner, 0) + n_bytes


def require_memory(n_bytes: float, what: str, advice: str) -> None:
    """Raise :class:`TooLargeError` if ``what`` needs more memory than there is."""
    limit, source = min(_memory_limits())
    if n_bytes > limit:
        raise TooLargeError(
            f"{what} is too large: it needs {in_bytes(n_bytes)} of memory and {source} "
            f"{in_bytes(limit)}; {advice}"
        )


def ulimit(name: str) -> float:
    """One of this process's limits, such as ``"RLIMIT_FSIZE"``, in bytes."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limit = resource.getrlimit(getattr(resource, name))[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit


def _memory_limits() -> Iterator[tuple[float, str]]:
    has_pages = hasattr(os, "sysconf")
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if has_pages else math.inf
    yield machine, "this machine has"
    yield _cgroup_limit(_PROCESS), "this job or container may use"
    # These count addresses, of which the libraries have taken hundreds of megabytes.
    for name, flag, used in (("RLIMIT_AS", "-v", "VmSize:"), ("RLIMIT_DATA", "-d", "VmData:")):
        limit = ulimit(name)
        if limit < math.inf:
            rows = (line.split() for line in _lines(_PROCESS / "status"))
            taken = sum(1024 * int(row[1]) for row in rows if row[0] == used)
            yield max(limit - taken, 0), f"ulimit {flag} leaves"


@functools.cache
def _cgroup_limit(process: Path) -> float:
    """The least limit on this process's control group or any above it, in version 1 or 2."""
    groups: dict[str, Path] = {}
    for line in _lines(process / "cgroup"):
        _, controllers, path = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), Path(path))
    limits = [math.inf]
    for line in _lines(process / "mountinfo"):
        fields = line.split(" ")
        root, mount, kind, options = fields[3], Path(fields[4]), fields[-3], fields[-1].split(",")
        if kind == "cgroup2":
            group, name = groups.get(""), "memory.max"
        elif kind == "cgroup" and "memory" in options:
            group, name = groups.get("memory"), "memory.limit_in_bytes"
        else:
            continue
        # A container sees only its own part of the tree.
        inner = group.relative_to(root) if group and group.is_relative_to(root) else Path()
        for level in (inner, *inner.parents):
            limits += [int(text) for text in _lines(mount / level / name) if text.isdigit()]
    return min(limits)


def _lines(path: Path) -> list[str]:
    try:
        return [line for line in os.fsdecode(path.read_bytes()).split("\n") if line]
    except OSError:
        return []
