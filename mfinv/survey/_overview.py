"""What a map needs to know of a whole survey, when no process holds all of it."""

from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats, Ints
from mfinv.errors import InputError
from mfinv.parallel import ALONE, Team
from mfinv.survey._parts import hash_of_position, joined, take
from mfinv.survey._survey import Survey

_SAMPLE_PIXELS = 500_000
_SAMPLE_SIGHTLINES = 50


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
        if not (n_pixels := round(team.sum(part.n_pixels))):
            raise InputError("no usable pixel is left")
        share = max(_SAMPLE_PIXELS / n_pixels, _SAMPLE_SIGHTLINES / len(ends))
        sample = joined(team.gather(take(part, np.flatnonzero(hash_of_position(part.xy) < share))))
        sample, ends = take(sample, in_order(sample.xy)), ends[in_order(ends[:, :2])]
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


def ends_of(survey: Survey) -> Floats:
    """The ``x``, ``y``, first ``z`` and last ``z`` of each sightline."""
    first, last = survey.z[survey.offsets[:-1]], survey.z[survey.offsets[1:] - 1]
    return np.column_stack([survey.xy, first, last])


def in_order(xy: Floats) -> Ints:
    """The order in which reading on one process gives sightlines."""
    return np.lexsort((xy[:, 1], xy[:, 0]))
