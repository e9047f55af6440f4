"""The part of a grid that sightlines survey, and smoothing that invents nothing at its edges."""

import math
import warnings

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from mfinv._support import Bools, Floats, Ints
from mfinv.errors import InputError, MfinvWarning
from mfinv.grid import Grid, axes_of, steps_of

_NEIGHBOUR = 4  # the separation is measured by the distance to this nearest neighbour
_DEPTHS, _MOST_PROBES = 9, 1000  # at so many depths, from so many sightlines at each
# In separations. Among random sightlines, one point in a thousand is farther than 1.5 from all.
_WIDEST_GAP, _MARGIN = 1.5, 0.5
# The forest is barely correlated beyond this, so sparser sightlines survey only tubes around them.
_WIDEST_SEPARATION = 15.0  # h⁻¹ Mpc
_THINNEST = 3  # voxels


def separation_of(sightlines: Floats | None) -> float:
    """The usual separation of the sightlines that cross one depth; 0 if they are too few.

    Each row holds a sightline's ``x``, ``y``, first ``z`` and last ``z``.
    """
    if sightlines is None or not len(sightlines):
        return 0.0
    distances = []
    for depth in np.quantile(sightlines[:, 2:].mean(axis=1), np.linspace(0.1, 0.9, _DEPTHS)):
        xy = sightlines[(sightlines[:, 2] <= depth) & (depth <= sightlines[:, 3]), :2]
        if len(xy) > _NEIGHBOUR:
            probes = xy[:: 1 + len(xy) // _MOST_PROBES]
            distances.append(KDTree(xy).query(probes, [_NEIGHBOUR + 1])[0])
    if not distances:
        return 0.0
    # The median circle that reaches the kth neighbour holds k − 1/3 sightlines on average.
    return float(np.median(np.concatenate(distances))) * math.sqrt(math.pi / (_NEIGHBOUR - 1 / 3))


def footprint(grid: Grid, sightlines: Floats | None, tracers: Floats | None = None) -> Bools:
    """Which voxels lie among the data. Without sightlines to go by, all do."""
    if sightlines is None or not len(sightlines):
        return np.ones(grid.shape, dtype=bool)
    if tracers is None:
        return _among(grid, sightlines)
    # A tracer counts as a short sightline.
    ends = tracers[:, 2:] + _MARGIN * _WIDEST_SEPARATION * np.array([-1, 1])
    return _among(grid, sightlines) | _among(grid, np.hstack([tracers[:, :2], ends]))


def _among(grid: Grid, sightlines: Floats) -> Bools:
    """The voxels that are neither beyond the outermost sightlines, nor in a wide gap."""
    steps = np.array(steps_of(grid, "a footprint"))
    sides = np.abs(steps[:2])
    separation = min(separation_of(sightlines) or math.inf, _WIDEST_SEPARATION)
    separation = max(separation, *sides)
    pad = np.ceil((2 * _WIDEST_GAP - _MARGIN) * separation / sides).astype(int) + 1
    cells = np.rint((sightlines[:, :2] - [grid.x[0], grid.y[0]]) / steps[:2]).astype(int) + pad
    shape = grid.shape[:2] + 2 * pad
    is_near = ((cells >= 0) & (cells < shape)).all(axis=1)
    cells, (first, last) = cells[is_near], sightlines[is_near, 2:].T

    surveyed, half = np.zeros(grid.shape, dtype=bool), abs(steps[2]) / 2
    unpadded = slice(pad[0], -pad[0]), slice(pad[1], -pad[1])
    for plane, depth in enumerate(grid.z):
        crossing = (first <= depth + half) & (depth - half <= last)
        if crossing.any():
            empty = np.ones(shape, dtype=bool)
            empty[tuple(cells[crossing].T)] = False
            # Growing the sightlines closes the gaps, and shrinking the result restores the outline.
            grown = ndimage.distance_transform_edt(empty, sides) <= _WIDEST_GAP * separation
            inward = ndimage.distance_transform_edt(grown, sides)[unpadded]
            surveyed[..., plane] = inward > (_WIDEST_GAP - _MARGIN) * separation
    return surveyed


class SurveyedVolume:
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
