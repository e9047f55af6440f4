"""A field at points, and its average around them."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from mfinv._support import Bools, Floats, require_memory
from mfinv.discovery._field import Field
from mfinv.errors import InputError, option
from mfinv.grid import Grid, axes_of, steps_of

_BYTES_PER_CELL = 60.0
_FEWEST_SHIFTS = 10


class TooShallowError(InputError):
    """The map leaves no room to shift the galaxies, and so to tell their stack from chance."""


class Points:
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


def stack(field: Field, smoothed: Floats, points: Points, reach: float) -> Stack:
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
    return Stack(n_points, field.quantity, radii, profiles[0], shifted, radii, k * steps[2], image)


def _bins(distances: Floats, width: float, n_bins: int) -> Floats:
    """1 in the bin of each distance. Only a distance of 0 goes in the first."""
    index = np.maximum(np.rint(distances / width), distances > 0)
    return np.asarray(index[..., None] == np.arange(n_bins), dtype=float)


def _ratio(pairs: Floats) -> Floats:
    """Sums over their weights; NaN where no surveyed voxel took part."""
    sums, weights = pairs
    return np.asarray(sums / np.where(weights > 1e-6, weights, np.nan))
