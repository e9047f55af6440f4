"""What mfinv raises and warns, and how its messages name an option."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_flag_of: ContextVar[Callable[[str], str] | None] = ContextVar("flag_of", default=None)


class InputError(ValueError):
    """An argument or a file that mfinv cannot use. The message names the cause."""


class TooLargeError(InputError):
    """A request that cannot fit in this machine's memory, refused before any work."""


class MfinvWarning(UserWarning):
    """Something the user should know about a result that is still usable."""


class ConvergenceWarning(MfinvWarning):
    """A solve stopped short of its tolerance. The message says what to try."""


def option(name: str, value: object = None) -> str:
    """An option as its user would type it: ``model="gravity"``, or ``--model gravity``."""
    flag_of = _flag_of.get()
    if flag_of is not None:
        return flag_of(name) if value is None or value is True else f"{flag_of(name)} {value}"
    if value is None:
        return name
    return f'{name}="{value}"' if isinstance(value, str) else f"{name}={value}"


@contextlib.contextmanager
def options_as_flags(flag_of: Callable[[str], str]) -> Iterator[None]:
    """Within this block, :func:`option` gives the flags of a command."""
    token = _flag_of.set(flag_of)
    try:
        yield
    finally:
        _flag_of.reset(token)
