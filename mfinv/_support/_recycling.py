"""Reuse the memory of large temporary arrays while an iteration runs.

The allocator hands a large array back to the system at once, and the page faults of getting the
next one cost as much as the arithmetic on it.
"""

import contextlib
import math
import threading
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mfinv._support._types import Floats

_SMALLEST = 1 << 18  # bytes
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


def recycled_array(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Floats:
    """``np.empty(shape, dtype)``."""
    spares, size = getattr(_local, "spares", None), math.prod(shape) * np.dtype(dtype).itemsize
    if spares is None or size < _SMALLEST:
        return np.empty(shape, dtype)
    memory: Any = spares[size].pop() if spares[size] else np.empty(size, np.uint8)
    return np.asarray(_RecycledMemory(memory, spares)).view(dtype).reshape(shape)


class _RecycledMemory:
    """The base of a recycled array and of all its views, so it dies with the last of them."""

    def __init__(self, memory: Floats, spares: dict[int, list[Floats]]) -> None:
        self._memory, self._spares = memory, spares
        self.__array_interface__ = memory.__array_interface__

    def __del__(self) -> None:
        if (same_size := self._spares.get(self._memory.size)) is not None:
            same_size.append(self._memory)
