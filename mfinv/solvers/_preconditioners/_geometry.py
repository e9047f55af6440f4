"""What preconditioners know of a problem, beside its operators."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from mfinv._support import Floats, Ints
from mfinv.kernels import Kernel
from mfinv.parallel import Team

# Lines that cover less of the depth than this are no proof that their neighbours lie elsewhere.
_LEAST_FILL = 0.2
_LINES_ASKED = 1000
# Pixels are even if the widest step between them is less than this times the narrowest.
_EVEN_STEPS = 1.05


@dataclass(frozen=True, eq=False)
class Geometry:
    """Where the pixels and the nodes are, and the stationary field that stands in for C_0.

    Under MPI the arrays are this rank's, and the properties describe the whole survey.

    Attributes
    ----------
    offsets, z
        Line ``l`` has pixels at ``z[offsets[l]:offsets[l + 1]]``.
    nodes
        The lattice's positions along the line of sight.
    xy, positions
        The lines in a plane, and in coordinates where their distances are Euclidean.
    correlation, along, across
        Of the first field: at any two separations, along a line, and across lines if at all.
    along_lines
        Returns the ``lagged`` and ``sigma`` of a :class:`LineFactor`.
    is_uniform
        Whether G is fixed and the field's variance the same everywhere.
    """

    offsets: Ints
    z: Floats
    nodes: Floats
    xy: Floats
    positions: Floats
    correlation: Callable[[Floats, Floats], Floats]
    along: Kernel
    across: Kernel | None
    along_lines: Callable[[], tuple[Floats, Floats]]
    is_uniform: bool
    team: Team

    @functools.cached_property
    def prior_along_lines(self) -> tuple[Floats, Floats]:
        """What ``along_lines`` returns."""
        return self.along_lines()

    @functools.cached_property
    def n_pixels(self) -> float:
        """The number of pixels."""
        return self.team.sum(len(self.z))

    @functools.cached_property
    def pixel_spacing(self) -> float:
        """The mean step from one pixel to the next, or 0 if each line has only one."""
        n_steps = self.team.sum(len(self.z) - len(self.xy))
        return self._total_length / max(n_steps, 1)

    @functools.cached_property
    def has_even_pixels(self) -> bool:
        """Whether all steps between pixels are nearly equal, with no gaps."""
        steps = np.delete(np.diff(self.z), self.offsets[1:-1] - 1)
        widest = self.team.max(steps.max(initial=0))
        narrowest = self.team.min(steps.min(initial=np.inf))
        return widest < _EVEN_STEPS * narrowest

    @functools.cached_property
    def neighbour_correlation(self) -> float:
        """The mean correlation of a line with the nearest one that runs beside it."""
        if self.across is None:
            return 0.0
        some = self.positions[:: max(1, len(self.xy) // _LINES_ASKED)]
        # Of lines that each cover a third of the depth, the third nearest is the first beside it.
        fill = self._total_length / self.team.sum(len(self.xy)) / (np.ptp(self.nodes) or 1)
        order = 1 + round(1 / max(fill, _LEAST_FILL))
        distances, _ = cKDTree(self.positions).query(some, [order])
        correlations = np.abs(self.across(distances.clip(max=1e9)))
        return self.team.sum(correlations.sum()) / self.team.sum(len(some))

    @property
    def _total_length(self) -> float:
        lengths = self.z[self.offsets[1:] - 1] - self.z[self.offsets[:-1]]
        return self.team.sum(lengths.sum())
