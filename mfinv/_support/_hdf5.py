"""h5py, kept from the failures that it does not survive or does not explain."""

import contextlib
import errno
import io
from collections.abc import Iterator
from pathlib import Path
from types import FrameType
from typing import Any

from mfinv._support._signals import uninterrupted

HELD_OPEN = "it is held open by another process: close it there, or wait until it is written"
_LARGEST_METADATA = 1 << 20  # bytes


def is_held_open(error: BaseException) -> bool:
    """Whether h5py could not open a file because another process is writing it."""
    is_locked = getattr(error, "errno", None) == errno.EAGAIN
    return is_locked or "already open for write" in str(error)


@contextlib.contextmanager
def reading_hdf5(path: Path) -> Iterator[Any]:
    """Yield a file to read. It takes no lock, which some clusters' disks would refuse.

    If it proves incomplete while another process holds it, the error is one of those that
    :func:`is_held_open` knows.
    """
    import h5py

    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            yield file
    except Exception:
        try:
            h5py.File(path, "r").close()
        except OSError as error:
            if is_held_open(error):
                raise
        raise


@contextlib.contextmanager
def new_hdf5(path: Path) -> Iterator[Any]:
    """Yield a new ``h5py.File``. A failed write is raised at the end, or sooner by ``flush``.

    HDF5 frees memory twice if a write fails while it closes an object. So it writes through a
    stream that never tells it of a failure, and in which Ctrl-C has to wait.
    """
    import h5py

    with path.open("w+b", buffering=0) as raw, uninterrupted(_is_in_stream) as release_signals:
        stream = _UnfailingStream(raw)

        class File(h5py.File):
            def flush(self) -> None:
                super().flush()
                release_signals()
                if stream.failure:
                    raise stream.failure

        try:
            with File(stream, "w") as file:
                yield file
        finally:
            if stream.failure:
                raise stream.failure


def _is_in_stream(frame: FrameType) -> bool:
    return frame.f_code.co_qualname.startswith(_UnfailingStream.__name__)


class _UnfailingStream:
    """After a failure nothing reaches the disk, but HDF5 can still read its metadata back."""

    def __init__(self, raw: io.FileIO) -> None:
        self._raw, self._position = raw, 0
        self._unwritten: list[tuple[int, bytes]] = []
        self.failure: Exception | None = None

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset if whence == io.SEEK_SET else self._raw.seek(offset, whence)
        return self._position

    def tell(self) -> int:
        return self._position

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                self._raw.seek(self._position + len(whole) - len(rest))
                rest = rest[self._raw.write(rest) :]
        except (OSError, ValueError) as error:
            self.failure = error.with_traceback(None)  # whose frames would hold HDF5's memory
        if self.failure and len(whole) <= _LARGEST_METADATA:
            self._unwritten.append((self._position, bytes(whole)))
        self._position += len(whole)
        return len(whole)

    def read(self, size: int) -> bytes:
        start, data = self._position, bytearray(size)
        try:
            self._raw.seek(start)
            self._raw.readinto(data)
        except (OSError, ValueError) as error:
            self.failure = self.failure or error
        for at, piece in self._unwritten:
            first, last = max(at, start), min(at + len(piece), start + size)
            if first < last:
                data[first - start : last - start] = piece[first - at : last - at]
        self._position += size
        return bytes(data)

    def truncate(self, size: int) -> None:
        try:
            self._raw.truncate(size)
        except (OSError, ValueError) as error:
            self.failure = self.failure or error

    def flush(self) -> None:
        """Nothing is buffered."""
