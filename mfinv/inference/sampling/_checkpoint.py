"""Save the chains as they go, so that a killed run can carry on."""

import dataclasses
import time

import numpy as np

from mfinv._support import (
    PathLike,
    atomic_hdf5,
    check_writable,
    expanded,
    non_negative,
    reading_hdf5,
)
from mfinv.errors import InputError
from mfinv.inference._storage import read_tree, write_tree
from mfinv.inference.sampling._chains import Run
from mfinv.inference.sampling._space import Space
from mfinv.parallel import Team

FORMAT, FORMAT_VERSION = "mfinv chains", 1
_REMEDY = "delete it, or choose another path"


class Checkpoint:
    """One HDF5 file, which the first rank replaces whole at intervals."""

    def __init__(self, path: PathLike, interval: float, space: Space, team: Team) -> None:
        if team.rank == 0:
            check_writable(path)
        self._path, self._space, self._team = expanded(path), space, team
        self._interval = non_negative(interval, "checkpoint_interval", "s")
        self._saved_at = time.monotonic()

    def load(self, n_chains: int | None) -> Run | None:
        """What an earlier run on this same posterior left, if anything."""
        run = self._team.gather(self._read() if self._team.rank == 0 else None)[0]
        if run and (n_chains not in (None, len(run.chains)) or not belongs(run, self._space)):
            raise InputError(f"{self._path} is a checkpoint of other data or settings: {_REMEDY}")
        return run

    def offer(self, run: Run) -> None:
        """Save if the interval has passed."""
        if time.monotonic() - self._saved_at >= self._interval:
            self.save(run)

    def save(self, run: Run) -> None:
        """Save now."""
        if self._team.rank == 0:
            with atomic_hdf5(self._path) as file:
                file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
                write_tree(file, "run", signed(run, self._space))
        self._saved_at = time.monotonic()

    def _read(self) -> Run | None:
        if not self._path.exists():
            return None
        try:
            with reading_hdf5(self._path) as file:
                if file.attrs["format"] != FORMAT or file.attrs["format_version"] > FORMAT_VERSION:
                    raise KeyError("format")
                run: Run = read_tree(file["run"])
        except (OSError, KeyError, TypeError):
            raise InputError(
                f"{self._path} is not a checkpoint of sampling that this mfinv reads: {_REMEDY}"
            ) from None
        return run


def signed(run: Run, space: Space) -> Run:
    """The run with numbers that any change to the data, model, prior or noise would alter."""
    position = run.chains[0].position
    misfit, force = space.force(position)
    push = space.acceleration(position, force)
    return dataclasses.replace(run, signature=(misfit, float(np.linalg.norm(push))))


def belongs(run: Run, space: Space) -> bool:
    """Whether a signed run sampled this posterior. Another machine may round differently."""
    if run.chains[0].position.shape != (space.size,):
        return False
    return bool(np.isclose(signed(run, space).signature, run.signature, (1e-6, 1e-3), 1e-3).all())
