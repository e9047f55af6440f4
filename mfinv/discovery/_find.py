"""The catalogue of a map's voids and overdensities, and how sure each is."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from mfinv._support import Floats, Ints, Progress
from mfinv.discovery._field import Field, SurveyedVolume
from mfinv.discovery._finder import Criteria, Finder, Structures
from mfinv.errors import InputError
from mfinv.io import Map
from mfinv.io.maps import repeat_warnings
from mfinv.parallel import in_parallel
from mfinv.sky import DEFAULT_OMEGA_M, SkyFrame

if TYPE_CHECKING:
    from astropy.table import Table

_CRITICAL_DENSITY = 2.77537e11  # h² M☉ Mpc⁻³
# FITS and VOTable have no h, so lengths and masses say their units in words.
_COLUMNS = {
    "id": "the row's number, from 1",
    "kind": "void or overdensity",
    **dict.fromkeys("xyz", "of the centre [Mpc/h]"),
    **dict.fromkeys(("ra", "dec", "redshift"), "of the centre"),
    "radius": "of a sphere of the same volume [Mpc/h]",
    "volume": "[(Mpc/h)^3]",
    "depth": "the smoothed map's most extreme value inside",
    "contrast": "how far that is from the map's mean, in the unit of the thresholds",
    "edge": "whether it touches a face of the map, or unsurveyed space",
    "probability": "that the gas in its core is as empty as void_mean, or as dense as boundary",
    "prior_probability": "the same for a core of its shape at a random place",
    **{f"{name}_error": "rms offset of its counterparts [Mpc/h]" for name in (*"xyz", "radius")},
    "depth_error": "the scatter of the samples at the deepest point",
    "mass": "of all the matter inside [solMass/h]",
    "mass_error": "the scatter of the samples [solMass/h]",
}
LIKELY = 0.8
_CORE_SHARE = 1 / 8  # of a structure's voxels: those within half of its radius
_N_PLACES = 1000  # which gives the prior's probability to about 0.01
_FARTHEST_MOVE = 100.0  # h⁻¹ Mpc along the line of sight, since the prior changes with redshift
_OFFSETS = "x_error", "y_error", "z_error", "radius_error"


def find_structures(
    map: Map, layer: str | None = None, *, smoothing: float | None = None, **criteria: Any
) -> Table:
    """Find voids by spherical underdensity, and overdensities by watershed.

    Parameters
    ----------
    map : Map
        If it has samples, each structure gets errors, a ``probability`` that the gas in its core
        really is that empty or that dense, and the ``prior_probability`` that chance alone would
        give. If it has a layer of matter, each gets a mass. Its warnings are issued again.
    layer : str, optional
        The default is the mean.
    smoothing : float, optional
        The sigma of a Gaussian in h⁻¹ Mpc, counting any that the map has had. The default is 2,
        or a voxel, or half of the sightlines' separation, whichever is most.
    **criteria
        Those of :class:`~mfinv.discovery.Criteria`.

    Returns
    -------
    astropy.table.Table
        The voids, largest first, and then the overdensities, strongest first. Its ``meta`` holds
        the thresholds, any ``warnings`` of the map, and ``void_share``: the share of the surveyed
        volume that is in voids.

    Examples
    --------
    >>> grid = mfinv.Grid.of_cells((20, 20, 20), (40, 40, 40))
    >>> delta = np.zeros(grid.shape)
    >>> delta[4:9, 4:9, 10:15] = -0.3  # dense gas absorbs more
    >>> (row,) = mfinv.find_structures(mfinv.io.Map(grid, {"mean": delta}))
    >>> print(row["kind"], round(row["x"]), round(row["z"]))
    overdensity 13 25
    """
    unknown = set(criteria) - {field.name for field in dataclasses.fields(Criteria)}
    if unknown:
        raise InputError(f"there is no option {min(unknown)!r}: see mfinv.discovery.Criteria")
    field, rules = Field.of(map, layer), Criteria(**criteria)
    sign, length = field.sign, field.chosen_smoothing(smoothing)
    repeat_warnings(map)
    volume = field.volume(length, coarsest=length / 2)
    least = rules.min_radius or max(length, float(volume.steps.max()))
    rules = dataclasses.replace(rules, min_radius=least)
    finder = Finder(volume, rules, sign)
    departure, mean = volume.departure(field.values)
    found = finder(finder.density(departure))
    unit, rim = finder.unit_of(departure), volume.rim()

    columns: dict[str, dict[str, Any]] = {}
    for kind, own in found.items():
        extreme = departure.ravel()[own.deepest]
        columns[kind] = {
            "kind": np.full(len(own.radii), kind),
            **_positions(own.centres, map.frame),
            "radius": own.radii,
            "volume": _volumes(own),
            "depth": mean + extreme,
            "contrast": np.abs(extreme) / unit,
            "edge": own.sums(rim) > 0,
        }
    if field.samples is not None:
        for kind, errors in _compare_with_samples(finder, found, field.samples).items():
            columns[kind] |= errors
    matter = Field.of_matter(map)
    if matter is not None:
        for kind, masses in _masses(matter, volume, found).items():
            columns[kind] |= masses

    table = _table(columns["void"], columns["overdensity"])
    n_surveyed = int(volume.surveyed.sum())
    table.meta.update(
        layer=field.name,
        quantity=field.quantity,
        smoothing=length,
        **dataclasses.asdict(rules) | {"unit": unit},
        mean=mean,
        n_samples=0 if field.samples is None else len(field.samples),
        surveyed_volume=float(n_surveyed * volume.voxel),
        void_share=float(found["void"].sums(volume.surveyed).sum() / n_surveyed),
    )
    if map.warnings:
        table.meta["warnings"] = list(map.warnings)
    return table


def _table(voids: dict[str, Any], overdensities: dict[str, Any]) -> Table:
    from astropy.table import Table

    table = Table({name: np.concatenate([voids[name], overdensities[name]]) for name in voids})
    table.add_column(np.arange(1, len(table) + 1), 0, "id")
    for name, column in table.columns.items():
        column.description = _COLUMNS[name]
        column.unit = "deg" if name in ("ra", "dec") else None
    return table


def _positions(points: Floats, frame: SkyFrame | None) -> dict[str, Floats]:
    columns = dict(zip("xyz", points.T, strict=True))
    if frame is None or frame.ra is None:
        return columns
    return columns | dict(zip(("ra", "dec", "redshift"), frame.to_sky(points).T, strict=True))


def _volumes(structures: Structures) -> Floats:
    return 4 / 3 * math.pi * structures.radii**3


def _masses(
    matter: Field, volume: SurveyedVolume, found: dict[str, Structures]
) -> dict[str, dict[str, Floats]]:
    """Masses come from any samples, since a mean log density is not the log of the mean."""
    density = _CRITICAL_DENSITY * _omega_m(matter.map.frame)
    masses: dict[str, list[Floats]] = {kind: [] for kind in found}
    for values in [matter.values] if matter.samples is None else matter.samples:
        excess = np.where(volume.surveyed, matter.as_contrast(volume.thinned(values)), 0)
        for kind, own in found.items():
            masses[kind].append(density * (_volumes(own) + volume.voxel * own.sums(excess)))
    return {
        kind: {"mass": np.mean(rows, axis=0).clip(0)}
        | ({"mass_error": np.std(rows, axis=0, ddof=1)} if len(rows) > 1 else {})
        for kind, rows in masses.items()
    }


def _omega_m(frame: SkyFrame | None) -> float:
    """Ω_m of the flat ΛCDM that expands as fast as the frame's cosmology at its redshift."""
    if frame is None:
        return DEFAULT_OMEGA_M
    stretch = 1 + frame.reference_redshift
    return ((frame.kms_per_mpc * stretch / 100) ** 2 - 1) / (stretch**3 - 1)


def _compare_with_samples(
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
    return {kind: _summary([each[kind] for each in searches]) for kind in found}


def _summary(searches: list[dict[str, Floats]]) -> dict[str, Floats]:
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
