"""One numbering of the sightlines that all ranks hold between them."""

import functools
from collections.abc import Sequence

import numpy as np

from mfinv._support import Floats, Ints, elements_of, offsets_of
from mfinv.parallel import ALONE, Team
from mfinv.survey._overview import in_order
from mfinv.survey._survey import Survey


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
        self.team, self._order = team, in_order(xy) if team.size > 1 else np.arange(len(xy))
        self.xy, self._offsets = xy[self._order], offsets_of(self.in_order(lengths))
        self.n_sightlines, self.n_pixels = len(xy), int(self._offsets[-1])
        self.numbers = np.split(np.argsort(self._order), offsets_of(list(map(len, places)))[1:-1])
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
