"""Slices through a map, along the line of sight and across it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

from mfinv._support import Progress, one_of
from mfinv.discovery import Field
from mfinv.errors import InputError
from mfinv.io import Map, points_of
from mfinv.plot._figure import add_redshift_axis, label_of, legend_entries, new_figure
from mfinv.plot._objects import spheres_of
from mfinv.plot._panel import Panel, shown_by
from mfinv.plot._scales import Scale
from mfinv.plot._window import Window

if TYPE_CHECKING:
    from astropy.table import Table

_WIDTH, _TALLEST, _THINNEST = 12.0, 3.0, 0.6  # inches
_COLUMNS = 6  # which one, two or three panels share equally
_SIGNIFICANT = 2.0  # standard deviations


def slices(
    map: Map,
    layer: str | None = None,
    *,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    limit: float | None = None,
    zoom: bool = True,
    redshift: tuple[float, float] | None = None,
    sky: bool = False,
    fade: bool = True,
    galaxies: Table | None = None,
    structures: Table | None = None,
) -> Figure:
    """Draw two slices along the line of sight and some across it, with the sightlines.

    They are true to scale, unless that would leave a sliver: then the title gives the stretch.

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
    redshift : (float, float), optional
        Show only this range.
    sky : bool
        Mark the axes in RA, Dec and redshift, with east to the left.
    fade : bool
        Fade to grey outside the survey and, if the map has errors, where the data say little.
    galaxies, structures : astropy.table.Table, optional
        As from ``io.read_catalogue`` and :func:`~mfinv.find_structures`.
    """
    has_errors = {"mean", "std"} <= set(map.layers)
    if layer == "significance" and not has_errors and layer not in map.layers:
        raise InputError("this map has no errors, so no significance: make it with --errors")
    if sky and (map.frame is None or map.frame.ra is None):
        raise InputError("this map has no place on the sky, so the option 'sky' cannot apply")
    names = [*map.layers, *["significance"] * has_errors]
    name = one_of(names[0] if layer is None else layer, "the layer", names)
    window = Window.of(map, zoom and x is None and y is None, redshift)
    depths = [window.plane(2, z)] if z is not None else window.depths()
    cuts = [(1, window.plane(1, y)), (0, window.plane(0, x)), *((2, plane) for plane in depths)]
    images, quantity = [], Field(map, name).quantity
    with Progress("drawing", len(cuts), "slice") as progress:
        for cut in cuts:
            images.append(window.image(name, *cut))
            progress.advance()
    scale, is_outlined = Scale.of(quantity, images, limit), has_errors and name == "mean"
    points = None if galaxies is None else points_of(galaxies, map.frame)
    spheres = None if structures is None else spheres_of(structures, map.frame)
    # Errors are meaningful everywhere, and the web is already blank outside the survey.
    is_faded = fade and window.is_even and not (quantity.endswith("std") or scale.names)
    determined = window.determined(name, cuts) if is_faded else []

    figure, panels, stretches = _layout(window, cuts)
    for index, panel in enumerate(panels):
        mesh = panel.paint(images[index], scale)
        panel.add_sightlines()
        if determined:
            panel.fade(determined[index])
        if is_outlined:
            panel.outline(np.abs(window.image("significance", *cuts[index])), _SIGNIFICANT)
        if spheres is not None:
            panel.add_structures(*spheres)
        if points is not None:
            panel.add_galaxies(points)
        panel.label(stretches[index], sky)
    if map.frame is not None and not sky:
        add_redshift_axis(figure.axes[0], map.frame)
    label = _label(map, name) + f", outlined beyond {_SIGNIFICANT:g}σ" * is_outlined
    _add_keys(figure, mesh, scale, label)
    figure.suptitle(_title(window, is_grey=any((share < 0.5).any() for share in determined)))
    return figure


def _layout(window: Window, cuts: list[tuple[int, int]]) -> tuple[Figure, list[Panel], list[float]]:
    """The two slices along the line of sight have a row each, unless they fit side by side."""
    is_long = window.size(2) > 1.6 * max(window.size(0), window.size(1))
    rows = [cuts[:1], cuts[1:2], cuts[2:]] if is_long else [cuts[:2], cuts[2:]]
    stretches, heights = [], []
    for row in rows:
        width = (_WIDTH - 1.2) / len(row) - 0.8  # less the colour bar, and each panel's labels
        shown = [shown_by(axis) for axis, _ in row]
        ratios = [window.size(up) / window.size(right) for right, up in shown]
        own = [_stretch(ratio, width) for ratio in ratios]
        stretches += own
        heights.append(min(width * max(np.multiply(ratios, own)), _TALLEST))
    figure = new_figure(_WIDTH, sum(heights) + 0.9 * len(rows) + 0.7)
    cells = figure.add_gridspec(len(rows), _COLUMNS, height_ratios=heights)
    panels = []
    for i, row in enumerate(rows):
        span = _COLUMNS // len(row)
        for j, cut in enumerate(row):
            axes = figure.add_subplot(cells[i, j * span : (j + 1) * span])
            panels.append(Panel(window, axes, *cut))
    return figure, panels, stretches


def _stretch(ratio: float, width: float) -> float:
    """The factor on a panel's height that keeps it from being a sliver: n or 1/n, for a whole n."""
    taller = math.ceil(_THINNEST / (ratio * width))
    wider = math.ceil(2 * _THINNEST * ratio / _TALLEST)
    return taller / wider


def _label(map: Map, name: str) -> str:
    if name == "significance":
        return f"significance of {label_of(map.quantity)} [σ]"
    if name == "std" or name.endswith("_std"):
        return f"error of {_label(map, name.removesuffix('std').rstrip('_'))}"
    return label_of(Field(map, name).quantity)


def _add_keys(figure: Figure, mesh: QuadMesh, scale: Scale, label: str) -> None:
    entries = legend_entries(figure.axes)
    bar = figure.colorbar(mesh, ax=figure.axes, label=label, aspect=35, pad=0.025, panchor=False)
    if scale.names:
        bar.set_ticks(range(len(scale.names)), labels=scale.names)
    if entries:
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=3, frameon=False)


def _title(window: Window, is_grey: bool) -> str:
    map, parts = window.map, []
    if map.sightlines is not None:
        n_all, n_shown = len(map.sightlines), len(window.sightlines)
        share = f"the densest part of the map: {n_shown:,} of " if n_shown < n_all else ""
        parts.append(f"{share}{n_all:,} sightline{'s' if n_all > 1 else ''}")
    if map.frame is not None and map.frame.ra is not None:
        ra, dec = map.frame.ra_dec([window.axes[0].mean(), window.axes[1].mean()])
        parts.append(f"around RA {ra:.2f}°, Dec {dec:+.2f}°")
    text = " ".join(parts)
    if is_grey:
        text += "; " * bool(parts) + "grey where the data say little"
    return text[:1].upper() + text[1:]
