"""The block of a map that a figure shows, and the panels that draw its planes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from mfinv._support import LENGTH, Floats, number
from mfinv.discovery import footprint
from mfinv.errors import InputError, option
from mfinv.grid import Grid, axes_of
from mfinv.io import Map
from mfinv.io.formats import as_range
from mfinv.plot._figure import INK, LENGTH_UNIT, cell_edges, length_label
from mfinv.plot._style import GALAXY_COLOUR, KIND_COLOURS, Scale, Spheres
from mfinv.sky import SkyFrame

_VEIL = LinearSegmentedColormap.from_list("veil", [(0.85, 0.85, 0.85, 0.9), (0.85, 0.85, 0.85, 0)])
_GALAXY_REACH = 2  # voxels
_TICKS_AN_INCH = 1.2  # a label such as 2.075 is about half an inch wide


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
            at = number(position, "xyz"[axis], LENGTH)
            if not edges[0] <= at <= edges[-1]:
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

    def cut(self, cube: Floats, axis: int, plane: int) -> Floats:
        """The same of an array on the map's whole grid."""
        image = cube[self.block].take(plane, axis)
        return np.asarray(image.T if axis == 2 else image, dtype=float)

    def surveyed(self, axis: int, plane: int) -> Floats:
        """1 in the surveyed voxels of a plane as it is drawn, and 0 in the rest."""
        # Two planes, so that the grid keeps its spacing.
        start = min(plane, max(len(self.axes[axis]) - 2, 0))
        slab = Grid(*(a[start : start + 2] if i == axis else a for i, a in enumerate(self.axes)))
        inside = footprint(slab, self.map.sightlines, self.map.tracers).take(plane - start, axis)
        return np.asarray(inside.T if axis == 2 else inside, dtype=float)


@dataclass(frozen=True)
class Panel:
    """A plane across ``axis``, drawn about so many ``inches`` wide."""

    window: Window
    axes: Axes
    axis: int
    plane: int
    inches: float

    @property
    def shown(self) -> tuple[int, int]:
        """The axes of the map that run rightward and upward."""
        return shown_by(self.axis)

    @property
    def position(self) -> float:
        """Where the plane is."""
        return float(self.window.axes[self.axis][self.plane])

    @property
    def thickness(self) -> float:
        """The thickness of its voxels."""
        return float(np.diff(self.window.edges(self.axis))[self.plane])

    def paint(self, image: Floats, scale: Scale) -> QuadMesh:
        """Draw the voxels and, where that makes sense, the smooth surface through them."""
        edges = [self.window.edges(axis) for axis in self.shown]
        colours: dict[str, Any] = {"cmap": scale.cmap, "norm": scale.norm}
        mesh = self.axes.pcolormesh(*edges, image, rasterized=True, **colours)
        if self.window.is_even and not scale.names:
            self._overlay(image, "catrom", **colours)
        return mesh

    def fade(self, clarity: Floats) -> None:
        """Veil the image in grey: not at all where ``clarity`` is 1, and most where it is 0."""
        self._overlay(clarity, "bicubic", cmap=_VEIL, vmin=0, vmax=1)

    def outline(self, image: Floats, level: float) -> None:
        """Outline where an image exceeds a level."""
        if min(image.shape) > 1 and (image > level).any():
            right, up = (self.window.axes[axis] for axis in self.shown)
            self.axes.contour(right, up, image, [level], colors=INK, linewidths=0.5)

    def add_sightlines(self) -> None:
        """Dots for sightlines that cross the plane, or lines for those within a voxel of it."""
        lines = self.window.sightlines
        if self.axis == 2:
            lines = lines[(lines[:, 2] <= self.position) & (self.position <= lines[:, 3])]
            size = min(8, 1500 / max(len(lines), 1))
            self.axes.scatter(lines[:, 0], lines[:, 1], size, INK, linewidths=0, zorder=2)
        else:
            lines = lines[np.abs(lines[:, self.axis] - self.position) <= self.thickness]
            width, heights = min(0.6, 5 / max(len(lines), 1)), lines[:, self.shown[1]]
            self.axes.hlines(heights, lines[:, 2], lines[:, 3], INK, linewidth=width, alpha=0.6)

    def add_galaxies(self, points: Floats) -> None:
        """Stars for the galaxies within two voxels of the plane."""
        near = points[
            np.abs(points[:, self.axis] - self.position) <= _GALAXY_REACH * self.thickness
        ]
        right, up = near[:, self.shown].T
        style: dict[str, Any] = {"edgecolors": "k", "linewidths": 0.4, "label": "galaxy"}
        self.axes.scatter(
            right, up, 50 if self.axis == 2 else 28, GALAXY_COLOUR, marker="*", zorder=4, **style
        )

    def add_structures(self, spheres: Spheres) -> None:
        """The circles in which the plane cuts their spheres, dotted for those that are unlikely."""
        squares = spheres.radii**2 - (spheres.centres[:, self.axis] - self.position) ** 2
        labels = spheres.labels
        for index in np.flatnonzero(squares > 0):
            right, up = spheres.centres[index, self.shown]
            circle = Circle((right, up), math.sqrt(squares[index]), fill=False, zorder=3)
            circle.set(color=KIND_COLOURS[spheres.kinds[index]], label=labels[index], linewidth=1.5)
            if spheres.is_unlikely[index]:
                circle.set(linestyle=":", linewidth=1)
            self.axes.add_patch(circle)

    def label(self, stretch: float, on_sky: bool) -> None:
        """Set the limits, the scale, the labels and the title."""
        axes, frame, (right, up) = self.axes, self.window.map.frame, self.shown
        axes.set(xlim=self.window.edges(right)[[0, -1]], ylim=self.window.edges(up)[[0, -1]])
        axes.set(xlabel=length_label("xyz"[right]), ylabel=length_label("xyz"[up]), aspect=stretch)
        digits = max(0, 1 - math.floor(math.log10(self.thickness)))
        parts = [f"${'xyz'[self.axis]} = {self.position:.{digits}f}$ {LENGTH_UNIT}"]
        if frame is not None and on_sky:
            self._mark_sky(frame)
            parts = [] if self.axis == 2 else [self._angle_through(frame)]
        if frame is not None and self.axis == 2:
            parts.append(f"redshift {frame.redshift(self.position):.3f}")
        if stretch != 1:
            side, factor = ("height", stretch) if stretch > 1 else ("width", 1 / stretch)
            parts.append(f"{side} stretched {factor:.0f} times")
        # A panel across the line of sight may be narrow, and the layout ignores a title's width.
        title = ("\n" if self.axis == 2 else ", ").join(parts)
        axes.set_title(title, loc="center" if self.axis == 2 else "left", fontsize="medium")

    def _angle_through(self, frame: SkyFrame) -> str:
        """Where on the sky a plane along the line of sight lies."""
        name, angles = self._angles_along(frame, self.axis)
        at = float(np.interp(self.position, self.window.edges(self.axis), angles))
        return f"through {name} {_in_range(name, at):.3f}°"

    def _mark_sky(self, frame: SkyFrame) -> None:
        """Ticks of RA, Dec and redshift, at the places where the lower and left edges have them."""
        for axis, ruler in zip(self.shown, (self.axes.xaxis, self.axes.yaxis), strict=True):
            edges = self.window.edges(axis)
            name, values = (
                ("redshift", frame.redshift(edges))
                if axis == 2
                else self._angles_along(frame, axis)
            )
            order, (low, high) = np.argsort(values), (values.min(), values.max())
            n_bins = 5
            if axis == self.shown[0]:
                n_bins = int(np.clip(_TICKS_AN_INCH * self.inches, 2, 10 if axis == 2 else 5))
            ticks = np.asarray(MaxNLocator(n_bins, steps=[1, 2, 5]).tick_values(low, high))
            digits = max(0, -math.floor(math.log10(ticks[1] - ticks[0]) + 1e-6))
            ticks = ticks[(ticks >= low) & (ticks <= high)].round(digits)
            # Adding 0 turns −0 into 0.
            labels = [f"{_in_range(name, tick) + 0:.{digits}f}" for tick in ticks]
            ruler.set_ticks(np.interp(ticks, values[order], edges[order]), labels)
            ruler.set_label_text(name if axis == 2 else f"{name} [deg]")
        if self.axis == 2:
            self.axes.invert_xaxis()  # east is to the left on the sky
            self._add_parallels(frame)

    def _add_parallels(self, frame: SkyFrame) -> None:
        """On a turned or wide field, ticks at the edge say little of the Dec inside."""
        x, y = np.meshgrid(*(self.window.edges(axis) for axis in (0, 1)))
        dec = frame.ra_dec(np.stack([x, y], axis=-1))[..., 1]
        if np.ptp(dec, axis=1).max() > 0.1 * np.ptp(dec, axis=0).max():
            lines = self.axes.contour(x, y, dec, 6, colors=INK, linewidths=0.6, linestyles="dashed")
            self.axes.clabel(lines, fmt="Dec %g°", fontsize="small")

    def _angles_along(self, frame: SkyFrame, axis: int) -> tuple[str, Floats]:
        """RA or Dec, whichever runs more nearly along x or y, at the edges of the voxels."""
        xy = np.empty((len(self.window.edges(axis)), 2))
        xy[:, axis], other = self.window.edges(axis), 1 - axis
        if self.axis == 2:
            # The x axis is reversed, so the left edge is at its far end.
            xy[:, other] = self.window.edges(other)[0 if other else -1]
        else:
            xy[:, other] = self.position if other == self.axis else self.window.axes[other].mean()
        ra, dec = frame.ra_dec(xy).T
        is_ra = (abs(frame.angle) <= 45) == (axis == 0)
        return ("RA", np.unwrap(ra, period=360)) if is_ra else ("Dec", dec)

    def _overlay(self, image: Floats, interpolation: str, **style: Any) -> None:
        (left, right), (low, high) = (self.window.edges(axis)[[0, -1]] for axis in self.shown)
        style |= {"interpolation": interpolation, "interpolation_stage": "data", "zorder": 1.5}
        self.axes.imshow(image, origin="lower", extent=(left, right, low, high), **style)


def shown_by(axis: int) -> tuple[int, int]:
    """The axes that run rightward and upward in a plane across this one."""
    return (0, 1) if axis == 2 else (2, 1 - axis)


def _in_range(name: str, angle: float) -> float:
    return angle % 360 if name == "RA" else angle


def _planes_within(map: Map, redshift: tuple[float, float] | None) -> slice:
    if redshift is None:
        return slice(None)
    if map.frame is None:
        raise InputError(f"this map has no redshifts, so {option('redshift')} cannot apply")
    redshifts = map.frame.redshift(map.grid.z)
    start, stop = np.searchsorted(redshifts, as_range(redshift, option("redshift")))
    if start == stop:
        raise InputError(
            f"{option('redshift')} holds no plane of the map, {redshifts[0]:.3f} to "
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
