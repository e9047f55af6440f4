"""The surveyed voxels of a grid, and smoothing that invents nothing at their edges."""

import math
import warnings

import numpy as np
from scipy import ndimage

from mfinv._support import Bools, Floats, Ints
from mfinv.errors import InputError, MfinvWarning
from mfinv.grid import Grid, axes_of, steps_of

_THINNEST = 3  # voxels


class Volume:
    """Smooths fields on an even grid, taking them to be at their mean wherever they are unknown.

    A kernel that is reflected or renormalised at a face averages fewer independent voxels there,
    so the faces would hold the highest peaks.

    Parameters
    ----------
    grid : Grid
    surveyed : ndarray of bool
    smoothing : float
        The sigma of a Gaussian, in h⁻¹ Mpc.
    coarsest : float
        Smoothed fields skip voxels, as long as those that are kept are no farther apart than this.

    Attributes
    ----------
    grid, surveyed, steps
        The grid of the smoothed fields, which of its voxels are surveyed, and their sides.
    """

    def __init__(self, grid: Grid, surveyed: Bools, smoothing: float, coarsest: float = 0) -> None:
        if min(grid.shape) < _THINNEST:
            message = f"{grid} is too thin to show structure in three dimensions"
            warnings.warn(message, MfinvWarning, stacklevel=2)
        steps = np.abs(steps_of(grid, "looking for structure"))
        most = np.maximum(np.array(grid.shape) // _THINNEST, 1)
        strides = np.clip(coarsest / steps + 1e-6, 1, most).astype(int)
        self._kept = tuple(
            slice((n - 1) % stride // 2, None, stride)
            for n, stride in zip(grid.shape, strides, strict=True)
        )
        self._known, self._widths = surveyed, smoothing / steps
        self.grid = Grid(
            *(axis[kept] for axis, kept in zip(axes_of(grid), self._kept, strict=True))
        )
        self.surveyed: Bools = np.ascontiguousarray(surveyed[self._kept])
        self.steps: Floats = steps * strides
        if not self.surveyed.any():
            raise InputError("no voxel of this map both lies among its sightlines and has a value")

    @property
    def voxel(self) -> float:
        """The volume of one voxel."""
        return math.prod(self.steps)

    def departure(self, values: Floats) -> tuple[Floats, float]:
        """A field less its mean, smoothed and 0 outside the survey; and that mean."""
        field = np.array(values, dtype=np.float64, order="C")
        known = field[self._known]
        # A uniform field must leave exactly 0, or its rounding errors would count as structure.
        mean = float(known.mean() if np.ptp(known) else known[0])
        if not math.isfinite(mean):
            raise InputError("a layer or a sample has no finite value where the map itself has one")
        field -= mean
        field[~self._known] = 0
        for axis, (width, kept) in enumerate(zip(self._widths, self._kept, strict=True)):
            if width:
                radius = min(round(4 * width), 4 * field.shape[axis])
                field = ndimage.gaussian_filter1d(
                    field, width, axis, mode="constant", radius=radius
                )
            field = field[(slice(None),) * axis + (kept,)]
        return field * self.surveyed, mean

    def thinned(self, values: Floats) -> Floats:
        """A field as it is, on the voxels of the smoothed ones."""
        return np.array(values[self._kept], dtype=np.float64, order="C")

    def rms(self, departure: Floats) -> float:
        """The rms of a smoothed field, over the surveyed voxels."""
        return math.sqrt(np.square(departure).sum() / np.count_nonzero(self.surveyed))

    def rim(self) -> Bools:
        """The voxels that are unsurveyed, next to one that is, or on a face."""
        return np.asarray(~ndimage.binary_erosion(self.surveyed))

    def positions(self, indices: Floats | Ints) -> Floats:
        """The ``(n, 3)`` points at fractional indices."""
        pairs = zip(indices.T, axes_of(self.grid), strict=True)
        return np.column_stack([np.interp(i, np.arange(len(axis)), axis) for i, axis in pairs])
