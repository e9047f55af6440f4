"""One slice of a map on its axes, and all that is drawn over it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from mfinv._support import Floats
from mfinv.plot._figure import INK, LENGTH_UNIT, length_label
from mfinv.plot._scales import GALAXY_COLOUR, KIND_COLOURS, Scale
from mfinv.plot._window import Window
from mfinv.sky import SkyFrame

_VEIL = LinearSegmentedColormap.from_list("veil", [(0.85, 0.85, 0.85, 0.9), (0.85, 0.85, 0.85, 0)])
_GALAXY_REACH = 2  # voxels


@dataclass(frozen=True)
class Panel:
    """A plane across ``axis``."""

    window: Window
    axes: Axes
    axis: int
    plane: int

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

    def fade(self, determined: Floats) -> None:
        """Veil the image in grey: not at all where ``determined`` is 1, and most where it is 0."""
        self._overlay(determined, "bicubic", cmap=_VEIL, vmin=0, vmax=1)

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

    def add_structures(self, centres: Floats, radii: Floats, kinds: NDArray[Any]) -> None:
        """The circles in which the plane cuts their spheres."""
        squares = radii**2 - (centres[:, self.axis] - self.position) ** 2
        for index in np.flatnonzero(squares > 0):
            (right, up), kind = centres[index, self.shown], kinds[index]
            style: dict[str, Any] = {"color": KIND_COLOURS[kind], "label": kind, "zorder": 3}
            self.axes.add_patch(Circle((right, up), math.sqrt(squares[index]), fill=False, **style))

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
            ticks = np.asarray(
                MaxNLocator(10 if axis == 2 else 5, steps=[1, 2, 5]).tick_values(low, high)
            )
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
