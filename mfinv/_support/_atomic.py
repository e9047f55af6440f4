"""Write a file whole or not at all."""

import contextlib
import errno
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mfinv._support._hdf5 import new_hdf5
from mfinv._support._paths import expanded, remove_abandoned, scratch_beside
from mfinv._support._signals import uninterrupted
from mfinv._support._types import PathLike
from mfinv.errors import InputError

_records: list[list[str]] = []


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
                for record in _records:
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
    _records.append(record)
    try:
        yield
    finally:
        _records.pop()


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
