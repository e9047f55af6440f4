"""Ctrl-C and SIGTERM, which must not land in the middle of some steps."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType


@contextlib.contextmanager
def uninterrupted(
    where: Callable[[FrameType], bool] = lambda frame: True,
) -> Iterator[Callable[[], None]]:
    """Hold back Python's handlers of SIGINT and SIGTERM, and run them when the block ends.

    They are held only in frames for which ``where`` is true. The block is given a function that
    runs them sooner. If it raises, the work is stopping anyway, and its exception is kept.
    """
    found = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    handlers = {int(n): handler for n, handler in found.items() if callable(handler)}
    held: list[int] = []

    def hold(number: int, frame: FrameType | None) -> None:
        if frame is None or where(frame):
            held.append(number)
        else:
            handlers[number](number, frame)

    def release() -> None:
        while held:
            number = held.pop(0)
            handlers[number](number, None)

    try:
        with contextlib.ExitStack() as restore:
            for number in handlers if _receives_signals() else ():
                restore.callback(signal.signal, number, signal.signal(number, hold))
            yield release
    except BaseException:
        with contextlib.suppress(KeyboardInterrupt, SystemExit):
            release()
        raise
    release()


@contextlib.contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """Let SIGTERM unwind the block as Ctrl-C would, and only then end the process.

    A program that handles or ignores the signal itself is left to do so.
    """
    if not _receives_signals() or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return
    terminated = False

    def unwind(number: int, frame: FrameType | None) -> None:
        nonlocal terminated
        if not terminated:  # launchers may send it twice
            terminated = True
            raise KeyboardInterrupt

    signal.signal(signal.SIGTERM, unwind)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if terminated:
            signal.raise_signal(signal.SIGTERM)


def _receives_signals() -> bool:
    return threading.current_thread() is threading.main_thread()
