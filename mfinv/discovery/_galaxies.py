"""A map at the galaxies of a catalogue, and around them."""

from __future__ import annotations

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import KDTree

from mfinv._support import LENGTH, Bools, Floats, positive
from mfinv.discovery._field import Field
from mfinv.discovery._stack import Points, Stack, stack
from mfinv.discovery._web import WEB_TYPES, with_web
from mfinv.errors import MfinvWarning, option
from mfinv.io import Map, points_of
from mfinv.io.maps import repeat_warnings

if TYPE_CHECKING:
    from astropy.table import Table

_REACH = 6  # of a stack, in the map's default smoothing lengths
# Two catalogues may place one object 5 arcseconds and 2,000 km/s apart: so many h⁻¹ Mpc in x, y, z.
_SAME_OBJECT = np.array([0.1, 0.1, 20.0])


def at_galaxies(
    map: Map, galaxies: Table, layer: str | None = None, *, smoothing: float | None = None
) -> Table:
    """Add the map's value, its error and the web's type to every row of a catalogue.

    Parameters
    ----------
    map : Map
        Its own web is used if it has one, and otherwise that of :func:`cosmic_web`.
    galaxies : astropy.table.Table
        With RA, Dec and redshift, or ``x``, ``y`` and ``z``, as from ``io.read_catalogue``.
    layer : str, optional
        The default is the mean.
    smoothing : float, optional
        The total, in h⁻¹ Mpc. By default the map is taken as it is.

    Returns
    -------
    astropy.table.Table
        A copy with ``in_map``, ``map_value`` and ``web``; ``map_error`` if the map has errors or
        samples; and ``web_probability`` and ``web_prior_probability`` if it has samples. Rows
        outside the survey are masked. The map's warnings are issued again, and kept in ``meta``.

    Warns
    -----
    MfinvWarning
        If some of these galaxies were themselves data for the map, which makes the comparison
        circular. For a map that lists its tracers, the column ``in_fit`` says which.
    """
    from astropy.table import MaskedColumn

    field = Field.of(map, layer)
    smoothed = field.smoother(smoothing)
    positions = points_of(galaxies, map.frame)
    points = Points(map.grid, field.surveyed, positions)
    repeat_warnings(map)
    texts = map.warnings + _warn_if_circular(map, positions[points.inside])
    table = galaxies.copy()
    table.meta.pop("warnings", None)
    if texts:
        table.meta["warnings"] = list(texts)

    def add(name: str, values: Any, description: str) -> None:
        column = MaskedColumn(np.zeros(len(table), values.dtype), name, ~points.inside)
        column[points.inside], column.description = values, description
        table.add_column(column, rename_duplicate=True)

    table.add_column(points.inside, name="in_map", rename_duplicate=True)
    add("map_value", points.values(smoothed(field.values)), f"the map's {field.quantity}")
    std = field.companion("std")
    if std is not None and smoothing in (None, field.smoothing):
        add("map_error", points.values(map[std]), "its standard deviation")
    elif field.samples is not None:
        drawn = [points.values(smoothed(sample)) for sample in field.samples]
        add("map_error", np.std(drawn, axis=0, ddof=1), "its scatter among the samples")
    elif std is not None:
        message = "a smoothed map's errors need samples: make it with them, or with this smoothing"
        warnings.warn(message, MfinvWarning, stacklevel=2)

    web = with_web(map, smoothing or None)
    types = np.nan_to_num(web["web"][points.voxels]).astype(int)
    add("web", np.array(WEB_TYPES)[types], "void, sheet, filament or node")
    if "void_probability" in web.layers:
        chances = [web[f"{name}_probability"][points.voxels] for name in WEB_TYPES]
        add("web_probability", np.choose(types, chances), "the share of samples of that type")
        anywhere = np.array([np.nanmean(web[f"{name}_probability"]) for name in WEB_TYPES])
        add("web_prior_probability", anywhere[types], "the same at a random place")
    if map.tracers is not None:
        was_fitted = _is_among(positions[points.inside], map.tracers)
        add("in_fit", was_fitted, "whether it was among the map's own data")
    return table


def stack_galaxies(
    map: Map,
    galaxies: Table,
    layer: str | None = None,
    *,
    smoothing: float | None = None,
    reach: float | None = None,
) -> Stack:
    """Average a map around galaxies, and around the same galaxies shifted in redshift.

    Parameters
    ----------
    map, galaxies, layer, smoothing
        As for :func:`at_galaxies`.
    reach : float, optional
        How far from them, in h⁻¹ Mpc. The default is 12, or more for a coarse map, but at most a
        quarter of its depth.

    Returns
    -------
    Stack
    """
    field = Field.of(map, layer)
    if reach is None:
        reach = min(_REACH * field.chosen_smoothing(None), float(np.ptp(map.grid.z)) / 4)
    else:
        reach = positive(reach, option("reach"), LENGTH)
    positions = points_of(galaxies, map.frame)
    points = Points(map.grid, field.surveyed, positions)
    repeat_warnings(map)
    texts = map.warnings + _warn_if_circular(map, positions[points.inside])
    stacked = stack(field, field.smoother(smoothing)(field.values), points, reach)
    return dataclasses.replace(stacked, warnings=texts)


def _warn_if_circular(map: Map, positions: Floats) -> tuple[str, ...]:
    """Warn if the map was fitted to these same galaxies, and return any such text."""
    if map.tracers is not None:
        n_fitted = np.count_nonzero(_is_among(positions, map.tracers))
        if not n_fitted:
            return ()
        text = (
            f"this comparison is circular: {n_fitted:,} of the {len(positions):,} galaxies in the "
            "map were among its own data"
        )
    elif "galaxies" in map.settings:  # such a file names its catalogue, but does not hold it
        source = str(map.settings["galaxies"])
        named = "" if "\n" in source else f" of {source}"
        text = f"this comparison may be circular: the galaxies{named} were among the map's own data"
    else:
        return ()
    text += ", which makes it dense where they are; compare them with a map of the forests alone"
    warnings.warn(text, MfinvWarning, stacklevel=3)
    return (text,)


def _is_among(positions: Floats, tracers: Floats) -> Bools:
    distances, _ = KDTree(tracers / _SAME_OBJECT).query(positions / _SAME_OBJECT)
    return np.asarray(distances <= 1)
