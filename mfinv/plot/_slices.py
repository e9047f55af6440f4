"""Figures of a map: slices along the line of sight and across it, and stacks around galaxies."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.collections import QuadMesh
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from mfinv._support import Floats, Progress, counted, one_of
from mfinv.discovery import Field, Stack
from mfinv.errors import InputError, option
from mfinv.io import Map, points_of
from mfinv.plot._figure import (
    DATA,
    FIT,
    LENGTH_UNIT,
    add_redshift_axis,
    add_warnings,
    colours_of,
    label_of,
    legend_entries,
    new_figure,
)
from mfinv.plot._style import Scale, Spheres, fading, is_faded
from mfinv.plot._window import Panel, Window, shown_by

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
        Any warnings that it carries are written on the figure.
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
        Fade to grey outside the survey and, if the map has errors, where the data determine little
        of the prior's variance.
    galaxies, structures : astropy.table.Table, optional
        As from ``io.read_catalogue`` and :func:`~mfinv.find_structures`. Structures that are
        under 80% likely are dotted.
    """
    has_errors = {"mean", "std"} <= set(map.layers)
    if layer == "significance" and not has_errors and layer not in map.layers:
        raise InputError(
            f"this map has no errors, so no significance: make it with {option('errors', True)}"
        )
    if sky and (map.frame is None or map.frame.ra is None):
        raise InputError(f"this map has no place on the sky, so {option('sky')} cannot apply")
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
    spheres = None if structures is None else Spheres.of(structures, map.frame)
    clarity: list[Floats] = []
    grey = ""
    if fade and window.is_even and is_faded(quantity):
        clarity, grey = _fading(window, cuts)

    figure, panels, stretches = _layout(window, cuts)
    for index, panel in enumerate(panels):
        mesh = panel.paint(images[index], scale)
        panel.add_sightlines()
        if clarity:
            panel.fade(clarity[index])
        if is_outlined:
            panel.outline(np.abs(window.image("significance", *cuts[index])), _SIGNIFICANT)
        if spheres is not None:
            panel.add_structures(spheres)
        if points is not None:
            panel.add_galaxies(points)
        panel.label(stretches[index], sky)
    if map.frame is not None and not sky:
        add_redshift_axis(figure.axes[0], map.frame)
    label = _label(map, name) + f", outlined beyond {_SIGNIFICANT:g}σ" * is_outlined
    _add_keys(figure, mesh, scale, label)
    figure.suptitle(_title(window, grey if any((each < 0.5).any() for each in clarity) else ""))
    add_warnings(figure, map.warnings)
    return figure


def _fading(window: Window, cuts: list[tuple[int, int]]) -> tuple[list[Floats], str]:
    determined = Field.of(window.map).determined
    shares = None if determined is None else [window.cut(determined, *cut) for cut in cuts]
    return fading([window.surveyed(*cut) for cut in cuts], shares)


def stack(stacked: Stack) -> Figure:
    """Draw the mean profile around galaxies against shifted positions, and the stack in 2D.

    Parameters
    ----------
    stacked : Stack
        From :func:`~mfinv.stack_galaxies`. Any warnings that it carries are written on the figure.
    """
    figure = new_figure(10, 4.2)
    left, right = figure.subplots(1, 2, width_ratios=(1.2, 1))
    middle, scatter = stacked.shifted.mean(axis=0), stacked.shifted.std(axis=0, ddof=1)
    for n in (2, 1):
        low, high, label = middle - n * scatter, middle + n * scatter, f"shifted in redshift, ±{n}σ"
        left.fill_between(stacked.radii, low, high, color=DATA, alpha=0.45 / n, lw=0, label=label)
    galaxies = counted(stacked.n_galaxies, "galaxy", "galaxies")
    left.plot(stacked.radii, stacked.profile, "o-", color=FIT, ms=4, label=f"around {galaxies}")
    left.set(xlabel=f"distance [{LENGTH_UNIT}]", ylabel=label_of(stacked.quantity))
    left.legend(frameon=False)

    across = np.append(-stacked.across[:0:-1], stacked.across)
    image = np.concatenate([stacked.image[:0:-1], stacked.image])
    norm, cmap = CenteredNorm(middle[0]), colours_of(stacked.quantity)
    mesh = right.pcolormesh(across, stacked.along, image.T, norm=norm, cmap=cmap, shading="gouraud")
    mesh.set_rasterized(True)
    right.set(xlabel=f"across the line of sight, mirrored [{LENGTH_UNIT}]", aspect="equal")
    right.set_ylabel(f"along it [{LENGTH_UNIT}]")
    figure.colorbar(mesh, label=label_of(stacked.quantity))
    add_warnings(figure, stacked.warnings)
    return figure


def _layout(window: Window, cuts: list[tuple[int, int]]) -> tuple[Figure, list[Panel], list[float]]:
    """The two slices along the line of sight have a row each, unless they fit side by side."""
    is_long = window.size(2) > 1.6 * max(window.size(0), window.size(1))
    rows = [cuts[:1], cuts[1:2], cuts[2:]] if is_long else [cuts[:2], cuts[2:]]
    stretches, heights, widths = [], [], []
    for row in rows:
        width = (_WIDTH - 1.2) / len(row) - 0.8  # less the colour bar, and each panel's labels
        shown = [shown_by(axis) for axis, _ in row]
        ratios = [window.size(up) / window.size(right) for right, up in shown]
        own = [_stretch(ratio, width) for ratio in ratios]
        stretches += own
        heights.append(min(width * max(np.multiply(ratios, own)), _TALLEST))
        widths.append(np.minimum(width, heights[-1] / np.multiply(ratios, own)))
    figure = new_figure(_WIDTH, sum(heights) + 0.9 * len(rows) + 0.7)
    cells = figure.add_gridspec(len(rows), _COLUMNS, height_ratios=heights)
    panels = []
    for i, row in enumerate(rows):
        span = _COLUMNS // len(row)
        for j, cut in enumerate(row):
            axes = figure.add_subplot(cells[i, j * span : (j + 1) * span])
            panels.append(Panel(window, axes, *cut, widths[i][j]))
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
        labels = sorted(entries)
        handles = [entries[label] for label in labels]
        figure.legend(handles, labels, loc="outside lower center", ncols=5, frameon=False)


def _title(window: Window, grey: str) -> str:
    map, parts = window.map, []
    if map.sightlines is not None:
        n_all, n_shown = len(map.sightlines), len(window.sightlines)
        share = f"the densest part of the map: {n_shown:,} of " if n_shown < n_all else ""
        parts.append(f"{share}{n_all:,} sightline{'s' if n_all > 1 else ''}")
    if map.frame is not None and map.frame.ra is not None:
        ra, dec = map.frame.ra_dec([window.axes[0].mean(), window.axes[1].mean()])
        parts.append(f"around RA {ra:.2f}°, Dec {dec:+.2f}°")
    text = "; ".join(filter(None, [" ".join(parts), grey]))
    return text[:1].upper() + text[1:]
