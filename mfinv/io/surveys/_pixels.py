"""What every reader hands on: pixels that are usable, but not yet placed in a frame."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfinv._support import Bools, Floats, Ints
from mfinv.survey import joined_extras

NOISELESS = "the sightlines are noiseless: sigma is 0, which the option 'sigma_floor' raises"


@dataclass(frozen=True)
class Pixels:
    """Runs of pixels, each run at one position.

    On the sky a position is RA and Dec in degrees (NaN if unknown) and the depth is a redshift.
    Otherwise they are ``x, y`` and ``z``. ``continuum_sigma`` and ``fwhm`` are those of a
    :class:`Survey`, with one row a run.
    """

    positions: Floats
    lengths: Ints
    depth: Floats
    values: Floats
    sigma: Floats
    quantity: str
    on_sky: bool
    kms_per_mpc: float | None = None
    continuum_sigma: Floats | None = None
    fwhm: Floats | None = None

    @classmethod
    def of_rows(
        cls, columns: Sequence[Floats], keep: Bools, quantity: str, on_sky: bool, **extras: Any
    ) -> Pixels:
        """From five columns with one row a pixel: two of position, depth, value and σ.

        A run takes its ``continuum_sigma`` and ``fwhm``, if those are given, from its first row.
        """
        first, second, depth, values, sigma = (column[keep] for column in columns)
        is_start = np.ones(len(depth), dtype=bool)
        is_start[1:] = (first[1:] != first[:-1]) | (second[1:] != second[:-1])
        positions = np.column_stack([first[is_start], second[is_start]])
        lengths = np.diff(np.flatnonzero(is_start), append=len(depth))
        of_runs = {name: rows[keep][is_start] for name, rows in extras.items() if rows is not None}
        return cls(positions, lengths, depth, values, sigma, quantity, on_sky, **of_runs)

    @classmethod
    def joined(cls, parts: Sequence[Pixels]) -> Pixels:
        """Several parts of the same quantity and coordinates, end to end."""
        if len(parts) == 1:
            return parts[0]
        names = ("positions", "lengths", "depth", "values", "sigma")
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in names
        }
        arrays |= joined_extras(parts, [len(part.lengths) for part in parts])
        return dataclasses.replace(parts[0], **arrays)

    def each(self, per_run: NDArray[Any]) -> NDArray[Any]:
        """Spread one value a run over the run's pixels."""
        return np.repeat(per_run, self.lengths)

    def where(self, keep: Bools) -> Pixels:
        """The pixels where ``keep`` is true, and the runs that still have one."""
        if keep.all() and self.lengths.all():
            return self
        kept_before = np.append(0, np.cumsum(keep))
        lengths = np.diff(kept_before[np.cumsum(self.lengths)], prepend=0)
        return dataclasses.replace(
            self,
            positions=self.positions[lengths > 0],
            lengths=lengths[lengths > 0],
            depth=self.depth[keep],
            values=self.values[keep],
            sigma=self.sigma[keep],
            **self.extras_of(lengths > 0),
        )

    def extras_of(self, runs: Ints | Bools) -> dict[str, Any]:
        """The ``continuum_sigma`` and ``fwhm`` of some runs, as far as the files state them."""
        arrays = {"continuum_sigma": self.continuum_sigma, "fwhm": self.fwhm}
        return {name: array[runs] for name, array in arrays.items() if array is not None}
