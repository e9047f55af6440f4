"""The command's signals and streams. Nothing slow is imported, so it is ready for Ctrl-C early."""

import atexit
import contextlib
import errno
import gc
import io
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, TextIO

_SAME_REQUEST = 1.0  # seconds: a scheduler and a launcher may each pass one signal on


class Interruption:
    """Ctrl-C, or a scheduler's SIGTERM. Both unwind the work, which leaves no partial file."""

    def __init__(self) -> None:
        self.happened = False
        self._deaf_until = 0.0

    def __call__(self, number: int, frame: object) -> None:
        if time.monotonic() >= self._deaf_until:
            self.happened, self._deaf_until = True, time.monotonic() + _SAME_REQUEST
            raise KeyboardInterrupt

    def repeat_if_lost(self, lost: "sys.UnraisableHookArgs") -> None:
        """Python drops an exception in a destructor or a callback, of which Numba has many."""
        if lost.exc_type is not KeyboardInterrupt:
            sys.__unraisablehook__(lost)
            return
        self._deaf_until = 0.0
        threading.Timer(0.01, signal.raise_signal, [signal.SIGTERM]).start()


@contextlib.contextmanager
def owning_the_process(interruption: Interruption) -> Iterator[None]:
    """Set up a process that runs one command and ends."""
    numbers = [signal.SIGTERM]
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:  # as it is in a background job
        numbers.append(signal.SIGINT)
    for number in numbers:
        signal.signal(number, interruption)
    sys.unraisablehook = interruption.repeat_if_lost
    # Searching the libraries' objects for cycles, on import and on exit, costs more than a solve.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
        for stream in filter(None, (sys.stdout, sys.stderr)):
            try:
                stream.flush()
            except OSError:  # already reported, and Python would complain again as it exits
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class Patient(io.TextIOBase):
    """A stream that reports a failed write later, so that a full log does not stop the work."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream
        self.failure: str | None = None

    def write(self, text: str) -> int:
        try:
            if self._stream is None:
                raise OSError(errno.EBADF, "it is closed")
            self._stream.write(text.encode(self.encoding, "backslashreplace").decode(self.encoding))
            self._stream.flush()
        except OSError as error:
            self.failure = self.failure or error.strerror
        return len(text)

    @property
    def encoding(self) -> Any:  # type: ignore[override]
        return getattr(self._stream, "encoding", None) or "utf-8"

    def isatty(self) -> bool:
        return self._stream is not None and self._stream.isatty()

    def fileno(self) -> int:
        return super().fileno() if self._stream is None else self._stream.fileno()
