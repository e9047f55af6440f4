"""The processes that share one inversion."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, SupportsFloat, TypeVar

import numpy as np

from mfinv._support import Floats, recycled_array, uninterrupted
from mfinv.errors import InputError, TooLargeError

Value = TypeVar("Value")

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

    def gather(self, value: Value) -> list[Value]:
        """Every rank's ``value``, on every rank."""
        if self.comm is None:
            return [value]
        with self.in_step():
            return list(self.comm.allgather(value))

    def max(self, value: float) -> float:
        """The largest of the ranks' values."""
        return float(max(self.gather(value)))

    def any(self, value: object) -> bool:
        """Whether the value is true on any rank."""
        return self.sum(bool(value)) > 0

    def min(self, value: float) -> float:
        """The smallest of the ranks' values."""
        return float(min(self.gather(value)))

    def exchange(self, parcels: Sequence[Value]) -> list[Value]:
        """Send ``parcels[r]`` to rank ``r``, and return what each rank sent here."""
        if self.comm is None:
            return list(parcels)
        from mpi4py.util.pkl5 import Intracomm  # has no limit of 2 GB, and copies no arrays

        with self.in_step():
            return list(Intracomm(self.comm).alltoall(parcels))

    def stack(self, rows: Floats, n_rows: Sequence[int]) -> Floats:
        """Every rank's rows, of which each has ``n_rows[rank]``, in one array on every rank."""
        if self.comm is None:
            return rows
        stacked = recycled_array((sum(n_rows), rows.shape[1]))
        own, sizes = np.ascontiguousarray(rows), [n * rows.shape[1] for n in n_rows]
        with self.in_step():
            self.comm.Allgatherv(own, (stacked, sizes))
        return stacked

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
                if (first := self._first_failure(error)) is not error:
                    raise first from error
                raise
        self.check()

    def _reduce(self, value: float, failed: bool) -> tuple[float, float]:
        assert self.comm is not None
        totals = np.empty(2)
        self.comm.Allreduce(np.array([value, failed], dtype=float), totals)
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


ALONE = Team()
