"""Save a run as it goes, so that a killed one can carry on."""

import abc
import contextlib
import logging
import time
from collections.abc import Iterator
from typing import Any, Generic, TypeVar

from mfinv._support import (
    HELD_OPEN,
    PathLike,
    atomic_hdf5,
    check_writable,
    expanded,
    is_held_open,
    non_negative,
    reading_hdf5,
    uninterrupted,
    unwinding_on_sigterm,
)
from mfinv.errors import InputError
from mfinv.parallel import Team

State = TypeVar("State")

_REMEDY = "delete it, or choose another path"
_log = logging.getLogger("mfinv.inference")


class Checkpoint(abc.ABC, Generic[State]):
    """An HDF5 file with the state of a run, replaced whole at intervals. It idles without a path.

    A subclass names its format, and writes and reads its state. Every rank makes every call.

    Attributes
    ----------
    is_shared_out : bool
        Whether each rank has a state and a file of its own. If not, rank 0 keeps the one file.
    resumed : bool
        Whether :meth:`load` found an earlier run.
    """

    format: str
    version = 1
    is_shared_out = False

    def __init__(self, path: PathLike | None, interval: float, team: Team) -> None:
        self.resumed = False
        self._team = team
        self._given = path
        self._unsaved: State | None = None
        self._saved_at = time.monotonic()
        if path is None:
            return
        if self.is_shared_out and team.size > 1:
            path = f"{path}.{team.rank + 1}-of-{team.size}"
        self._has_file = self.is_shared_out or team.rank == 0
        if self._has_file:
            check_writable(path)
        self._path = expanded(path)
        self._interval = non_negative(interval, "checkpoint_interval", "s")

    @abc.abstractmethod
    def write(self, file: Any, state: State) -> None:
        """Put the state in an open HDF5 file."""

    @abc.abstractmethod
    def read(self, file: Any) -> State | None:
        """The state in such a file, or ``None`` if it is that of other data or settings."""

    def load(self) -> State | None:
        """What an earlier run of this same work left, if every file of it is there."""
        if self._given is None:
            return None
        state = self._read_file() if self._has_file and self._path.exists() else None
        if not self.is_shared_out:
            state = self._team.first(state)
        if self._team.any(state is None):
            return None
        self.resumed = True
        _log.info("resuming from the checkpoint %s", self._given)
        return state

    def offer(self, state: State) -> None:
        """Keep the state for :meth:`save`, and save it now if the interval has passed."""
        if self._given is None:
            return
        self._unsaved = state
        if self._team.any(time.monotonic() - self._saved_at >= self._interval):
            self.save()

    def save(self) -> None:
        """Write the last state that was offered, unless that is done."""
        if self._unsaved is not None and self._has_file:
            with atomic_hdf5(self._path) as file:
                file.attrs.update(format=self.format, format_version=self.version)
                self.write(file, self._unsaved)
        self._unsaved = None
        self._saved_at = time.monotonic()

    @contextlib.contextmanager
    def saving(self) -> Iterator[None]:
        """A block that saves when it ends, even if Ctrl-C or SIGTERM ends it."""
        if self._given is None:
            yield
            return
        with unwinding_on_sigterm():
            try:
                with self._team.together():
                    yield
                    self.save()
            except (KeyboardInterrupt, SystemExit):
                with uninterrupted():
                    with self._team.together():  # a launcher kills the rest once one has ended
                        self.save()
                    raise

    def _read_file(self) -> State:
        try:
            with reading_hdf5(self._path) as file:
                name, version = file.attrs["format"], file.attrs["format_version"]
                if name != self.format or version > self.version:
                    raise KeyError("format")
                state = self.read(file)
        except (OSError, KeyError, TypeError) as error:
            if is_held_open(error):
                raise InputError(f"{self._path}: {HELD_OPEN}") from None
            raise InputError(
                f"{self._path} is not a checkpoint of such a run that this mfinv reads: {_REMEDY}"
            ) from None
        if state is None:
            raise InputError(f"{self._path} is a checkpoint of other data or settings: {_REMEDY}")
        return state
