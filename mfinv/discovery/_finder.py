"""Voids by spherical underdensity (Stark et al. 2015), and overdensities by watershed."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from mfinv._support import Floats, Ints, compiled, plain, positive
from mfinv.discovery._field import SurveyedVolume
from mfinv.errors import InputError, MfinvWarning, option
from mfinv.parallel import in_parallel

# At the true radius of a smoothed uniform ball, the mean inside it and the value on its surface are
# these shares of its depth.
_TRIM_MEAN, _TRIM_SURFACE = 0.6, 0.5
_LARGEST_RADIUS = 48  # voxels
# Two peaks are one structure unless the pass between them is below this share of the lower.
_HIGHEST_PASS = 0.8


@dataclass(frozen=True, kw_only=True)
class Criteria:
    """What counts as a structure. Thresholds are departures from the smoothed field's mean.

    Attributes
    ----------
    void_centre, void_mean : float
        A sphere grows from each voxel that is emptier than the first, until its mean has fallen
        to the second.
    peak, boundary : float
        An overdensity has a peak above the first, and ends at the second.
    unit : float, optional
        The unit of the four thresholds. By default it is the smoothed field's own rms.
    min_radius : float, optional
        In h⁻¹ Mpc. By default it is the smoothing length.
    trim : bool
        Keep a structure that is far beyond the thresholds from swallowing its surroundings: such
        a void ends where its mean is 0.6 of its depth, and such an overdensity at half its peak.
    """

    void_centre: float = 1.4
    void_mean: float = 1.1
    peak: float = 2.5
    boundary: float = 2.0
    unit: float | None = None
    min_radius: float | None = None
    trim: bool = True

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name != "trim" and value is not None:
                object.__setattr__(self, name, positive(value, option(name)))
        for inner, outer in (("void_centre", "void_mean"), ("peak", "boundary")):
            low, high = getattr(self, inner), getattr(self, outer)
            if low < high:
                raise InputError(f"{option(inner)}, {low:g}, is below {option(outer)}, {high:g}")


@dataclass(frozen=True, eq=False)
class Structures:
    """Structures of one kind.

    Attributes
    ----------
    centres : ndarray, shape (n, 3)
    radii : ndarray
        The radii of spheres of the same volumes.
    voxels, owners : ndarray of int
        The flat index of each voxel in a structure, and which structure it is in.
    deepest : ndarray of int
        The flat index of each structure's most extreme voxel.
    """

    centres: Floats
    radii: Floats
    voxels: Ints
    owners: Ints
    deepest: Ints

    def sums(self, field: Any) -> Floats:
        """A field summed over each structure."""
        return np.bincount(self.owners, field.ravel()[self.voxels], len(self.radii)).astype(float)

    def offsets_to(self, others: "Structures") -> Floats:
        """How each one's counterpart differs in x, y, z and radius; NaN if it has none.

        Its counterpart is the nearest of the others, if that is centred within its own radius.
        """
        distances, nearest = KDTree(others.centres).query(self.centres)
        found = distances <= self.radii
        own, theirs = (np.column_stack([s.centres, s.radii]) for s in (self, others))
        offsets = np.full(own.shape, np.nan)
        offsets[found] = theirs[nearest[found]] - own[found]
        return offsets


class Finder:
    """Finds structures in any field of a volume. ``sign`` is −1 if dense gas lowers the field."""

    def __init__(self, volume: SurveyedVolume, criteria: Criteria, sign: float) -> None:
        self.volume, self.criteria, self._sign = volume, criteria, sign
        self._spheres = _Spheres(volume.steps)
        self._least = criteria.min_radius or float(volume.steps.max())

    def unit_of(self, departure: Floats) -> float:
        """The unit of the thresholds for a smoothed field."""
        return self.criteria.unit or self.volume.rms(departure) or 1.0

    def density(self, departure: Floats) -> Floats:
        """A smoothed field in the unit of the thresholds, and positive where the gas is dense."""
        return departure * (self._sign / self.unit_of(departure))

    def __call__(self, density: Floats) -> dict[str, Structures]:
        """The structures in a :meth:`density`, by kind."""
        return {"void": self._voids(-density), "overdensity": self._overdensities(density)}

    def _voids(self, emptiness: Floats) -> Structures:
        criteria = self.criteria
        share = _TRIM_MEAN if criteria.trim else 0.0
        centres, radii, labels = self._spheres.find(
            emptiness, criteria.void_centre, criteria.void_mean, share, self._least
        )
        return Structures(self.volume.positions(centres), radii, *_members(labels, emptiness))

    def _overdensities(self, density: Floats) -> Structures:
        criteria, volume = self.criteria, self.volume
        share = _TRIM_SURFACE if criteria.trim else 0.0
        labels = _watershed(density, criteria.peak, criteria.boundary, share)
        radii = np.cbrt(3 * volume.voxel * np.bincount(labels.ravel())[1:] / (4 * np.pi))
        is_kept = np.append(False, radii >= self._least)
        renumbered = np.where(is_kept, np.cumsum(is_kept), 0)
        voxels, owners, deepest = _members(renumbered[labels], density)
        weights = density.ravel()[voxels] - criteria.boundary
        moments = [np.bincount(owners, weights * i) for i in np.unravel_index(voxels, labels.shape)]
        centres = np.column_stack(moments) / np.bincount(owners, weights)[:, None]
        return Structures(volume.positions(centres), radii[is_kept[1:]], voxels, owners, deepest)


def _members(labels: Ints, field: Floats) -> tuple[Ints, Ints, Ints]:
    """The ``voxels``, ``owners`` and ``deepest`` of the structures that are labelled from 1."""
    voxels = np.flatnonzero(labels)
    voxels = voxels[np.argsort(-field.ravel()[voxels], kind="stable")]
    owners = labels.ravel()[voxels] - 1
    return voxels, owners, voxels[np.unique(owners, return_index=True)[1]]


class _Spheres:
    """Grows spheres on a grid of given steps, a shell of equally distant voxels at a time."""

    def __init__(self, steps: Floats) -> None:
        self._steps, voxel = plain(steps), math.prod(steps)
        reach = _LARGEST_RADIUS * voxel ** (1 / 3)
        halves = (reach / steps).astype(int)
        offsets = np.indices(2 * halves + 1, dtype=np.int32).reshape(3, -1).T - halves
        distances = np.linalg.norm(offsets * steps, axis=1).astype(np.float32)
        order = np.argsort(distances)[: np.count_nonzero(distances <= reach)]
        self._offsets = plain(offsets[order], np.int32)
        self._ends = np.append(np.flatnonzero(np.diff(distances[order])) + 1, len(order))
        self._radii = np.cbrt(3 * voxel * self._ends / (4 * np.pi))

    def find(
        self, field: Floats, centre: float, mean: float, share: float, least_radius: float
    ) -> tuple[Ints, Floats, Ints]:
        """The centres and radii of spheres that do not overlap, and which one each voxel is in.

        A sphere grows from every voxel above ``centre`` until its mean falls to ``mean``. Beyond
        its faces the field is 0. Of spheres that overlap, the largest is kept. Labels count from 1.

        A sphere whose highest voxel is far above ``mean`` stops sooner: when its mean falls to
        ``share`` of that voxel, or to that voxel less twice ``mean``, whichever is lower.
        """
        seeds = plain(np.argwhere(field > centre), np.int64)
        radii = np.zeros(len(seeds))

        def grow(start: int, stop: int) -> None:
            shells = self._offsets, self._ends, self._radii
            _grow(field, seeds[start:stop], *shells, mean, share, radii[start:stop])

        in_parallel(grow, len(seeds), 30)
        if radii.max(initial=0) >= self._radii[-1]:
            warnings.warn(
                f"some voids were stopped at a radius of {self._radii[-1]:.3g} Mpc/h, the most "
                "that this smoothing allows: smooth more, or raise the thresholds",
                MfinvWarning,
                stacklevel=2,
            )
        order = np.argsort(-radii, kind="stable")[: np.count_nonzero(radii >= least_radius)]
        labels = np.zeros(field.shape, dtype=np.int64)
        kept = order[_pack(seeds[order], radii[order], self._steps, labels)]
        return seeds[kept], radii[kept], labels


@compiled
def _grow(
    field: Floats,
    seeds: Ints,
    offsets: Ints,
    ends: Ints,
    shell_radii: Floats,
    mean: float,
    share: float,
    radii: Floats,
) -> None:
    nx, ny, nz = field.shape
    for seed in range(len(seeds)):
        x, y, z = seeds[seed]
        total, highest, last_excess, start = 0.0, 0.0, 0.0, 0
        for shell in range(len(ends)):
            for n in range(start, ends[shell]):
                i, j, k = x + offsets[n, 0], y + offsets[n, 1], z + offsets[n, 2]
                if 0 <= i < nx and 0 <= j < ny and 0 <= k < nz:
                    total += field[i, j, k]
                    highest = max(highest, field[i, j, k])
            start = ends[shell]
            level = max(mean, min(share * highest, highest - 2 * mean))
            excess = total / start - level
            if excess <= 0:
                if level > mean and field[x, y, z] < share * highest:
                    radii[seed] = 0  # it is only the flank of a far deeper void
                elif shell:
                    gap = shell_radii[shell] - radii[seed]
                    radii[seed] += gap * last_excess / (last_excess - excess)
                break
            radii[seed], last_excess = shell_radii[shell], excess


@compiled
def _pack(centres: Ints, radii: Floats, steps: Floats, labels: Ints) -> Ints:
    """Keep and label each sphere that touches none kept before it. The radii must fall."""
    room = np.full(labels.shape, np.inf)  # the distance to the nearest surface
    kept, n_kept = np.empty(len(radii), dtype=np.int64), 0
    nx, ny, nz = labels.shape
    dx, dy, dz = steps
    for sphere in range(len(radii)):
        (x, y, z), radius = centres[sphere], radii[sphere]
        if room[x, y, z] < radius:
            continue
        kept[n_kept] = sphere
        n_kept += 1
        rx, ry, rz = int(2 * radius / dx), int(2 * radius / dy), int(2 * radius / dz)
        for i in range(max(x - rx, 0), min(x + rx + 1, nx)):
            for j in range(max(y - ry, 0), min(y + ry + 1, ny)):
                across = ((i - x) * dx) ** 2 + ((j - y) * dy) ** 2
                for k in range(max(z - rz, 0), min(z + rz + 1, nz)):
                    beyond = math.sqrt(across + ((k - z) * dz) ** 2) - radius
                    room[i, j, k] = min(room[i, j, k], beyond)
                    if beyond < 0:
                        labels[i, j, k] = n_kept
    return kept[:n_kept]


def _watershed(field: Floats, peak: float, boundary: float, share: float) -> Ints:
    """Label the regions round the peaks above ``peak``, from 1 for the highest; elsewhere 0.

    A region ends where the field falls to ``boundary``, or to ``share`` of its peak.
    """
    flat = field.ravel()
    voxels = np.flatnonzero(flat > boundary)
    voxels = voxels[np.argsort(-flat[voxels], kind="stable")]
    summits = _flood(field, voxels, peak)
    heights = flat[voxels[summits]]
    inside = (heights > peak) & (flat[voxels] > share * heights)
    labels = np.zeros(field.size, dtype=np.int64)
    labels[voxels[inside]] = np.unique(summits[inside], return_inverse=True)[1] + 1
    return labels.reshape(field.shape)


@compiled
def _flood(field: Floats, voxels: Ints, peak: float) -> Ints:
    """For each of the voxels, which come highest first, the place of its summit among them."""
    nx, ny, nz = field.shape
    heights, parent = field.ravel()[voxels], np.arange(len(voxels))
    place = np.full(field.shape, -1)
    neighbours = np.empty(27, dtype=np.int64)
    for n in range(len(voxels)):
        x, y, z = voxels[n] // (ny * nz), voxels[n] // nz % ny, voxels[n] % nz
        n_higher, steepest = 0, n
        for i in range(max(x - 1, 0), min(x + 2, nx)):
            for j in range(max(y - 1, 0), min(y + 2, ny)):
                for k in range(max(z - 1, 0), min(z + 2, nz)):
                    if place[i, j, k] >= 0:
                        neighbours[n_higher] = place[i, j, k]
                        steepest = min(steepest, place[i, j, k])
                        n_higher += 1
        place[x, y, z], parent[n] = n, _summit(parent, steepest)
        for other in neighbours[:n_higher]:
            own, theirs = _summit(parent, n), _summit(parent, other)
            lower = max(own, theirs)
            if heights[lower] <= peak or heights[n] > _HIGHEST_PASS * heights[lower]:
                parent[lower] = min(own, theirs)
    for n in range(len(voxels)):
        parent[n] = parent[parent[n]]
    return parent


@compiled
def _summit(parent: Ints, n: int) -> int:
    while parent[n] != n:
        parent[n] = parent[parent[n]]
        n = parent[n]
    return n
