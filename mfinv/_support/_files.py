"""Names of files, records of which were read and written, and writing whole or not at all."""

import contextlib
import errno
import functools
import os
import platform
import re
import secrets
import shutil
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mfinv._support._hdf5 import new_hdf5
from mfinv._support._signals import uninterrupted
from mfinv._support._types import PathLike
from mfinv.errors import InputError

_SCRATCH = re.compile(
    r"\.partial-[0-9a-f]{8}(?:@(?P<machine>[0-9a-f]{8})\.(?P<process>\d{1,9}))?-(?P<name>.+)"
)
_NAME_KEPT = 50  # characters, of up to four bytes, within a limit of 255 bytes
_ABANDONED_AFTER = 86_400.0  # seconds without a write
_reads: list[list[str]] = []
_writes: list[list[str]] = []


def check_writable(path: PathLike) -> Path:
    """Refuse now an output that could not be written after the work is done.

    What killed runs left in its folder is cleared away, since it may be what fills the disk.
    """
    target = Path(os.path.realpath(expanded(path)))
    try:
        if target.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        if os.path.lexists(target) and not target.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
        remove_abandoned(target)
        # Only trying finds a full disk, a spent quota, or a folder that even root cannot write.
        with _scratch_for(target) as trial:
            trial.write_bytes(b"\0")
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
            raise _naming(path, error) from None
        raise InputError(
            f"cannot write {path}: no permission to write in {target.parent}"
        ) from None
    return target


@contextlib.contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces ``path`` if the block succeeds.

    A failed write raises an ``OSError`` that names ``path``. For HDF5 use :func:`atomic_hdf5`.
    """
    target = check_writable(path)
    with _scratch_for(target) as scratch:
        try:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, scratch)
            with uninterrupted():
                scratch.replace(target)
                for record in _writes:
                    record.append(os.fspath(path))
        except OSError as error:
            if error.filename is not None and str(error.filename) != str(scratch):
                raise
            raise _naming(path, error) from error


@contextlib.contextmanager
def atomic_hdf5(path: PathLike) -> Iterator[Any]:
    """Yield a new ``h5py.File``, which replaces ``path`` if the block succeeds.

    This is the one way to write HDF5: left to itself, h5py can crash when a write fails.
    """
    with atomic_path(path) as scratch, new_hdf5(scratch) as file:
        yield file


@contextlib.contextmanager
def recording_writes(record: list[str]) -> Iterator[None]:
    """Add to ``record`` the name of each file that is put in place during the block."""
    _writes.append(record)
    try:
        yield
    finally:
        _writes.pop()


@contextlib.contextmanager
def _scratch_for(target: Path) -> Iterator[Path]:
    scratch = scratch_beside(target)
    try:
        yield scratch
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def _naming(path: PathLike, error: OSError) -> OSError:
    return OSError(error.errno, f"cannot write {path}: {error.strerror or error}")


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
                found = _SCRATCH.fullmatch(entry.name)
                if found and _is_abandoned(found, target):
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
