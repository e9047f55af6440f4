"""The usable pixels of many forests end to end, and sums over them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats, Ints, offsets_of, row_of_each
from mfinv.continuum.survey._forest import Forest
from mfinv.continuum.survey._template import NODE_STEP


@dataclass(eq=False)
class Pixels:
    """Source ``i`` owns ``offsets[i]:offsets[i + 1]``, and ``line`` is each pixel's source.

    The fit corrects ``flux`` and ``ivar`` in place.
    """

    offsets: Ints
    line: Ints
    wavelength: Floats
    flux: Floats
    ivar: Floats
    n_nodes: int
    place: Floats  # each pixel's fractional index in a flattened array (sources, nodes)

    @classmethod
    def of(cls, forests: Sequence[Forest], nodes: Floats) -> "Pixels":
        """``nodes`` are wavelengths in the sources' frame."""
        parts = [forest.pixels.part(forest.pixels.ivar > 0) for forest in forests]
        offsets = offsets_of(np.array([len(part.flux) for part in parts], dtype=np.int64))
        wavelength, flux, ivar = (np.concatenate([[], *(p[k] for p in parts)]) for k in range(3))
        line = row_of_each(offsets)
        rest = wavelength / np.array([1 + forest.redshift for forest in forests])[line]
        node = ((rest - nodes[0]) / NODE_STEP).clip(0, len(nodes) - 1.001)
        return cls(offsets, line, wavelength, flux, ivar, len(nodes), line * len(nodes) + node)

    @property
    def n_sources(self) -> int:
        """How many forests there are."""
        return len(self.offsets) - 1

    def of_source(self, source: int) -> slice:
        """Where one forest's pixels are."""
        return slice(*self.offsets[source : source + 2])

    def from_nodes(self, values: Floats) -> Floats:
        """Interpolate an array (sources, nodes) to the pixels."""
        below, flat = self.place.astype(np.intp), values.ravel()
        return np.asarray(flat[below] + (self.place - below) * np.diff(flat)[below])

    def to_nodes(self, *values: Floats) -> list[Floats]:
        """Sum each array at the nearest nodes, into shape (sources, nodes)."""
        nearest, size = np.rint(self.place).astype(np.intp), self.n_sources * self.n_nodes
        return [sums_by(nearest, each, size).reshape(-1, self.n_nodes) for each in values]

    def to_columns(self, column: Ints, n_columns: int, values: Floats) -> Floats:
        """Sum into an array (sources, columns), given each pixel's column."""
        sums = sums_by(self.line * n_columns + column, values, self.n_sources * n_columns)
        return sums.reshape(-1, n_columns)

    def to_sources(self, values: Floats) -> Floats:
        """Sum over each forest."""
        return sums_by(self.line, values, self.n_sources)


def sums_by(index: Ints, values: Floats, size: int) -> Floats:
    """The sum of the values at each index below ``size``."""
    return np.bincount(index, values, size).astype(np.float64, copy=False)
