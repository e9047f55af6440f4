"""The block of a map that a figure shows, and the planes in it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mfinv._support import LENGTH, Floats, number
from mfinv.analysis.structures import footprint
from mfinv.discovery import Field
from mfinv.errors import InputError
from mfinv.grid import Grid, axes_of
from mfinv.io import Map
from mfinv.io.formats import as_range
from mfinv.plot._figure import cell_edges


@dataclass(frozen=True)
class Window:
    """A block of a map, and the sightlines in it."""

    map: Map
    axes: tuple[Floats, ...]
    block: tuple[slice, ...]
    sightlines: Floats

    @classmethod
    def of(cls, map: Map, zoom: bool, redshift: tuple[float, float] | None) -> "Window":
        """The whole map or a range of its redshifts; if ``zoom``, only where sightlines crowd."""
        axes = axes_of(map.grid)
        lines = np.empty((0, 4)) if map.sightlines is None else map.sightlines
        if any((np.diff(axis) <= 0).any() for axis in axes):
            raise InputError("only a map whose x, y and z all rise can be drawn")
        block = [slice(None), slice(None), _planes_within(map, redshift)]
        if zoom and len(lines):
            crowd = _largest_crowd(lines[:, :2])
            margin = 0.1 * np.ptp(crowd, axis=0).max()
            ends = np.array([crowd.min(axis=0) - margin, crowd.max(axis=0) + margin])
            close = [slice(*np.searchsorted(axes[i], ends[:, i])) for i in (0, 1)]
            nx, ny = (len(axes[i][close[i]]) for i in (0, 1))
            if min(nx, ny) > 3 and 2 * nx * ny < len(axes[0]) * len(axes[1]):
                block[:2] = close
                lines = lines[((lines[:, :2] >= ends[0]) & (lines[:, :2] <= ends[1])).all(axis=1)]
        shown = tuple(axis[part] for axis, part in zip(axes, block, strict=True))
        return cls(map, shown, tuple(block), lines)

    @property
    def is_even(self) -> bool:
        """Whether its voxels are all alike."""
        steps = [np.diff(self.edges(axis)) for axis in range(3)]
        return all(len(each) * np.ptp(each) <= 1e-3 * each[0] for each in steps)

    def edges(self, axis: int) -> Floats:
        """The edges of the voxels along an axis."""
        return cell_edges(self.axes[axis])

    def size(self, axis: int) -> float:
        """Its length along an axis."""
        return float(np.ptp(self.edges(axis)))

    def plane(self, axis: int, position: float | None) -> int:
        """The plane nearest ``position``, or else the one with the most data near it."""
        centres, edges = self.axes[axis], self.edges(axis)
        if position is not None:
            if not edges[0] <= (at := number(position, "xyz"[axis], LENGTH)) <= edges[-1]:
                raise InputError(
                    f"{'xyz'[axis]} = {at:g} is outside the map, {edges[0]:g} to {edges[-1]:g}"
                )
            return int(np.abs(centres - at).argmin())
        first, last = self.sightlines[:, 2:].clip(*self.edges(2)[[0, -1]]).T
        data, _ = np.histogram(self.sightlines[:, axis], edges, weights=last - first)
        return int(np.convolve(data, [1, 2, 1])[1:-1].argmax() if data.any() else len(data) // 2)

    def depths(self) -> list[int]:
        """Planes across the line of sight, spread over where the data are."""
        n_panels = 2 if self.size(0) > 2.5 * self.size(1) else 3
        first, last = np.sort(self.sightlines[:, 2:], axis=0).T
        crossing = np.searchsorted(first, self.axes[2]) - np.searchsorted(last, self.axes[2])
        total = np.cumsum(crossing + 1e-3)
        shares = (np.arange(n_panels) + 0.5) / n_panels
        return sorted(set(np.searchsorted(total, shares * total[-1]).tolist()))

    def image(self, name: str, axis: int, plane: int) -> Floats:
        """One plane of a layer, as it is drawn; of a stack of maps, the first."""
        if name == "significance" and name not in self.map.layers:
            prior_mean = float(self.map.settings.get("prior_mean", 0))
            mean, std = (self.image(layer, axis, plane) for layer in ("mean", "std"))
            return np.asarray((mean - prior_mean) / np.where(std > 0, std, np.nan))
        index = plane + (self.block[axis].start or 0)
        part = self.map.part(name, axis, slice(index, index + 1))
        window = [0 if i == axis else kept for i, kept in enumerate(self.block)]
        image = part.reshape(-1, *part.shape[-3:])[0][tuple(window)]
        return np.asarray(image.T if axis == 2 else image)

    def determined(self, name: str, cuts: list[tuple[int, int]]) -> list[Floats]:
        """How much the data say about a layer in each plane, from 0 for nothing to 1.

        It is 0 outside the survey. Inside, it follows the share of the prior's variance that the
        data account for, if the map has errors, and reaches 1 at half of the best.
        """
        surveyed = [self._surveyed(*cut) for cut in cuts]
        if name not in self.map.layers or (std := Field(self.map, name).companion("std")) is None:
            return surveyed
        variances = [np.nan_to_num(self.image(std, *cut)) ** 2 for cut in cuts]
        errors = np.concatenate(variances, axis=None)
        means = np.nan_to_num(np.concatenate([self.image(name, *cut) for cut in cuts], axis=None))
        # The prior's variance is the errors' mean variance plus that of the map. It is also no
        # less than the largest error, which it equals far from all data.
        prior = max(errors.mean() + means.var(), errors.max())
        enough = (prior - np.quantile(errors, 0.05)) / 2
        if not enough > 0:
            return surveyed
        pairs = zip(surveyed, variances, strict=True)
        return [inside * np.minimum((prior - variance) / enough, 1) for inside, variance in pairs]

    def _surveyed(self, axis: int, plane: int) -> Floats:
        # Two planes, so that the grid keeps its spacing.
        start = min(plane, max(len(self.axes[axis]) - 2, 0))
        slab = Grid(*(a[start : start + 2] if i == axis else a for i, a in enumerate(self.axes)))
        inside = footprint(slab, self.map.sightlines).take(plane - start, axis)
        return np.asarray(inside.T if axis == 2 else inside, dtype=float)


def _planes_within(map: Map, redshift: tuple[float, float] | None) -> slice:
    if redshift is None:
        return slice(None)
    if map.frame is None:
        raise InputError("this map has no redshifts, so the option 'redshift' cannot apply")
    redshifts = map.frame.redshift(map.grid.z)
    start, stop = np.searchsorted(redshifts, as_range(redshift, "the option 'redshift'"))
    if start == stop:
        raise InputError(
            f"the option 'redshift' holds no plane of the map, {redshifts[0]:.3f} to "
            f"{redshifts[-1]:.3f}"
        )
    return slice(start, stop)


def _largest_crowd(xy: Floats) -> Floats:
    """The most numerous group of positions that no wide gap divides."""
    n_cells = int(np.clip(1.5 * np.sqrt(len(xy)), 1, 20))
    cells = ((xy - xy.min(axis=0)) * n_cells / (np.ptp(xy, axis=0).max() or 1)).astype(int)
    occupied = np.zeros(cells.max(axis=0) + 1, dtype=bool)
    occupied[cells[:, 0], cells[:, 1]] = True
    groups = ndimage.label(occupied, np.ones((3, 3)))[0][cells[:, 0], cells[:, 1]]
    crowd = xy[groups == np.bincount(groups).argmax()]
    return np.asarray(crowd if 3 * len(crowd) > len(xy) else xy)
