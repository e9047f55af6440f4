"""Progress of long work: shown on a terminal, silent elsewhere."""

import sys
import threading
from types import TracebackType
from typing import Any, Self

_QUIET_SECONDS = 1.0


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
