"""What the viewer shows, thinned to what a browser can turn smoothly, in the types of JSON."""

from __future__ import annotations

import base64
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.colors import to_hex

from mfinv._support import Floats
from mfinv.analysis.structures import Volume
from mfinv.discovery import Field
from mfinv.grid import Grid, axes_of, steps_of
from mfinv.io import Map, points_of
from mfinv.plot._objects import spheres_of
from mfinv.plot._scales import GALAXY_COLOUR, KIND_COLOURS, Scale

if TYPE_CHECKING:
    from astropy.table import Table

_MOST_VOXELS, _MOST_TRIANGLES = 600_000, 100_000
_MOST_SHOWN = {"sightlines": 3000, "galaxies": 20_000, "structures": 3000}
_LEVELS = 1.5, 2.0, 2.5, 3.0  # of the rms
_LONGEST_LABEL, _MOST_COLUMNS = 60, 24
_MISSING = 2**16 - 1


def scene_of(
    field: Field, galaxies: Table | None, structures: Table | None, smoothing: float | None
) -> dict[str, Any]:
    """Everything that the page's script needs."""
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
        if name != field.name and not name.endswith("samples") and (values := map[name]).ndim == 3:
            layers.append(_layer(Field(map, name), volume.thinned(values)))
    lines = np.empty((0, 4)) if map.sightlines is None else some("sightlines", map.sightlines)
    scene = {
        "axes": [axis.tolist() for axis in axes_of(grid)],
        **_sky(map, grid),
        "layers": layers,
        "surfaces": _surfaces(volume, departure, mean, field.sign),
        "sightlines": lines.round(3).tolist(),
        "galaxies": [],
        "structures": [],
        "colours": KIND_COLOURS | {"galaxy": GALAXY_COLOUR},
        "notes": notes,
        "settings": [f"{name}: {value!s:.2000}" for name, value in map.settings.items()],
    }
    if galaxies is not None:
        points = points_of(galaxies, map.frame)
        inside = np.flatnonzero(_is_inside(map.grid, points))
        rows = some("galaxies", inside)
        notes.append(f"{len(inside):,} of {len(points):,} galaxies are in the box")
        scene["galaxies"] = _objects(galaxies[rows], {"at": points[rows]})
    if structures is not None:
        centres, radii, kinds = spheres_of(structures, map.frame)
        rows = some("structures", np.flatnonzero(_is_inside(map.grid, centres)))
        shown = {"at": centres[rows], "radius": radii[rows], "kind": kinds[rows]}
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
    if n := len(scale.names):  # each colour is flat from one edge to the next
        colours = [[(i + side) / n, to_hex(scale.cmap(i))] for i in range(n) for side in (0, 1)]
    else:
        colours = [[shade, to_hex(scale.cmap(shade))] for shade in shades]
    return {
        "name": field.name,
        "codes": _packed(np.where(is_known, np.rint((values - low) / step), _MISSING), "<u2"),
        "low": low,
        "step": step,
        "range": [scale.norm.vmin, scale.norm.vmax],
        "colours": colours,
        "names": scale.names,
    }


def _surfaces(volume: Volume, departure: Floats, mean: float, sign: int) -> list[dict[str, Any]]:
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


def _mesh(volume: Volume, padded: Floats, level: float) -> dict[str, str]:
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
