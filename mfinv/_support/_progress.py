"""Report on work: a counter on a terminal, its stages in the log, and the wording of sizes."""

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Iterator
from types import TracebackType
from typing import Any, Self

_QUIET_SECONDS = 1.0
_log = logging.getLogger("mfinv")


@contextlib.contextmanager
def stage(name: str, level: int = logging.INFO) -> Iterator[None]:
    """Log that a stage starts and, unless it fails, how long it took.

    The second record has the attributes ``stage`` and ``seconds``, for a handler that collects
    times. A stage that is repeated many times, such as a solve, belongs at ``logging.DEBUG``.
    """
    _log.log(level, "%s", name)
    start = time.perf_counter()
    yield
    seconds = time.perf_counter() - start
    _log.log(level, "%s took %.2f s", name, seconds, extra={"stage": name, "seconds": seconds})


class Progress:
    """A one-line counter that appears once work has run for a second, and then erases itself."""

    def __init__(self, label: str, total: int | None = None, unit: str = "step") -> None:
        self._bar: Any = None
        if _on_terminal() and threading.current_thread() is threading.main_thread():
            from tqdm import tqdm

            self._bar = tqdm(
                desc=label, total=total, unit=f" {unit}", delay=_QUIET_SECONDS, leave=False
            )

    def advance(self, steps: int = 1, status: str = "") -> None:
        """Count ``steps`` more, and show ``status`` beside the count."""
        if self._bar is not None:
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update(steps)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        if self._bar is not None:
            self._bar.close()


def say_on_terminal(text: str) -> None:
    """Write a line above any counter. Like counters, it stays out of logs and pipes."""
    if _on_terminal():
        from tqdm import tqdm

        tqdm.write(text, file=sys.stderr)


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def counted(n: int, noun: str, plural: str = "") -> str:
    """``1 file``, ``1,200 files``."""
    return f"{n:,} {noun if n == 1 else plural or noun + 's'}"


def in_bytes(n_bytes: float) -> str:
    """``1,200.0 GB``, ``3.5 MB``, ``0.5 kB``."""
    size, unit = (1e9, "GB") if n_bytes >= 1e9 else (1e6, "MB") if n_bytes >= 1e6 else (1e3, "kB")
    return f"{n_bytes / size:,.1f} {unit}"
