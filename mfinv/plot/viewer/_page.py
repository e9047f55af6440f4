"""The viewer's page: a scene, thinned to what a browser can turn smoothly, and its script."""

from __future__ import annotations

import base64
import html
import importlib.util
import json
import math
import string
from importlib import resources
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.colors import to_hex

from mfinv._support import Floats, PathLike, atomic_path, check_writable
from mfinv.discovery import Field, SurveyedVolume
from mfinv.grid import Grid, axes_of, steps_of
from mfinv.io import Map, points_of
from mfinv.plot._figure import words_for
from mfinv.plot._style import GALAXY_COLOUR, KIND_COLOURS, Scale, Spheres, fading, is_faded

if TYPE_CHECKING:
    from astropy.table import Table

_MOST_VOXELS, _MOST_TRIANGLES = 600_000, 100_000
_MOST_SHOWN = {"sightlines": 3000, "galaxies": 20_000, "structures": 3000}
_LEVELS = 1.5, 2.0, 2.5, 3.0  # of the rms
_LONGEST_LABEL, _MOST_COLUMNS = 60, 24
_MISSING = 2**16 - 1


def write_viewer(
    path: PathLike,
    map: Map,
    layer: str | None = None,
    *,
    galaxies: Table | None = None,
    structures: Table | None = None,
    smoothing: float | None = None,
    title: str = "mfinv map",
) -> list[str]:
    """Write a page with slices, isosurfaces and sightlines, which opens offline in any browser.

    It needs the extra ``view``. Returns the notes that the page shows, on what was thinned.

    Parameters
    ----------
    path : path-like
        The page's file, such as ``map.html``.
    map : Map
        The page shows any warnings that it carries.
    layer : str, optional
        The one that has isosurfaces, and is shown first. The default is the mean.
    galaxies, structures : astropy.table.Table, optional
        As from ``io.read_catalogue`` and :func:`~mfinv.find_structures`.
    smoothing : float, optional
        That layer's total, in h⁻¹ Mpc. By default only its isosurfaces are smoothed, as for
        :func:`~mfinv.find_structures`.
    title : str
        The page's heading.
    """
    check_writable(path)
    if not all(importlib.util.find_spec(name) for name in ("plotly", "skimage")):
        raise ImportError(
            'the viewer needs plotly and scikit-image: in the source folder, pip install ".[view]"'
        )
    from plotly.offline import get_plotlyjs

    scene = _scene_of(Field.of(map, layer), galaxies, structures, smoothing)
    files = resources.files(__package__)
    page = string.Template((files / "page.html").read_text("utf-8")).substitute(
        title=html.escape(title),
        # No "<" is left, so no name in a user's file can end the element that holds it.
        scene=json.dumps(scene, allow_nan=False).replace("<", r"\u003c"),
        plotly=get_plotlyjs(),
        script=(files / "viewer.js").read_text("utf-8"),
    )
    with atomic_path(path) as scratch:
        scratch.write_text(page, "utf-8", errors="replace")
    return list(scene["notes"])


def _scene_of(
    field: Field, galaxies: Table | None, structures: Table | None, smoothing: float | None
) -> dict[str, Any]:
    """Everything that the page's script needs, in the types of JSON."""
    map, length = field.map, field.chosen_smoothing(smoothing)
    volume = field.volume(length, _coarsest(map.grid))
    grid, (departure, mean) = volume.grid, volume.departure(field.values)
    notes = [f"isosurfaces are of {field.name}, smoothed by {length:g} Mpc/h"]
    if grid.shape != map.grid.shape:
        notes.append("thinned to {} × {} × {} voxels".format(*grid.shape))

    def some(name: str, rows: Any) -> Any:
        if len(rows) > _MOST_SHOWN[name]:
            notes.append(f"{_MOST_SHOWN[name]:,} of {len(rows):,} {name} are shown")
            return rows[np.linspace(0, len(rows) - 1, _MOST_SHOWN[name]).astype(int)]
        return rows

    first = volume.thinned(field.values) if smoothing is None else departure + mean
    layers = [_layer(field, first)]
    for name in map.layers:
        if name == field.name or name.endswith("samples"):
            continue
        values = map[name]
        if values.ndim == 3:
            layers.append(_layer(Field(map, name), volume.thinned(values)))
    determined = Field.of(map).determined
    shares = None if determined is None else [volume.thinned(determined)]
    (clarity,), grey = fading([volume.surveyed.astype(float)], shares)
    lines = np.empty((0, 4)) if map.sightlines is None else some("sightlines", map.sightlines)
    scene = {
        "axes": [axis.tolist() for axis in axes_of(grid)],
        **_sky(map, grid),
        "layers": layers,
        "clarity": _packed(np.rint(255 * clarity), "u1"),
        "knowsShare": shares is not None,
        "grey": grey if (clarity < 0.5).any() else "",
        "surfaces": _surfaces(volume, departure, mean, field.sign),
        "sightlines": lines.round(3).tolist(),
        "galaxies": [],
        "structures": [],
        "colours": KIND_COLOURS | {"galaxy": GALAXY_COLOUR},
        "notes": notes,
        "warnings": map.warnings,
        "settings": [f"{name}: {value!s:.2000}" for name, value in map.settings.items()],
    }
    if galaxies is not None:
        points = points_of(galaxies, map.frame)
        inside = np.flatnonzero(_is_inside(map.grid, points))
        rows = some("galaxies", inside)
        notes.append(f"{len(inside):,} of {len(points):,} galaxies are in the box")
        scene["galaxies"] = _objects(galaxies[rows], {"at": points[rows]})
    if structures is not None:
        spheres = Spheres.of(structures, map.frame)
        rows = some("structures", np.flatnonzero(_is_inside(map.grid, spheres.centres)))
        shown = {
            "at": spheres.centres[rows],
            "radius": spheres.radii[rows],
            "kind": spheres.kinds[rows],
            "isUnlikely": spheres.is_unlikely[rows],
            "group": spheres.labels[rows],
        }
        scene["structures"] = _objects(structures[rows], shown)
    return scene


def _coarsest(grid: Grid) -> float:
    """The least spacing that leaves few enough voxels."""
    steps = np.abs(steps_of(grid, "the viewer"))
    spacing = float(steps.min())
    while np.ceil(grid.shape / np.maximum(spacing // steps, 1)).prod() > _MOST_VOXELS:
        spacing *= 1.1
    return spacing


def _sky(map: Map, grid: Grid) -> dict[str, Any]:
    if map.frame is None:
        return {}
    sky = {"redshifts": map.frame.redshift(grid.z).round(5).tolist()}
    if map.frame.ra is not None:
        sky["directions"] = _packed(map.frame.ra_dec(grid.xy), "<f8")
    return sky


def _layer(field: Field, values: Floats) -> dict[str, Any]:
    """A layer and its colours. Each voxel is a code of two bytes, worth ``low + step × code``."""
    scale, is_known = Scale.of(field.quantity, [values]), np.isfinite(values)
    low, high = (float(end(values[is_known], initial=0)) for end in (np.min, np.max))
    step = (high - low) / (_MISSING - 1) or 1.0
    shades = np.linspace(0, 1, 17).tolist()
    n = len(scale.names)
    if n:  # each colour is flat from one edge to the next
        colours = [[(i + side) / n, to_hex(scale.cmap(i))] for i in range(n) for side in (0, 1)]
    else:
        colours = [[shade, to_hex(scale.cmap(shade))] for shade in shades]
    return {
        "name": field.name,
        "title": words_for(field.quantity),
        "isFaded": is_faded(field.quantity),
        "codes": _packed(np.where(is_known, np.rint((values - low) / step), _MISSING), "<u2"),
        "low": low,
        "step": step,
        "range": [scale.norm.vmin, scale.norm.vmax],
        "colours": colours,
        "names": scale.names,
    }


def _surfaces(
    volume: SurveyedVolume, departure: Floats, mean: float, sign: int
) -> list[dict[str, Any]]:
    rms, density = volume.rms(departure), np.pad(sign * departure, 1)  # so that surfaces close
    return [
        {
            "label": f"{level:g} rms: {mean + sign * level * rms:+.2g} and "
            f"{mean - sign * level * rms:+.2g}",
            "dense": _mesh(volume, density, level * rms),
            "empty": _mesh(volume, -density, level * rms),
        }
        for level in _LEVELS
    ]


def _mesh(volume: SurveyedVolume, padded: Floats, level: float) -> dict[str, str]:
    """The triangles of an isosurface, from every nth voxel if there would be too many."""
    from skimage import measure

    crossings = sum(np.count_nonzero(np.diff(padded > level, axis=axis)) for axis in range(3))
    # Each place where the surface passes between two voxels makes about two triangles.
    stride = math.ceil(math.sqrt(2 * crossings / _MOST_TRIANGLES)) or 1
    some = padded[::stride, ::stride, ::stride]
    vertices, faces = np.empty((0, 3)), np.empty((0, 3))
    if min(some.shape) > 1 and some.max() > level:
        vertices, faces, *_ = measure.marching_cubes(some, level)
    points = volume.positions(stride * vertices - 1)
    return {"points": _packed(points.T, "<f4"), "faces": _packed(faces.T, "<u4")}


def _is_inside(grid: Grid, points: Floats) -> Any:
    half = np.abs(steps_of(grid, "the viewer")) / 2
    low, high = np.transpose([(axis.min(), axis.max()) for axis in axes_of(grid)])
    return ((points >= low - half) & (points <= high + half)).all(axis=1)


def _objects(table: Table, fields: dict[str, Any]) -> list[dict[str, Any]]:
    """Each row's fields, and its own cells as text."""
    names = [name for name in table.colnames if np.ndim(table[name]) == 1][:_MOST_COLUMNS]
    columns = [[_cell(name, cell) for cell in table[name].tolist()] for name in names]
    labels = [" · ".join(filter(None, cells)) for cells in zip(*columns, strict=True)]
    lists = {name: values.tolist() for name, values in fields.items()} | {"label": labels}
    return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]


def _cell(name: str, cell: object) -> str:
    text = f"{cell:.7g}" if isinstance(cell, float) else str(cell)
    return "" if cell is None else f"{name:.{_LONGEST_LABEL}} {text:.{_LONGEST_LABEL}}"


def _packed(values: Any, dtype: str) -> str:
    return base64.b64encode(np.ascontiguousarray(values, dtype).tobytes()).decode()
