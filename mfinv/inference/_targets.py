"""Where a user asks for the posterior: a grid, some lines or scattered points."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias
from zlib import crc32

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import LENGTH, Floats, Ints, finite_floats, require_memory
from mfinv.errors import InputError
from mfinv.grid import Grid, require_memory_for
from mfinv.inference import _thresholds as thresholds
from mfinv.lines import Lines
from mfinv.operators import split_into_tiles
from mfinv.parallel import Team
from mfinv.survey import group_by_position

if TYPE_CHECKING:
    from mfinv.sky import SkyFrame

Where: TypeAlias = Grid | Lines | ArrayLike


@dataclass(frozen=True, eq=False)
class Patch:
    """Some lines, and where a field on them goes in the flattened result.

    ``result[into] = field.ravel()[picked]``.
    """

    lines: Lines
    into: Ints | slice
    picked: Ints | slice

    def placed(self, values: Floats) -> Floats:
        """The transpose of that: this patch's share of ``values``, laid on its flattened lines."""
        if isinstance(self.picked, slice):
            return values[self.into]
        size = len(self.lines.xy) * len(self.lines.z)
        return np.asarray(np.bincount(self.picked, values[self.into], size), dtype=float)


class Targets:
    """Any request, cut into patches of lines small enough to work on.

    Attributes
    ----------
    shape : tuple
        That of the result.
    """

    def __init__(self, where: Any, frame: SkyFrame | None, n_maps: int = 1) -> None:
        self._frame = frame
        self._points: Floats | None = None
        self.shape: tuple[int, ...]
        if isinstance(where, Grid | Lines):
            if isinstance(where, Grid):
                require_memory_for(where, n_maps)
            self.shape, self._xy, self._z = where.shape, where.xy, where.z
        else:
            points = finite_floats(where, "the points", LENGTH)
            if points.shape[-1:] != (3,):
                raise InputError(
                    f"expected a Grid or an array of points of shape (n, 3), not {points.shape}"
                )
            self.shape, self._points = points.shape[:-1], points.reshape(-1, 3)
        self.size = int(np.prod(self.shape))
        require_memory(8.0 * n_maps * self.size, "the result", "ask for fewer points at a time")

    @property
    def is_scattered(self) -> bool:
        """Whether the request is for points, rather than every node of some lines."""
        return self._points is not None

    @property
    def lines(self) -> Lines:
        """Every xy in the request, with every z."""
        return self._layout[0]

    @property
    def points(self) -> Floats:
        """The position of each element of the flattened result, ``(size, 3)``."""
        if self._points is not None:
            return self._points
        xy, z = np.repeat(self._xy, len(self._z), axis=0), np.tile(self._z, len(self._xy))
        return np.column_stack([xy, z])

    def require_same(self, team: Team, *more: object) -> None:
        """Refuse a request unless every rank made it, with the same further arguments."""
        if team.size > 1:
            arrays = (self._xy, self._z) if self._points is None else (self._points,)
            request = (*(crc32(np.ascontiguousarray(array).data) for array in arrays), *more)
            if len(set(team.gather(request))) > 1:
                raise InputError("under MPI, every rank must ask for the same at the same points")

    def locate(self, indices: Ints) -> tuple[Ints, Ints]:
        """Where on :attr:`lines` some elements of the flattened result lie: line and node."""
        lines, position = self._layout
        return np.divmod(indices if position is None else position[indices], len(lines.z))

    def subset(self, indices: Ints) -> Targets:
        """Some elements of the flattened result, as points."""
        line, node = self.locate(indices)
        return Targets(np.column_stack([self.lines.xy[line], self.lines.z[node]]), self._frame)

    def evaluate(self, on_lines: Callable[[Lines], Floats]) -> Floats:
        """The flattened result, from a function whose value broadcasts to the lines it is given."""
        result = None
        for patch in self.patches():
            values = on_lines(patch.lines)
            if values.shape != patch.lines.shape:
                values = np.broadcast_to(values, patch.lines.shape).copy()
            if isinstance(patch.into, slice) and values.size == self.size:
                return values.ravel()
            result = np.empty(self.size) if result is None else result
            result[patch.into] = values.ravel()[patch.picked]
        return np.empty(0) if result is None else result

    @functools.cached_property
    def _layout(self) -> tuple[Lines, Ints | None]:
        if self._points is None:
            return Lines(self._xy, self._z, self._frame), None
        return self._cover(self._points)

    def _cover(self, points: Floats) -> tuple[Lines, Ints]:
        xy, line = group_by_position(points[:, 0], points[:, 1])
        z, node = np.unique(points[:, 2], return_inverse=True)
        return Lines(xy, z, self._frame), line * len(z) + node

    def patches(self) -> Iterator[Patch]:
        """The patches, which together cover the request once."""
        if self._points is not None:
            yield from self._patches_of_points(self._points, np.arange(len(self._points)))
            return
        n_nodes = len(self._z)
        # Each patch may read every sightline, so their number must not grow with the survey.
        batch = max(thresholds.MAP_VALUES_AT_ONCE // n_nodes, len(self._xy) // 8 + 1)
        for start in range(0, len(self._xy), batch):
            lines = Lines(self._xy[start : start + batch], self._z, self._frame)
            yield Patch(lines, slice(start * n_nodes, (start + batch) * n_nodes), slice(None))

    def _patches_of_points(self, points: Floats, indices: Ints) -> Iterator[Patch]:
        """Cover points by every combination of their xy and z, halving until little is wasted."""
        if not len(points):
            return
        lines, picked = self._cover(points)
        affordable = min(thresholds.TOLERABLE_WASTE * len(points), thresholds.MAP_VALUES_AT_ONCE)
        if len(points) <= thresholds.FEWEST_POINTS or len(lines.xy) * len(lines.z) <= affordable:
            yield Patch(lines, indices, picked)
            return
        for half in split_into_tiles(points, (len(points) + 1) // 2):
            yield from self._patches_of_points(points[half], indices[half])
