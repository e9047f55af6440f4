"""One pool of threads for FFTW, BLAS and compiled loops alike.

Each of those libraries has a pool of its own whose idle threads spin, so that taking turns
between them is slower than one thread. Here they all run single-threaded on slices of the work.
"""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar, cast

import numpy as np
from threadpoolctl import ThreadpoolController

from mfinv._support import Floats, count, recycled_array
from mfinv.errors import InputError

Result = TypeVar("Result")

# Array elements a slice should cover: it then fits the L2 cache, yet outweighs its dispatch.
_SLICE_COST = 1 << 16

_local = threading.local()
_blas_lock = threading.Lock()
_blas_users = 0
_blas_limit: Any = None
_chosen: int | None = None


def get_threads() -> int:
    """The number of threads mfinv uses: every core, unless told otherwise.

    :func:`set_threads` comes first, then ``MFINV_NUM_THREADS``, then ``OMP_NUM_THREADS``.
    """
    if _chosen is not None:
        return _chosen
    text = os.environ.get("MFINV_NUM_THREADS")
    if text:
        if not text.isdigit() or int(text) < 1:
            raise InputError(f"MFINV_NUM_THREADS must be a whole number above 0, not {text!r}")
        return int(text)
    text = os.environ.get("OMP_NUM_THREADS", "")
    if text.isdigit() and int(text) > 0:
        return int(text)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def set_threads(n_threads: int | None) -> None:
    """Choose how many threads mfinv uses from now on.

    Parameters
    ----------
    n_threads : int or None
        ``None`` restores the default of :func:`get_threads`.
    """
    global _chosen
    _chosen = None if n_threads is None else count(n_threads, "n_threads")


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS's own threads asleep. Usable as a decorator, nested, and from any thread."""
    global _blas_users, _blas_limit
    with _blas_lock:
        if _blas_users == 0:
            _blas_limit = _blas().limit(limits=1)
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if _blas_users == 0:
                _blas_limit.restore_original_limits()


def in_parallel(task: Callable[[int, int], Result], n_items: int, cost: float) -> list[Result]:
    """Run ``task(start, stop)`` over slices of ``range(n_items)`` and return results in order.

    ``cost`` is roughly how many array elements one item touches. The slices depend on it and
    not on the number of threads, so sums over them are reproducible. Nested calls run serially.
    """
    size = max(1, int(_SLICE_COST / max(cost, 1e-3)))
    starts = range(0, n_items, size)
    n_workers = min(len(starts), get_threads()) if len(starts) > 1 else 1
    if n_workers == 1 or getattr(_local, "busy", False):
        return [task(start, min(start + size, n_items)) for start in starts]

    results: list[Result | None] = [None] * len(starts)
    waiting = list(reversed(starts))

    def work() -> None:
        _local.busy = True
        try:
            while True:
                try:
                    start = waiting.pop()
                except IndexError:
                    return
                results[start // size] = task(start, min(start + size, n_items))
        finally:
            waiting.clear()  # an error or Ctrl-C stops the other threads too
            _local.busy = False

    with serial_blas():
        pool = _pool(get_threads() - 1, os.getpid())
        # The context holds NumPy's errstate, which the workers must obey too.
        others = [pool.submit(contextvars.copy_context().run, work) for _ in range(n_workers - 1)]
        try:
            work()
        finally:
            started = [other for other in others if not other.cancel()]
            wait(started)
    for other in started:
        other.result()
    return cast("list[Result]", results)


def elementwise(formula: Callable[..., Any], *arrays: Any, dtype: Any = np.float64) -> Floats:
    """``formula(*arrays)``, slice by slice: on all threads, and with no large temporary array.

    The first array has the result's shape. Each of the others has it too, or is one number.
    """
    if np.size(arrays[0]) <= _SLICE_COST:
        return np.asarray(formula(*arrays), dtype)
    result = recycled_array(np.shape(arrays[0]), dtype)
    into = result.reshape(-1)
    flat = [np.ravel(a) if np.ndim(a) else a for a in arrays]

    def fill(start: int, stop: int) -> None:
        into[start:stop] = formula(*(a[start:stop] if np.ndim(a) else a for a in flat))

    in_parallel(fill, result.size, 1)
    return result


@functools.lru_cache(maxsize=1)
def _pool(n_workers: int, process_id: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(n_workers, thread_name_prefix="mfinv")


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")
