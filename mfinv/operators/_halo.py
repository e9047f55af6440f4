"""Borrow rows that other MPI ranks own."""

import numpy as np
from scipy.spatial import cKDTree

from mfinv._support import Floats, Ints, elements_of, offsets_of, recycled_array
from mfinv.operators._base import Operator
from mfinv.parallel import Team


class Halo:
    """Which of this rank's rows each other rank borrows, and how many it borrows from each."""

    def __init__(self, team: Team, n_own: int, lent: list[Ints]) -> None:
        self.team, self.n_own, self._lent = team, n_own, lent
        self._borrowed = n_own + offsets_of(team.exchange([len(rows) for rows in lent]))
        self.n_rows = int(self._borrowed[-1])

    @classmethod
    def within(cls, reach: float, positions: Floats, team: Team) -> "Halo":
        """Each rank borrows the lines that lie within ``reach`` of any of its own."""
        tree = cKDTree(positions)
        wanted = [
            np.flatnonzero(np.isfinite(tree.query(theirs, distance_upper_bound=reach)[0]))
            if rank != team.rank
            else np.empty(0, dtype=int)
            for rank, theirs in enumerate(team.gather(positions))
        ]
        return cls(team, len(positions), team.exchange(wanted))

    def of_pixels(self, offsets: Ints) -> "Halo":
        """The same halo, with a row for each pixel of each line."""
        return Halo(
            self.team, int(offsets[-1]), [elements_of(offsets, rows) for rows in self._lent]
        )

    def extend(self, own: Floats) -> Floats:
        """This rank's rows, followed by those that it borrows."""
        rows = recycled_array((self.n_rows, *own.shape[1:]))
        rows[: self.n_own] = own
        self.team.swap([own[lent] for lent in self._lent], self._borrowed_parts(rows))
        return rows

    def fold(self, rows: Floats) -> Floats:
        """The adjoint of :meth:`extend`: borrowed rows go home and are added there."""
        returned = [np.empty((len(lent), *rows.shape[1:])) for lent in self._lent]
        self.team.swap(self._borrowed_parts(rows), returned)
        own = recycled_array((self.n_own, *rows.shape[1:]))
        own[:] = rows[: self.n_own]
        for lent, values in zip(self._lent, returned, strict=True):
            own[lent] += values
        return own

    def _borrowed_parts(self, rows: Floats) -> list[Floats]:
        return np.split(rows, self._borrowed[:-1])[1:]


class HaloExchange(Operator):
    """A :class:`Halo` as an operator on arrays ``(n_fields, n_rows, n_columns)``."""

    def __init__(self, halo: Halo, n_fields: int = 1, n_columns: int = 1) -> None:
        dims, dimsd = ((n_fields, n, n_columns) for n in (halo.n_own, halo.n_rows))
        super().__init__(dims, dimsd, "Halo")
        self._halo = halo

    def forward(self, x: Floats) -> Floats:
        return self._halo.extend(x.swapaxes(0, 1)).swapaxes(0, 1)

    def backward(self, y: Floats) -> Floats:
        return self._halo.fold(y.swapaxes(0, 1)).swapaxes(0, 1)
