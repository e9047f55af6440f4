"""The one way mfinv compiles a loop."""

import contextlib
import functools
from collections.abc import Callable
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning,
# but np.isfinite may miss an infinity: compare with np.inf instead.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_CACHE_FAULTS = (OSError, EOFError, UnpicklingError)


def compiled(function: Function) -> Function:
    """Compile with Numba on first use, cache on disk if possible, and release the GIL."""
    import numba  # slow to load, and reading files does not need it

    loop = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    with contextlib.suppress(RuntimeError):  # there is no folder to keep a cache in
        loop._cache = _optional_cache()(function)  # as cache=True does
    return cast("Function", loop)


@functools.cache
def _optional_cache() -> Any:
    from numba.core.caching import FunctionCache

    class OptionalCache(FunctionCache):
        """A cache that is full, unreadable or cut short costs time, and nothing else."""

        def load_overload(self, *arguments: Any) -> Any:
            with contextlib.suppress(*_CACHE_FAULTS):
                return super().load_overload(*arguments)

        def save_overload(self, *arguments: Any) -> None:
            try:
                super().save_overload(*arguments)
            except _CACHE_FAULTS:
                with contextlib.suppress(OSError):
                    self.flush()  # or the index could point at an older version's code

    return OptionalCache


def plain(array: ArrayLike, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """A contiguous, writable array, copied only if need be, so that each loop compiles once."""
    return np.require(array, dtype, ["C", "W", "E"])
