"""The one way mfinv compiles a loop."""

import contextlib
import functools
import logging
from collections.abc import Callable
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from mfinv._support._progress import say_on_terminal

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning,
# but np.isfinite may miss an infinity: compare with np.inf instead.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_CACHE_FAULTS = (OSError, EOFError, UnpicklingError)
_log = logging.getLogger("mfinv.compile")


def compiled(function: Function) -> Function:
    """Compile with Numba on first use, cache on disk if possible, and release the GIL."""
    import numba  # slow to load, and reading files does not need it

    loop = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    with contextlib.suppress(RuntimeError):  # there is no folder to keep a cache in
        # As cache=True does. That would make a full disk an error, and Numba has no public hook.
        loop._cache = _optional_cache()(function)
    _watch_compiler()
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


@functools.cache
def _watch_compiler() -> None:
    """Tell users why they wait when one of mfinv's loops is not in the cache."""
    from numba.core import event

    class Notice(event.Listener):
        was_given = False

        def on_start(self, compilation: Any) -> None:
            function = compilation.data["dispatcher"].py_func
            if not str(function.__module__).startswith("mfinv."):
                return
            _log.info("compiling %s", function.__name__)
            if not self.was_given:
                self.was_given = True
                say_on_terminal("mfinv: compiling loops for their first use; later runs skip this")

        def on_end(self, compilation: Any) -> None:
            pass

    event.register("numba:compile", Notice())


def plain(array: ArrayLike, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """A contiguous, writable array, copied only if need be, so that each loop compiles once."""
    return np.require(array, dtype, ["C", "W", "E"])
