"""A survey in parts, as MPI ranks hold it: cutting, joining, and what is known of the whole.

Unlike a whole survey, a part may be empty.
"""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfinv._support import Bools, Floats, Ints, elements_of, offsets_of
from mfinv.errors import InputError
from mfinv.parallel import ALONE, Team
from mfinv.survey._statistics import mean_separation
from mfinv.survey._survey import SIGHTLINE_EXTRAS, Survey, sightline_arrays

_SAMPLE_PIXELS = 500_000
_SAMPLE_SIGHTLINES = 50


def take(survey: Survey, lines: Ints) -> Survey:
    """These sightlines, in this order."""
    pixels: Ints | Bools
    if (np.diff(lines) > 0).all():  # a mask is far cheaper than indices
        pixels = np.repeat(np.isin(np.arange(survey.n_sightlines), lines), np.diff(survey.offsets))
    else:
        pixels = elements_of(survey.offsets, lines)
    return dataclasses.replace(
        survey,
        offsets=offsets_of(np.diff(survey.offsets)[lines]),
        z=survey.z[pixels],
        values=survey.values[pixels],
        sigma=survey.sigma[pixels],
        _given=None,
        **sightline_arrays(survey, lines),
    )


def emptied(survey: Survey) -> Survey:
    """No sightlines, but the same quantity, frame and notes."""
    return take(survey, np.empty(0, dtype=int))


def kept(survey: Survey, keep: Bools) -> Survey:
    """``survey.where(keep)``, even if that leaves nothing."""
    if keep.all():
        return survey
    return survey.where(keep) if keep.any() else emptied(survey)


def joined(parts: Sequence[Survey]) -> Survey:
    """The parts' sightlines, one part after another."""
    arrays = end_to_end(parts, ("xy", "z", "values", "sigma"))
    arrays |= joined_extras(parts, [len(part.xy) for part in parts])
    return dataclasses.replace(parts[0], **arrays)


def joined_extras(parts: Sequence[Any], n_rows: Sequence[int]) -> dict[str, Any]:
    """Each optional array over sightlines that any part has, with the parts end to end.

    The other parts are given an exact continuum, and NaN for what else they lack.
    """
    bounds = offsets_of(n_rows)
    arrays: dict[str, Any] = {}
    for name in SIGHTLINE_EXTRAS:
        each = [getattr(part, name, None) for part in parts]
        given = [(bounds[i], rows) for i, rows in enumerate(each) if rows is not None]
        if given and name == "continuum_sigma":
            n_terms = max(rows.shape[1] for _, rows in given)
            arrays[name] = np.zeros((bounds[-1], n_terms))
            for start, rows in given:
                arrays[name][start : start + len(rows), : rows.shape[1]] = rows
        elif given:
            arrays[name] = np.full(bounds[-1], np.nan)
            for start, rows in given:
                arrays[name][start : start + len(rows)] = rows
    return arrays


def end_to_end(parts: Sequence[Any], names: Sequence[str]) -> dict[str, Any]:
    """The named arrays of ragged parts concatenated, and the offsets that go with them."""
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return arrays | {"offsets": offsets_of(np.concatenate([np.diff(p.offsets) for p in parts]))}


def hash_of_position(positions: Floats) -> Floats:
    """For each position a number in [0, 1) that looks random, and is the same on every rank."""
    # Adding zero turns −0.0 into 0.0. The loop stirs the bits of both numbers together.
    x, y = np.ascontiguousarray((positions + 0.0).T, dtype=np.float64).view(np.uint64)
    for _ in range(2):
        x = (x ^ (x >> np.uint64(29)) ^ y) * np.uint64(0x9E3779B97F4A7C15)
        y = y >> np.uint64(31)
    return np.asarray((x >> np.uint64(11)) / 2.0**53)


def digest(survey: Survey) -> str:
    """A fingerprint of the data."""
    hasher = hashlib.sha256()
    for array in (survey.xy, survey.offsets, survey.z, survey.values, survey.sigma):
        hasher.update(np.ascontiguousarray(array).reshape(-1).data)
    return hasher.hexdigest()


@dataclass(frozen=True, eq=False)
class Overview:
    """A summary that is the same on any number of MPI ranks, so that defaults are the same too.

    Attributes
    ----------
    sample : Survey
        Whole sightlines, chosen at random. Of a small survey it holds them all.
    ends : ndarray, shape (n_sightlines, 4)
        The ``x``, ``y``, first ``z`` and last ``z`` of every sightline.
    """

    sample: Survey
    ends: Floats
    n_pixels: int
    least_sigma: float

    @classmethod
    def of(cls, part: Survey, team: Team = ALONE) -> "Overview":
        """From each rank's part."""
        ends = np.concatenate(team.gather(ends_of(part)))
        n_pixels = round(team.sum(part.n_pixels))
        if not n_pixels:
            raise InputError("no usable pixel is left")
        share = max(_SAMPLE_PIXELS / n_pixels, _SAMPLE_SIGHTLINES / len(ends))
        chosen = take(part, np.flatnonzero(hash_of_position(part.xy) < share))
        sample = joined(team.gather(chosen))
        sample = take(sample, in_order(sample.xy))
        ends = ends[in_order(ends[:, :2])]
        return cls(sample, ends, n_pixels, team.min(part.sigma.min(initial=np.inf)))

    @property
    def xy(self) -> Floats:
        """Every sightline's position."""
        return self.ends[:, :2]

    @property
    def corner(self) -> Floats:
        """The least x, y and z."""
        return np.asarray(self.ends[:, :3].min(axis=0))

    @property
    def extent(self) -> Floats:
        """The ranges of x, y and z."""
        return np.asarray(self.ends[:, [0, 1, 3]].max(axis=0) - self.corner)

    @property
    def separation(self) -> float:
        """The mean distance between the sightlines that pass a typical depth."""
        area = mean_separation(self.xy) ** 2
        span = float(np.mean(self.ends[:, 3] - self.ends[:, 2]))
        depth = max(float(np.ptp(np.quantile(self.sample.z, (0.05, 0.95)))) / 0.9, span)
        separation = math.sqrt(area)
        for _ in range(10):  # a short sightline, or a lone pixel, counts for one separation more
            separation = math.sqrt(area * (depth + separation) / (span + separation or 1))
        return separation


def ends_of(survey: Survey) -> Floats:
    """The ``x``, ``y``, first ``z`` and last ``z`` of each sightline."""
    first, last = survey.z[survey.offsets[:-1]], survey.z[survey.offsets[1:] - 1]
    return np.column_stack([survey.xy, first, last])


def in_order(xy: Floats) -> Ints:
    """The order in which reading on one process gives sightlines."""
    return np.lexsort((xy[:, 1], xy[:, 0]))


class Census:
    """Numbers every rank's sightlines and pixels in the order in which one process reads them.

    Whatever goes by these numbers, such as random noise, does not depend on how ranks share the
    survey. One process keeps the order that it was given.

    Attributes
    ----------
    xy : ndarray
        Every sightline's position.
    n_sightlines, n_pixels : int
        Those of the whole survey.
    numbers : list of ndarray
        For each rank, the numbers of its sightlines.
    own_lines : ndarray or slice
        Picks this rank's out of an array over all sightlines, as ``own_pixels`` does for pixels.
    """

    def __init__(self, part: Survey, team: Team = ALONE) -> None:
        places, lengths = zip(*team.gather((part.xy, np.diff(part.offsets))), strict=True)
        xy = np.concatenate(places)
        self.team = team
        self._order = in_order(xy) if team.size > 1 else np.arange(len(xy))
        self._offsets = offsets_of(self.in_order(lengths))
        self.xy = xy[self._order]
        self.n_sightlines = len(xy)
        self.n_pixels = int(self._offsets[-1])
        rank_offsets = offsets_of([len(own) for own in places])
        self.numbers = np.split(np.argsort(self._order), rank_offsets[1:-1])
        self.own_lines = self.numbers[team.rank] if team.size > 1 else slice(None)

    @functools.cached_property
    def own_pixels(self) -> Ints | slice:
        """Picks this rank's out of an array over all pixels."""
        lines = self.own_lines
        return lines if isinstance(lines, slice) else elements_of(self._offsets, lines)

    def in_order(self, parts: Sequence[Floats]) -> Floats:
        """One array with a row for every sightline, from each rank's rows."""
        return np.concatenate(parts)[self._order]

    def all_lines(self, own: Floats) -> Floats:
        """The same on every rank, each of which brings its own rows."""
        return self.in_order(self.team.gather(own))

    def all_pixels(self, own: Floats) -> Floats:
        """Likewise for values whose last axis is over pixels."""
        every = np.empty((*own.shape[:-1], self.n_pixels))
        for pixels, values in self.team.gather((self.own_pixels, own)):
            every[..., pixels] = values
        return every

    def some_pixels(self, own: Floats, n_wanted: int) -> Floats:
        """The values at about so many pixels, evenly spread over the survey."""
        is_chosen = np.zeros(self.n_pixels, dtype=bool)
        is_chosen[:: max(1, self.n_pixels // n_wanted)] = True
        return np.concatenate(self.team.gather(own[is_chosen[self.own_pixels]]))

    def white_pixels(self, n_draws: int, rng: np.random.Generator) -> Floats:
        """Draws of unit white noise in this rank's pixels. All ranks need equal generators."""
        draws = [rng.standard_normal(self.n_pixels)[self.own_pixels] for _ in range(n_draws)]
        return np.array(draws)

    def white_lines(self, width: int, rng: np.random.Generator) -> Floats:
        """One such draw of ``width`` numbers for each of this rank's sightlines."""
        return rng.standard_normal((self.n_sightlines, width))[self.own_lines]
