"""Reuse the memory of large temporary arrays while an iteration runs.

The allocator hands a large array back to the system at once, and the page faults of getting the
next one cost as much as the arithmetic on it.
"""

import contextlib
import math
import threading
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from mfinv._support._types import Floats

_SMALLEST = 1 << 15  # elements
_local = threading.local()


@contextlib.contextmanager
def recycling() -> Iterator[None]:
    """In this block, and on this thread, :func:`recycled_array` reuses arrays that have died."""
    outer = getattr(_local, "spares", None)
    _local.spares = spares = defaultdict(list) if outer is None else outer
    try:
        yield
    finally:
        _local.spares = outer
        if outer is None:
            spares.clear()


def recycled_array(shape: tuple[int, ...]) -> Floats:
    """``np.empty(shape)``."""
    spares, size = getattr(_local, "spares", None), math.prod(shape)
    if spares is None or size < _SMALLEST:
        return np.empty(shape)
    memory = spares[size].pop() if spares[size] else np.empty(size)
    return np.asarray(_RecycledMemory(memory, spares)).reshape(shape)


class _RecycledMemory:
    """The base of a recycled array and of all its views, so it dies with the last of them."""

    def __init__(self, memory: Floats, spares: dict[int, list[Floats]]) -> None:
        self._memory, self._spares = memory, spares
        self.__array_interface__ = memory.__array_interface__

    def __del__(self) -> None:
        if (same_size := self._spares.get(self._memory.size)) is not None:
            same_size.append(self._memory)
