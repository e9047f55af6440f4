"""Names of files, and the scratch files that stand in for them while they are written."""

import contextlib
import functools
import os
import platform
import re
import secrets
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

from mfinv._support._types import PathLike

_SCRATCH = re.compile(
    r"\.partial-[0-9a-f]{8}(?:@(?P<machine>[0-9a-f]{8})\.(?P<process>\d{1,9}))?-(?P<name>.+)"
)
_NAME_KEPT = 50  # characters, of up to four bytes, within a limit of 255 bytes
_ABANDONED_AFTER = 86_400.0  # seconds without a write


_reads: list[list[str]] = []


@contextlib.contextmanager
def recording_reads(record: list[str]) -> Iterator[None]:
    """Add to ``record`` the name of each input that is opened during the block."""
    _reads.append(record)
    try:
        yield
    finally:
        _reads.pop()


def as_input(path: PathLike) -> Path:
    """The path of a file that is about to be read, expanded, and noted for any record."""
    if _reads and expanded(path).is_file():
        _reads[-1].append(os.fspath(path))
    return expanded(path)


def expanded(path: PathLike) -> Path:
    """The path with ``~`` as the home folder. A name such as ``~$pixels.csv`` stays as it is."""
    return Path(os.path.expanduser(path))  # noqa: PTH111  (pathlib's raises on such names)


def scratch_beside(target: Path) -> Path:
    """A new hidden name with the same suffix, which says what process is writing it."""
    owner = f"{_machine()}.{os.getpid()}"
    return target.with_name(f".partial-{secrets.token_hex(4)}@{owner}-{target.name[-_NAME_KEPT:]}")


def remove_abandoned(target: Path) -> None:
    """Delete the scratch files that killed runs left in the folder of ``target``."""
    with contextlib.suppress(OSError), os.scandir(target.parent) as entries:
        for entry in entries:
            with contextlib.suppress(OSError):
                if (found := _SCRATCH.fullmatch(entry.name)) and _is_abandoned(found, target):
                    Path(entry).unlink()


def _is_abandoned(scratch: re.Match[str], target: Path) -> bool:
    if scratch["machine"] == _machine() and os.name == "posix":
        try:
            os.kill(int(scratch["process"]), 0)  # sends nothing, but looks the process up
        except ProcessLookupError:
            return True
        return False
    if scratch["machine"] is None and scratch["name"] == target.name:  # of an older mfinv
        return True
    return time.time() - target.with_name(scratch.string).stat().st_mtime > _ABANDONED_AFTER


@functools.cache
def _machine() -> str:
    """The same for processes that see one another's numbers, which containers do not."""
    numbering = os.path.realpath("/proc/self/ns/pid").rpartition("/")[2]
    return f"{zlib.crc32(os.fsencode(platform.node() + numbering)):08x}"
