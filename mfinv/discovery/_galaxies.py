"""A map at the galaxies of a catalogue, and around them."""

from __future__ import annotations

import itertools
import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import fft, ndimage
from scipy.spatial import KDTree

from mfinv._support import LENGTH, Bools, Floats, positive, require_memory
from mfinv.discovery._field import Field
from mfinv.discovery._web import WEB_TYPES, with_web
from mfinv.errors import InputError, MfinvWarning, option
from mfinv.grid import Grid, axes_of, steps_of
from mfinv.io import Map, points_of
from mfinv.io.maps import repeat_warnings

if TYPE_CHECKING:
    from astropy.table import Table

_REACH = 6  # of a stack, in the map's default smoothing lengths
# Two catalogues may place one object 5 arcseconds and 2,000 km/s apart: so many h⁻¹ Mpc in x, y, z.
_SAME_OBJECT = np.array([0.1, 0.1, 20.0])
_BYTES_PER_CELL = 60.0
_FEWEST_SHIFTS = 10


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
    points = _Points(map.grid, field.surveyed, positions)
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
    points = _Points(map.grid, field.surveyed, positions)
    repeat_warnings(map)
    texts = map.warnings + _warn_if_circular(map, positions[points.inside])
    return _stack(field, field.smoother(smoothing)(field.values), points, reach, texts)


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


class TooShallowError(InputError):
    """The map leaves no room to shift the galaxies, and so to tell their stack from chance."""


class _Points:
    """Points on an even grid, each known by its voxel and by the eight centres round it.

    Attributes
    ----------
    inside : ndarray of bool
        Which of the points lie in a surveyed voxel. Every other array is of those alone.
    voxels : tuple of three ndarray
    """

    def __init__(self, grid: Grid, surveyed: Bools, points: Floats) -> None:
        origin = [axis[0] for axis in axes_of(grid)]
        indices, shape = (points - origin) / steps_of(grid, "placing points"), np.array(grid.shape)
        self.inside: Bools = ((indices >= -0.5) & (indices <= shape - 0.5)).all(axis=1)
        indices = indices.clip(0, shape - 1)
        nearest = np.rint(indices[self.inside].T).astype(int)
        self.inside[self.inside] = surveyed[tuple(nearest)]
        self._indices, self._shape = indices[self.inside].T, shape
        self.voxels = tuple(np.rint(self._indices).astype(int))

    def values(self, field: Floats) -> Floats:
        """A field, interpolated linearly."""
        return np.asarray(ndimage.map_coordinates(field, self._indices, float, 1, "nearest"))

    def counts(self) -> Floats:
        """The points shared among the voxels, with the weights of that interpolation."""
        counts, low = np.zeros(self._shape), np.floor(self._indices).astype(int)
        for corner in itertools.product((0, 1), repeat=3):
            cells = low + np.array(corner)[:, None]
            weights = (1 - np.abs(cells - self._indices)).prod(axis=0)
            np.add.at(counts, tuple(np.minimum(cells, self._shape[:, None] - 1)), weights)
        return counts


@dataclass(frozen=True, eq=False)
class Stack:
    """A map averaged around galaxies, and around the same galaxies shifted in redshift.

    Attributes
    ----------
    n_galaxies : int
        Those in the map.
    quantity : str
        What the map measures.
    radii, profile : ndarray
        The mean in shells at these distances, in h⁻¹ Mpc. The first is at the galaxies themselves.
    shifted : ndarray, shape (n_shifts, n_radii)
        The same with all the galaxies moved together along the line of sight, which keeps their
        clustering and their place among the sightlines.
    across, along, image : ndarray
        The mean at each distance across the line of sight and each offset along it.
    warnings : tuple of str
        Those of the map, and any about these galaxies.
    """

    n_galaxies: int
    quantity: str
    radii: Floats
    profile: Floats
    shifted: Floats
    across: Floats
    along: Floats
    image: Floats
    warnings: tuple[str, ...] = ()

    @property
    def significance(self) -> Floats:
        """How far the profile is from the shifted ones, in their standard deviations."""
        scatter = self.shifted.std(axis=0, ddof=1)
        excess = self.profile - self.shifted.mean(axis=0)
        return np.asarray(excess / np.where(scatter > 0, scatter, np.nan))


def _stack(
    field: Field, smoothed: Floats, points: _Points, reach: float, texts: tuple[str, ...]
) -> Stack:
    """Average the surveyed voxels out to ``reach`` from the points, at every shift at once."""
    grid, surveyed, n_points = field.map.grid, field.surveyed, int(points.inside.sum())
    if not n_points:
        raise InputError("no galaxy lies in the surveyed part of the map")
    steps = np.array(steps_of(grid, "stacking"))
    halves = np.minimum(reach / np.abs(steps), np.array(grid.shape) - 1).astype(int)
    padded = [fft.next_fast_len(int(n), real=True) for n in grid.shape + halves]
    require_memory(_BYTES_PER_CELL * math.prod(padded), "this stack", "use larger voxels")
    shifts = np.arange(padded[2])
    shifts = shifts[np.minimum(shifts, padded[2] - shifts) > 2 * halves[2]]
    if len(shifts) < _FEWEST_SHIFTS:
        raise TooShallowError(
            "the map is too shallow to shift the galaxies clear of themselves: lower "
            f"{option('reach')}, which is {reach:g} Mpc/h, or map a wider range of redshift"
        )
    i, j, k = (np.arange(-half, half + 1) for half in halves)
    # The field's sum at each offset from the points is its correlation with their counts.
    pattern = np.conj(fft.rfftn(points.counts(), padded))
    across = np.hypot(*np.ix_(i * steps[0], j * steps[1]))
    # Pairs at one distance across the line of sight are summed first, for every offset along it.
    distances, ring = np.unique(across.round(6), return_inverse=True)
    pairs = np.zeros((2, len(distances), padded[2]))
    for total, values in zip(pairs, (np.where(surveyed, smoothed, 0), surveyed * 1.0), strict=True):
        correlation = fft.irfftn(pattern * fft.rfftn(values, padded), padded)
        np.add.at(total, ring.reshape(across.shape), correlation[np.ix_(i, j)])

    width = float(np.abs(steps).max())
    radii = width * np.arange(int(reach / width) + 1)
    shell = _bins(np.hypot(distances[:, None], k * steps[2]), width, len(radii))
    in_shells = [np.tensordot(pairs.take(k + s, 2, mode="wrap"), shell) for s in (0, *shifts)]
    profiles = _ratio(np.stack(in_shells, axis=1))
    rings = _bins(distances, width, len(radii))
    image = _ratio(np.einsum("pdk,dr->prk", pairs[..., k], rings))
    shifted = profiles[1:][np.isfinite(profiles[1:, 0])]
    along = k * steps[2]
    return Stack(n_points, field.quantity, radii, profiles[0], shifted, radii, along, image, texts)


def _bins(distances: Floats, width: float, n_bins: int) -> Floats:
    """1 in the bin of each distance. Only a distance of 0 goes in the first."""
    index = np.maximum(np.rint(distances / width), distances > 0)
    return np.asarray(index[..., None] == np.arange(n_bins), dtype=float)


def _ratio(pairs: Floats) -> Floats:
    """Sums over their weights; NaN where no surveyed voxel took part."""
    sums, weights = pairs
    return np.asarray(sums / np.where(weights > 1e-6, weights, np.nan))
