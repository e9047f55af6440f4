"""Save a fit as it goes, so that a killed run can carry on."""

import contextlib
import hashlib
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mfinv._support import (
    HELD_OPEN,
    Floats,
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
from mfinv.inference._problem import Problem
from mfinv.survey import digest

FORMAT, FORMAT_VERSION = "mfinv checkpoint", 1


@dataclass(frozen=True, eq=False)
class Snapshot:
    """How far a fit had come: W, and for a non-linear fit its dual and stage of annealing."""

    weights: Floats
    dual: Floats | None = None
    stage: int = 0


class Checkpoint:
    """One HDF5 file for each rank, replaced whole at intervals.

    Any W and any dual are a valid start, so ranks killed between two saves may disagree harmlessly.
    """

    def __init__(self, path: PathLike, interval: float, problem: Problem) -> None:
        self._team = team = problem.team
        own = path if team.size == 1 else f"{path}.{team.rank + 1}-of-{team.size}"
        check_writable(own)
        self._path = expanded(own)
        self._interval = non_negative(interval, "checkpoint_interval", "s")
        self._fingerprint = _fingerprint(problem)
        self._saved_at = time.monotonic()
        self._unsaved: Snapshot | None = None

    def load(self) -> Snapshot | None:
        """What an earlier run of this same fit left, if every rank has its file."""
        own = _read(self._path, self._fingerprint) if self._path.exists() else None
        stage = self._team.min(-1 if own is None else own.stage)
        return None if own is None or stage < 0 else Snapshot(own.weights, own.dual, int(stage))

    def offer(self, snapshot: Snapshot, final: bool = False) -> None:
        """Save if the interval has passed on any rank."""
        self._unsaved = snapshot
        if final or self._team.sum(time.monotonic() - self._saved_at >= self._interval):
            self.save()

    def save(self) -> None:
        """Write the last snapshot that was offered, unless that is done."""
        if (snapshot := self._unsaved) is None:
            return
        with atomic_hdf5(self._path) as file:
            file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
            file.attrs.update(fingerprint=self._fingerprint, stage=snapshot.stage)
            file["weights"] = snapshot.weights
            if snapshot.dual is not None:
                file["dual"] = snapshot.dual
        self._saved_at, self._unsaved = time.monotonic(), None


@contextlib.contextmanager
def checkpointing(
    path: PathLike | None, interval: float, problem: Problem
) -> Iterator[Checkpoint | None]:
    """Yield the checkpoint at ``path``, if any, and save it if Ctrl-C or SIGTERM ends the block."""
    if path is None:
        yield None
        return
    checkpoint = Checkpoint(path, interval, problem)
    with unwinding_on_sigterm():
        try:
            with problem.team.together():
                yield checkpoint
        except (KeyboardInterrupt, SystemExit):
            with uninterrupted():
                with problem.team.together():  # a launcher kills the rest once one rank has ended
                    checkpoint.save()
                raise


def _read(path: Path, fingerprint: str) -> Snapshot:
    remedy = "delete it, or choose another path"
    try:
        with reading_hdf5(path) as file:
            if file.attrs["format"] != FORMAT or file.attrs["format_version"] > FORMAT_VERSION:
                raise KeyError("format")
            if file.attrs["fingerprint"] != fingerprint:
                raise InputError(f"{path} is a checkpoint of other data or settings: {remedy}")
            dual = file["dual"][()] if "dual" in file else None
            return Snapshot(file["weights"][()], dual, int(file.attrs["stage"]))
    except (OSError, KeyError) as error:
        if is_held_open(error):
            raise InputError(f"{path}: {HELD_OPEN}") from None
        raise InputError(f"{path} is not a checkpoint that this mfinv reads: {remedy}") from None


def _fingerprint(problem: Problem) -> str:
    description = f"{problem.model!r} {problem.prior!r} {problem.settings.robust}"
    description += "" if problem.noise is None else f" {problem.noise!r}"
    hasher = hashlib.sha256(re.sub(r" at 0x\w+", "", description).encode())
    hasher.update(digest(problem.survey).encode())
    hasher.update(np.ascontiguousarray(problem.lattice.z).data)
    return hasher.hexdigest()
