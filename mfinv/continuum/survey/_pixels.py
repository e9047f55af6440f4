"""The usable pixels of many forests end to end: sums over them, and their damped lines."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats, Ints, Progress, offsets_of, row_of_each
from mfinv.continuum._troughs import Trough, find_troughs, transmission_of, without_wings
from mfinv.continuum.survey._forest import Forest
from mfinv.continuum.survey._template import NODE_STEP


@dataclass(eq=False)
class ForestPixels:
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
    def of(cls, forests: Sequence[Forest], nodes: Floats) -> "ForestPixels":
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


class Troughs:
    """Masks the cores and corrects the wings, in ``pixels``. Continua are given at the nodes.

    A damped line drags its continuum down, and so looks weaker than it is, or even sharp. Every
    trough is therefore given wings at first, and is fitted again as its continuum recovers.
    """

    def __init__(self, pixels: ForestPixels) -> None:
        self.pixels = pixels
        self._counts: dict[int, int] = {}
        self._untouched: dict[int, tuple[Floats, Floats]] = {}

    @property
    def count(self) -> int:
        """How many troughs have been found."""
        return sum(self._counts.values())

    def search(self, continua: Floats) -> None:
        """Look in every forest."""
        pixels = self.pixels
        with Progress("looking for damped lines", pixels.n_sources, "spectrum") as progress:
            for source in range(pixels.n_sources):
                own = pixels.of_source(source)
                flux, ivar = pixels.flux[own], pixels.ivar[own]
                found = self._find(source, flux, ivar, continua)
                if found:
                    self._untouched[source] = (flux.copy(), ivar.copy())
                    self._remove(source, [dataclasses.replace(t, is_damped=True) for t in found])
                progress.advance()

    def refit(self, continua: Floats) -> None:
        """Look again in the forests that had a trough."""
        for source, (flux, ivar) in self._untouched.items():
            self._remove(source, self._find(source, flux, ivar, continua))

    def _find(self, source: int, flux: Floats, ivar: Floats, continua: Floats) -> list[Trough]:
        pixels, own = self.pixels, self.pixels.of_source(source)
        nodes = source * pixels.n_nodes + np.arange(pixels.n_nodes)
        continuum = np.interp(pixels.place[own], nodes, continua[source])
        return list(find_troughs(pixels.wavelength[own], flux / continuum, ivar**-0.5 / continuum))

    def _remove(self, source: int, troughs: list[Trough]) -> None:
        pixels, own = self.pixels, self.pixels.of_source(source)
        flux, ivar = self._untouched[source]
        passed = transmission_of(troughs, pixels.wavelength[own])
        pixels.flux[own], pixels.ivar[own] = without_wings(flux, ivar, passed)
        self._counts[source] = len(troughs)
