"""The voids and overdensities of a field, and how many of its samples have them too."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from mfinv._support import Floats, Ints, Progress, positive
from mfinv.analysis.structures._spheres import Spheres
from mfinv.analysis.structures._volume import Volume
from mfinv.analysis.structures._watershed import watershed
from mfinv.errors import InputError
from mfinv.parallel import in_parallel

# At the true radius of a smoothed uniform ball, the mean inside it and the value on its surface are
# these shares of its depth.
_TRIM_MEAN, _TRIM_SURFACE = 0.6, 0.5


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
                object.__setattr__(self, name, positive(value, f"the option '{name}'"))
        for inner, outer in (("void_centre", "void_mean"), ("peak", "boundary")):
            if (low := getattr(self, inner)) < (high := getattr(self, outer)):
                raise InputError(
                    f"the option '{inner}', {low:g}, is below the option '{outer}', {high:g}"
                )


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

    def __init__(self, volume: Volume, criteria: Criteria, sign: float) -> None:
        self.volume, self._criteria, self._sign = volume, criteria, sign
        self._spheres = Spheres(volume.steps)
        self._least = criteria.min_radius or float(volume.steps.max())

    def unit_of(self, departure: Floats) -> float:
        """The unit of the thresholds for a smoothed field."""
        return self._criteria.unit or self.volume.rms(departure) or 1.0

    def __call__(self, departure: Floats) -> dict[str, Structures]:
        """The structures of a smoothed field, by kind."""
        density = departure * (self._sign / self.unit_of(departure))
        return {"void": self._voids(-density), "overdensity": self._overdensities(density)}

    def _voids(self, emptiness: Floats) -> Structures:
        criteria = self._criteria
        share = _TRIM_MEAN if criteria.trim else 0.0
        centres, radii, labels = self._spheres.find(
            emptiness, criteria.void_centre, criteria.void_mean, share, self._least
        )
        return Structures(self.volume.positions(centres), radii, *_members(labels, emptiness))

    def _overdensities(self, density: Floats) -> Structures:
        criteria, volume = self._criteria, self.volume
        share = _TRIM_SURFACE if criteria.trim else 0.0
        labels = watershed(density, criteria.peak, criteria.boundary, share)
        radii = np.cbrt(3 * volume.voxel * np.bincount(labels.ravel())[1:] / (4 * np.pi))
        is_kept = np.append(False, radii >= self._least)
        renumbered = np.where(is_kept, np.cumsum(is_kept), 0)
        voxels, owners, deepest = _members(renumbered[labels], density)
        weights = density.ravel()[voxels] - criteria.boundary
        moments = [np.bincount(owners, weights * i) for i in np.unravel_index(voxels, labels.shape)]
        centres = np.column_stack(moments) / np.bincount(owners, weights)[:, None]
        return Structures(volume.positions(centres), radii[is_kept[1:]], voxels, owners, deepest)


def compare_with_samples(
    finder: Finder, found: dict[str, Structures], samples: Floats | Sequence[Floats]
) -> dict[str, dict[str, Floats]]:
    """For each kind, the columns that say how sure its structures are.

    Each sample is searched as the field itself was. A structure's probability is the share of
    them in which it has a counterpart, and its errors are the rms offsets of those. The error of
    its depth is the scatter of all the samples at its deepest voxel.
    """

    def search(index: int, _: int) -> dict[str, Floats]:
        departure, mean = finder.volume.departure(samples[index])
        others = finder(departure)
        progress.advance()
        return {
            kind: np.c_[own.offsets_to(others[kind]), mean + departure.ravel()[own.deepest]]
            for kind, own in found.items()
        }

    with Progress("searching", len(samples), "sample") as progress:
        searches = in_parallel(search, len(samples), np.inf)
    return {kind: _summary(np.array([each[kind] for each in searches])) for kind in found}


def _summary(searches: Floats) -> dict[str, Floats]:
    """``searches`` holds four offsets and a depth, for each sample and each structure."""
    offsets, depths = searches[..., :4], searches[..., 4]
    n_found = np.isfinite(offsets[..., 0]).sum(axis=0)
    errors = np.sqrt(np.nansum(offsets**2, axis=0).T / np.where(n_found, n_found, np.nan))
    names = "x_error", "y_error", "z_error", "radius_error"
    return {
        "probability": n_found / len(searches),
        **dict(zip(names, errors, strict=True)),
        "depth_error": depths.std(axis=0, ddof=1),
    }


def _members(labels: Ints, field: Floats) -> tuple[Ints, Ints, Ints]:
    """The ``voxels``, ``owners`` and ``deepest`` of the structures that are labelled from 1."""
    voxels = np.flatnonzero(labels)
    voxels = voxels[np.argsort(-field.ravel()[voxels], kind="stable")]
    owners = labels.ravel()[voxels] - 1
    return voxels, owners, voxels[np.unique(owners, return_index=True)[1]]
