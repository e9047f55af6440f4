"""The processes that share one inversion. This is the only file that sends messages by MPI."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, SupportsFloat, TypeVar

import numpy as np

from mfinv._support import Floats, Progress, plain, recycled_array, uninterrupted
from mfinv.errors import InputError, TooLargeError
from mfinv.parallel._threads import get_threads, in_parallel

Value = TypeVar("Value")

_BUSY_WAIT, _LONGEST_NAP = 1e-4, 1e-3  # seconds
# The numbers in one message: 1 GiB. Open MPI counts in 32 bits, so it fails at 2 GiB.
_LARGEST_MESSAGE = 1 << 27
_SHARED_ERRORS = (
    TooLargeError,
    InputError,
    ValueError,
    OSError,
    MemoryError,
    KeyboardInterrupt,
    SystemExit,
)


class Team:
    """Collective operations over an MPI communicator, or over this process alone.

    Every decision that depends on the data goes through here, so that all ranks take it alike.
    Every operation opens with the same small reduction. A rank that has failed joins whichever
    comes next to say so, and nobody is left waiting for it.
    """

    def __init__(self, comm: Any = None) -> None:
        if comm is not None and not hasattr(comm, "Allreduce"):
            raise InputError(f"comm must be an mpi4py communicator, not {comm!r:.60}")
        self.comm = comm if comm is not None and comm.size > 1 else None
        self.rank: int = self.comm.rank if self.comm else 0
        self.size: int = self.comm.size if self.comm else 1

    def share_of(self, n_items: int) -> slice:
        """This rank's part of a range."""
        return slice(n_items * self.rank // self.size, n_items * (self.rank + 1) // self.size)

    def sum(self, value: SupportsFloat) -> float:
        """The sum of the ranks' values."""
        if self.comm is None:
            return float(value)
        with uninterrupted():
            total, n_failed = self._reduce(float(value), failed=False)
            if n_failed:
                raise self._first_failure(None)
        return total

    def total(self, values: Floats) -> Floats:
        """The sum of the ranks' arrays, element by element."""
        if self.comm is None:
            return values
        total = np.empty(values.shape)
        with self.in_step():
            for own, summed in zip(_pieces(plain(values)), _pieces(total), strict=True):
                self.comm.Allreduce(own, summed)
        return total

    def gather(self, value: Value) -> list[Value]:
        """Every rank's ``value``, on every rank."""
        if self.comm is None:
            return [value]
        with self.in_step():
            return list(self._for_large_objects().allgather(value))

    def first(self, value: Value) -> Value:
        """Rank 0's ``value``, on every rank."""
        sent: Any = self.gather(None if self.rank else value)[0]
        return sent if self.rank else value

    def max(self, value: float) -> float:
        """The largest of the ranks' values."""
        return max(self._gather_number(value))

    def any(self, value: object) -> bool:
        """Whether the value is true on any rank."""
        return self.sum(bool(value)) > 0

    def min(self, value: float) -> float:
        """The smallest of the ranks' values."""
        return min(self._gather_number(value))

    def exchange(self, parcels: Sequence[Value]) -> list[Value]:
        """Send ``parcels[r]`` to rank ``r``, and return what each rank sent here."""
        if self.comm is None:
            return list(parcels)
        sent = [None if rank == self.rank else parcel for rank, parcel in enumerate(parcels)]
        with self.in_step():
            received = list(self._for_large_objects().alltoall(sent))
        received[self.rank] = parcels[self.rank]
        return received

    def stack(self, rows: Floats, n_rows: Sequence[int]) -> Floats:
        """Every rank's rows, of which each has ``n_rows[rank]``, in one array on every rank."""
        if self.comm is None:
            return rows
        sizes = [n * rows.shape[1] for n in n_rows]
        if sum(sizes) > _LARGEST_MESSAGE:
            return np.concatenate(self.gather(rows))
        stacked = recycled_array((sum(n_rows), rows.shape[1]))
        with self.in_step():
            self.comm.Allgatherv(np.ascontiguousarray(rows), (stacked, sizes))
        return stacked

    def swap(self, outgoing: Sequence[Floats], incoming: Sequence[Floats]) -> None:
        """Send ``outgoing[r]`` to rank ``r``, and fill the contiguous ``incoming[r]`` from it."""
        if self.comm is None:
            return
        outgoing = [np.ascontiguousarray(part, dtype=np.float64) for part in outgoing]
        with self.in_step():
            requests = []
            for rank, part in enumerate(incoming):
                requests += [self.comm.Irecv(piece, rank) for piece in _pieces(part)]
            for rank, part in enumerate(outgoing):
                requests += [self.comm.Isend(piece, rank) for piece in _pieces(part)]
            for request in requests:
                request.Wait()

    def map(self, task: Callable[[int], Value], n_tasks: int) -> list[Value]:
        """``task(i)`` for every ``i``, on every rank. Each rank can do any, and they take turns."""
        done = self.gather([task(i) for i in range(self.rank, n_tasks, self.size)])
        return [done[i % self.size][i // self.size] for i in range(n_tasks)]

    def deal(
        self,
        summarise: Callable[[int], Value],
        finish: Callable[[int, list[Value]], None],
        n_tasks: int,
        progress: Progress,
    ) -> None:
        """Share out tasks that each need a little from the data of every rank.

        Every rank makes ``summarise(i)`` of its own data, and one of them gets the list of those
        for ``finish(i, summaries)``. Both run on threads, so neither may use the team.
        """

        def on_threads(work: Callable[[int], Any], tasks: Sequence[int]) -> dict[int, Any]:
            return dict(in_parallel(lambda i, _: (tasks[i], work(tasks[i])), len(tasks), np.inf))

        def alone(task: int) -> None:
            finish(task, [summarise(task)])
            progress.advance()

        if self.comm is None:
            on_threads(alone, range(n_tasks))
            return
        # Neighbouring tasks cost about the same, and dealing to and fro evens out any trend.
        owners = np.tile(np.r_[: self.size, self.size - 1 : -1 : -1], int(self.max(get_threads())))

        def play(tasks: range) -> None:
            parcels: list[dict[int, Value]] = [{} for _ in range(self.size)]
            for task, summary in on_threads(summarise, tasks).items():
                parcels[owners[task - tasks.start]][task] = summary
            parcels = self.exchange(parcels)
            on_threads(lambda i: finish(i, [parcel[i] for parcel in parcels]), list(parcels[0]))
            progress.advance(len(tasks))

        for start in range(0, n_tasks, len(owners)):
            play(range(start, min(start + len(owners), n_tasks)))

    def check(self) -> None:
        """Wait for the other ranks, and raise if one has failed."""
        self.sum(0.0)

    @contextlib.contextmanager
    def in_step(self) -> Iterator[None]:
        """A block of messages that every rank enters, and that no signal makes one leave early."""
        with uninterrupted():
            self.check()
            yield

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """A block in which an error on any rank is raised on all."""
        try:
            yield
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            if self.comm is None or hasattr(error, "failed_rank"):
                raise
            with uninterrupted():
                self._reduce(0.0, failed=True)
                first = self._first_failure(error)
                if first is not error:
                    raise first from error
                raise
        self.check()

    def _for_large_objects(self) -> Any:
        """The communicator, in a form that sends objects of any size and copies no arrays."""
        from mpi4py.util.pkl5 import Intracomm

        return Intracomm(self.comm)

    def _gather_number(self, value: float) -> list[float]:
        if self.comm is None:
            return [float(value)]
        with self.in_step():
            return list(self.comm.allgather(float(value)))

    def _reduce(self, value: float, failed: bool) -> tuple[float, float]:
        assert self.comm is not None
        own = np.array([value, failed], dtype=float)
        totals = np.empty(2)
        request = self.comm.Iallreduce(own, totals)
        start = time.perf_counter()
        # MPI's own wait keeps a core busy, which slows any rank that shares it.
        while not request.Test():
            waited = time.perf_counter() - start
            if waited > _BUSY_WAIT:
                time.sleep(min(waited / 8, _LONGEST_NAP))
        return float(totals[0]), float(totals[1])

    def _first_failure(self, own: BaseException | None) -> BaseException:
        assert self.comm is not None
        report: tuple[Any, ...] | None = None
        if own is not None:
            kind = next((k for k in _SHARED_ERRORS if isinstance(own, k)), None)
            report = (kind, str(own)) if kind else (RuntimeError, f"rank {self.rank}: {own!r}")
            if isinstance(own, OSError) and own.strerror:
                report = (OSError, own.errno, own.strerror, own.filename)
        reports = self.comm.allgather(report)
        rank = next(rank for rank, sent in enumerate(reports) if sent is not None)
        error: Any = own if rank == self.rank else reports[rank][0](*reports[rank][1:])
        error.failed_rank = rank
        return error  # type: ignore[no-any-return]


def _pieces(array: Floats) -> list[Floats]:
    """Views of a contiguous array that each fit in one message."""
    flat = array.reshape(-1)
    return [flat[i : i + _LARGEST_MESSAGE] for i in range(0, len(flat), _LARGEST_MESSAGE)]


ALONE = Team()
