"""The warnings that a map carries: collected as it is made, and repeated wherever it is used."""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any

from mfinv.errors import MfinvWarning
from mfinv.io.maps._map import Map


@contextlib.contextmanager
def recording_warnings() -> Iterator[list[str]]:
    """List the text of each :class:`MfinvWarning` of a block, even if the caller ignores it.

    Each is also passed on at once to the caller's own filters, unless it is a repeat.
    """
    texts: list[str] = []
    filters, show, lock = list(warnings.filters), warnings.showwarning, threading.RLock()

    def record(message: Any, category: type[Warning], file: str, line: int, *rest: Any) -> None:
        if not issubclass(category, MfinvWarning):
            show(message, category, file, line, *rest)
            return
        with lock, warnings.catch_warnings():
            if str(message) not in texts:
                texts.append(str(message))
                warnings.filters, warnings.showwarning = list(filters), show
                warnings.warn_explicit(message, category, file, line)

    with warnings.catch_warnings():
        warnings.simplefilter("always", MfinvWarning)
        warnings.showwarning = record  # type: ignore[assignment]
        yield texts


def repeat_warnings(map: Map) -> None:
    """Issue a map's warnings again, on behalf of the caller's caller."""
    for text in map.warnings:
        warnings.warn(f"when this map was made, {text}", MfinvWarning, stacklevel=3)
