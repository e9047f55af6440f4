"""Take damped lines out of a survey's forests while their continua are being fitted."""

import dataclasses

import numpy as np

from mfinv._support import Floats, Progress
from mfinv.continuum._damped import LEAST_TRANSMISSION, Trough
from mfinv.continuum._troughs import find_troughs, transmission_of
from mfinv.continuum.survey._pixels import Pixels


class Troughs:
    """Masks the cores and corrects the wings, in ``pixels``. Continua are given at the nodes.

    A damped line drags its continuum down, and so looks weaker than it is, or even sharp. Every
    trough is therefore given wings at first, and is fitted again as its continuum recovers.
    """

    def __init__(self, pixels: Pixels) -> None:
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
                if found := self._find(source, flux, ivar, continua):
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
        pixels.flux[own] = flux / np.maximum(passed, LEAST_TRANSMISSION)
        pixels.ivar[own] = ivar * passed**2 * (passed > LEAST_TRANSMISSION)
        self._counts[source] = len(troughs)
