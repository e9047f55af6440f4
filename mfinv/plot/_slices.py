"""Slices through a map, along the line of sight and across it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy import ndimage

from mfinv._support import LENGTH, Floats, Progress, number, one_of, positive
from mfinv.errors import InputError
from mfinv.io import Map
from mfinv.plot._figure import (
    INK,
    LENGTH_UNIT,
    add_redshift_axis,
    label_of,
    length_label,
    new_figure,
)

_WIDTH = 12.0  # inches
_SIGNIFICANT = 2.0  # standard deviations
_FIELDS = "velocity", "matter", "temperature", "density", "initial"
_ERROR_LAYERS = {"std": "mean"} | {f"{name}_std": name for name in _FIELDS}
_ONE_SIGNED = (*_ERROR_LAYERS, "temperature", "flux", "optical_depth")
# Dense gas is red on either scale: it absorbs, so its flux contrast is negative.
_COLOURS = {"delta": "RdBu"}


def slices(
    map: Map,
    layer: str | None = None,
    *,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    limit: float | None = None,
    zoom: bool = True,
) -> Figure:
    """Draw two slices along the line of sight and some across it, with the sightlines.

    Parameters
    ----------
    map : Map
    layer : str, optional
        The default is the first. A map with errors also has ``"significance"``: its departure from
        the prior's mean, in standard deviations. Its mean is outlined where that exceeds 2.
    x, y, z : float, optional
        Where to slice, in h⁻¹ Mpc. The default is where the sightlines are densest.
    limit : float, optional
        The end of the colour scale.
    zoom : bool
        If most sightlines crowd into a small part of the map, show only that part.
    """
    has_errors = {"mean", "std"} <= set(map.layers)
    if layer == "significance" and not has_errors and layer not in map.layers:
        raise InputError("this map has no errors, so no significance: make it with --errors")
    names = [*map.layers, *["significance"] * has_errors]
    name = one_of(names[0] if layer is None else layer, "the layer", names)
    view = _View.of(map, zoom and x is None and y is None)
    along = [(1, view.plane(1, y)), (0, view.plane(0, x))]
    across = [(2, plane) for plane in ([view.plane(2, z)] if z is not None else view.depths())]
    images = {}
    with Progress("drawing", len(along + across), "slice") as progress:
        for cut in along + across:
            images[cut] = view.image(name, *cut)
            progress.advance()
    field = _ERROR_LAYERS.get(name, name)
    quantity = field if field in _FIELDS else map.quantity
    colours = _colour_scale(list(images.values()), name, quantity, limit)

    side = _WIDTH / max(len(across), 3) - 0.9
    heights = [_height(view.size(1 - axis) / view.size(2), _WIDTH - 2) for axis, _ in along]
    heights.append(_height(view.size(1) / view.size(0), side))
    figure = new_figure(_WIDTH, sum(heights) + 3.2)
    layout = figure.add_gridspec(3, len(across), height_ratios=heights)
    places = [layout[0, :], layout[1, :], *(layout[2, i] for i in range(len(across)))]
    for place, (axis, plane) in zip(places, along + across, strict=True):
        axes = figure.add_subplot(place)
        mesh = view.draw(axes, axis, plane, images[axis, plane], colours)
        if has_errors and name == "mean":
            view.outline(axes, axis, view.image("significance", axis, plane))
    if map.frame is not None:
        add_redshift_axis(figure.axes[0], map.frame)
    label = f"error of {label_of(quantity)}" if name in _ERROR_LAYERS else label_of(quantity)
    if name == "significance":
        label = f"significance of {label} [σ]"
    elif has_errors and name == "mean":
        label += f", outlined beyond {_SIGNIFICANT:g}σ"
    figure.colorbar(mesh, ax=figure.axes[: len(places)], label=label, aspect=35, pad=0.015)
    figure.suptitle(view.title())
    return figure


@dataclass(frozen=True)
class _View:
    """The block of a map that is shown, and the sightlines in it."""

    map: Map
    axes: tuple[Floats, Floats, Floats]
    window: tuple[slice, slice, slice]
    sightlines: Floats

    @classmethod
    def of(cls, map: Map, zoom: bool) -> "_View":
        axes = (map.grid.x, map.grid.y, map.grid.z)
        lines = np.empty((0, 4)) if map.sightlines is None else map.sightlines
        if any((np.diff(axis) <= 0).any() for axis in axes):
            raise InputError("only a map whose x, y and z all rise can be drawn")
        window = [slice(None)] * 3
        if zoom and len(lines):
            crowd = _largest_crowd(lines[:, :2])
            margin = 0.1 * np.ptp(crowd, axis=0).max()
            ends = np.array([crowd.min(axis=0) - margin, crowd.max(axis=0) + margin])
            close = [slice(*np.searchsorted(axes[i], ends[:, i])) for i in (0, 1)]
            nx, ny = (len(axes[i][close[i]]) for i in (0, 1))
            if min(nx, ny) > 3 and 2 * nx * ny < len(axes[0]) * len(axes[1]):
                window[:2] = close
                lines = lines[((lines[:, :2] >= ends[0]) & (lines[:, :2] <= ends[1])).all(axis=1)]
        x, y, z = (axis[part] for axis, part in zip(axes, window, strict=True))
        return cls(map, (x, y, z), (window[0], window[1], window[2]), lines)

    def edges(self, axis: int) -> Floats:
        centres = self.axes[axis]
        steps = np.diff(centres) if len(centres) > 1 else np.ones(1)
        return np.concatenate(
            [centres[:1] - steps[0] / 2, centres[:-1] + steps / 2, centres[-1:] + steps[-1] / 2]
        )

    def size(self, axis: int) -> float:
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
        lengths = self.sightlines[:, 3] - self.sightlines[:, 2]
        data, _ = np.histogram(self.sightlines[:, axis], edges, weights=lengths)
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
        """One plane of a layer; of a stack of maps, the first."""
        if name == "significance" and name not in self.map.layers:
            departure = self.image("mean", axis, plane) - float(
                self.map.settings.get("prior_mean", 0)
            )
            std = self.image("std", axis, plane)
            return np.asarray(departure / np.where(std > 0, std, np.nan))
        index = plane + (self.window[axis].start or 0)
        block = self.map.part(name, axis, slice(index, index + 1))
        window = [0 if i == axis else part for i, part in enumerate(self.window)]
        return np.asarray(block.reshape(-1, *block.shape[-3:])[0][tuple(window)])

    def draw(self, axes: Axes, axis: int, plane: int, image: Floats, colours: Any) -> Any:
        right, up = (0, 1) if axis == 2 else (2, 1 - axis)
        across, upward = self.edges(right), self.edges(up)
        mesh = axes.pcolormesh(across, upward, image.T if axis == 2 else image, **colours)
        mesh.set_rasterized(True)
        position, lines = self.axes[axis][plane], self.sightlines
        digits = max(0, 1 - int(np.floor(np.log10(np.diff(self.edges(axis))[plane]))))
        title = f"${'xyz'[axis]} = {position:.{digits}f}$ {LENGTH_UNIT}"
        if axis == 2:
            lines = lines[(lines[:, 2] <= position) & (position <= lines[:, 3])]
            size = min(8, 1500 / max(len(lines), 1))
            axes.scatter(lines[:, 0], lines[:, 1], size, INK, linewidths=0)
            if 0.2 < self.size(1) / self.size(0) < 5:
                axes.set_aspect("equal")
            if self.map.frame is not None:
                title += f", redshift {self.map.frame.redshift(position):.3f}"
        else:
            lines = lines[np.abs(lines[:, axis] - position) <= np.diff(self.edges(axis))[plane]]
            width = min(0.6, 15 / max(len(lines), 1))
            axes.hlines(lines[:, up], lines[:, 2], lines[:, 3], INK, linewidth=width, alpha=0.6)
        axes.set_title(title, loc="center" if axis == 2 else "left", fontsize="medium")
        axes.set(xlim=across[[0, -1]], ylim=upward[[0, -1]])
        axes.set(xlabel=length_label("xyz"[right]), ylabel=length_label("xyz"[up]))
        return mesh

    def outline(self, axes: Axes, axis: int, significance: Floats) -> None:
        right, up = (0, 1) if axis == 2 else (2, 1 - axis)
        size = np.abs(significance.T if axis == 2 else significance)
        if min(size.shape) > 1 and (size > _SIGNIFICANT).any():
            axes.contour(
                self.axes[right], self.axes[up], size, [_SIGNIFICANT], colors=INK, linewidths=0.5
            )

    def title(self) -> str:
        frame, parts = self.map.frame, []
        if self.map.sightlines is not None:
            n_all, n_shown = len(self.map.sightlines), len(self.sightlines)
            share = f"the densest part of the map: {n_shown:,} of " if n_shown < n_all else ""
            parts.append(f"{share}{n_all:,} sightline{'s' if n_all > 1 else ''}")
        if frame is not None and frame.ra is not None:
            ra, dec = frame.ra_dec([self.axes[0].mean(), self.axes[1].mean()])
            parts.append(f"around RA {ra:.2f}°, Dec {dec:+.2f}°")
        text = " ".join(parts)
        return text[:1].upper() + text[1:]


def _largest_crowd(xy: Floats) -> Floats:
    """The most numerous group of positions that no wide gap divides."""
    n_cells = int(np.clip(1.5 * np.sqrt(len(xy)), 1, 20))
    cells = ((xy - xy.min(axis=0)) * n_cells / (np.ptp(xy, axis=0).max() or 1)).astype(int)
    occupied = np.zeros(cells.max(axis=0) + 1, dtype=bool)
    occupied[cells[:, 0], cells[:, 1]] = True
    groups = ndimage.label(occupied, np.ones((3, 3)))[0][cells[:, 0], cells[:, 1]]
    crowd = xy[groups == np.bincount(groups).argmax()]
    return np.asarray(crowd if 3 * len(crowd) > len(xy) else xy)


def _colour_scale(images: list[Floats], name: str, quantity: str, limit: float | None) -> Any:
    values = np.concatenate([image[np.isfinite(image)] for image in images] + [np.zeros(1)])
    # Voxels far from any data stay at the prior's mean, and should not set the scale.
    informed = np.abs(values - np.median(values)) >= 1e-3 * np.ptp(values)
    top = float(np.quantile(np.abs(values[informed]), 0.995)) or 1.0
    top = top if limit is None else positive(limit, "limit")
    if name in _ONE_SIGNED or quantity in _ONE_SIGNED:
        return {"cmap": "viridis", "norm": Normalize(0, top)}
    return {"cmap": _COLOURS.get(quantity, "RdBu_r"), "norm": Normalize(-top, top)}


def _height(ratio: float, width: float) -> float:
    """Inches for a panel: true to scale, unless that would make it a sliver or a page."""
    return float(np.clip(ratio * width, 1.2, 3.0))
