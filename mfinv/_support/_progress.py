"""Report on long work: a counter on a terminal, and its stages in the log."""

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
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        if on_terminal and threading.current_thread() is threading.main_thread():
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
