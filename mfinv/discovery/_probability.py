"""How sure a map's structures are, judged by its samples."""

import math

import numpy as np

from mfinv._support import Floats, Ints, Progress
from mfinv.discovery._finder import Finder, Structures
from mfinv.discovery._volume import SurveyedVolume
from mfinv.parallel import in_parallel

LIKELY = 0.8

_CORE_SHARE = 1 / 8  # of a structure's voxels: those within half of its radius
_N_PLACES = 1000  # which gives the prior's probability to about 0.01
_FARTHEST_MOVE = 100.0  # h⁻¹ Mpc along the line of sight, since the prior changes with redshift
_OFFSETS = "x_error", "y_error", "z_error", "radius_error"


def compare_with_samples(
    finder: Finder, found: dict[str, Structures], samples: Floats
) -> dict[str, dict[str, Floats]]:
    """For each kind, the columns that say how sure its structures are.

    A structure's probability is the share of the samples in which its core is, on average, beyond
    the threshold at which such a structure ends. Its outer part is not asked to be, since that
    lies at the threshold by construction. The same core, moved to random places in the samples,
    gives the probability that it had before the data there were seen.

    The errors of its place and size are the rms offsets of its counterparts in the samples.
    """
    volume, criteria = finder.volume, finder.criteria
    cores = {kind: _Cores(own, volume) for kind, own in found.items()}
    thresholds = {"void": -criteria.void_mean, "overdensity": criteria.boundary}
    n_places = math.ceil(_N_PLACES / len(samples))

    def search(index: int, _: int) -> dict[str, dict[str, Floats]]:
        departure, mean = volume.departure(samples[index])
        density, rng = finder.density(departure), np.random.default_rng(index)
        others = finder(density)
        results = {}
        for kind, own in found.items():
            elsewhere = [cores[kind].means_elsewhere(density, rng) for _ in range(n_places)]
            results[kind] = {
                "here": cores[kind].means(density) / thresholds[kind],
                "elsewhere": np.array(elsewhere) / thresholds[kind],
                "offsets": own.offsets_to(others[kind]),
                "depth": mean + departure.ravel()[own.deepest],
            }
        progress.advance()
        return results

    with Progress("searching", len(samples), "sample") as progress:
        searches = in_parallel(search, len(samples), np.inf)
    return {kind: _columns([each[kind] for each in searches]) for kind in found}


def _columns(searches: list[dict[str, Floats]]) -> dict[str, Floats]:
    stacked = {name: np.array([each[name] for each in searches]) for name in searches[0]}
    n_matched = np.isfinite(stacked["offsets"][..., 0]).sum(axis=0)
    squares = np.nansum(stacked["offsets"] ** 2, axis=0).T
    errors = np.sqrt(squares / np.where(n_matched, n_matched, np.nan))
    return {
        "probability": (stacked["here"] >= 1).mean(axis=0),
        "prior_probability": (stacked["elsewhere"] >= 1).mean(axis=(0, 1)),
        **dict(zip(_OFFSETS, errors, strict=True)),
        "depth_error": stacked["depth"].std(axis=0, ddof=1),
    }


class _Cores:
    """The voxels nearest the centre of each structure."""

    def __init__(self, structures: Structures, volume: SurveyedVolume) -> None:
        self._surveyed, self._n = volume.surveyed, len(structures.radii)
        voxels = np.column_stack(np.unravel_index(structures.voxels, volume.surveyed.shape))
        offsets = volume.positions(voxels) - structures.centres[structures.owners]
        order = np.lexsort((np.linalg.norm(offsets, axis=1), structures.owners))
        voxels, owners = voxels[order], structures.owners[order]
        sizes = np.bincount(owners, minlength=self._n)
        starts = np.cumsum(sizes) - sizes
        is_core = np.arange(len(owners)) - starts[owners] < _CORE_SHARE * sizes[owners]
        self._voxels, self._owners, self._middles = voxels[is_core], owners[is_core], voxels[starts]

        # The surveyed voxels are listed plane by plane, so those near any depth are a range.
        self._places = np.flatnonzero(volume.surveyed.T)
        nx, ny, _ = volume.surveyed.shape
        reach = math.ceil(_FARTHEST_MOVE / volume.steps[2])
        planes = self._middles[:, 2] + np.array([[-reach], [reach + 1]])
        self._first, self._last = np.searchsorted(self._places, planes * nx * ny)

    def means(self, field: Floats) -> Floats:
        """A field's mean in each core."""
        return self._means_at(field, self._voxels)

    def means_elsewhere(self, field: Floats, rng: np.random.Generator) -> Floats:
        """The same with each core moved to a random place in the survey, at a similar depth."""
        places = self._places[rng.integers(self._first, self._last)]
        middles = np.column_stack(np.unravel_index(places, field.shape, order="F"))
        return self._means_at(field, self._voxels + (middles - self._middles)[self._owners])

    def _means_at(self, field: Floats, voxels: Ints) -> Floats:
        """Only the voxels that lie in the survey count."""
        is_inside = ((voxels >= 0) & (voxels < field.shape)).all(axis=1)
        index, owners = tuple(voxels[is_inside].T), self._owners[is_inside]
        counts = np.bincount(owners, self._surveyed[index], self._n)
        return np.asarray(np.bincount(owners, field[index], self._n) / np.maximum(counts, 1))
