"""The processes that share one inversion."""

from typing import Any, TypeVar

Value = TypeVar("Value")


class Team:
    """Collective operations over an MPI communicator, or over this process alone.

    Every decision that depends on the data goes through here, so that all ranks take it alike.
    """

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm if comm is not None and comm.size > 1 else None
        self.rank: int = self.comm.rank if self.comm else 0
        self.size: int = self.comm.size if self.comm else 1

    def gather(self, value: Value) -> list[Value]:
        """Every rank's ``value``, on every rank."""
        return [value] if self.comm is None else list(self.comm.allgather(value))

    def sum(self, value: float) -> float:
        """The sum over ranks, added in rank order so that every rank gets the same bits."""
        return float(sum(self.gather(value)))

    def max(self, value: float) -> float:
        """The largest of the ranks' values."""
        return float(max(self.gather(value)))

    def min(self, value: float) -> float:
        """The smallest of the ranks' values."""
        return float(min(self.gather(value)))


ALONE = Team()
