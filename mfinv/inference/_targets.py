"""Where a user asks for the posterior: a grid, some lines or scattered points."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mfinv._checks import LENGTH, finite_floats
from mfinv._memory import require_memory
from mfinv._types import Floats, Ints
from mfinv.errors import InputError
from mfinv.grid import Grid
from mfinv.lines import Lines
from mfinv.operators._tiles import split_into_tiles
from mfinv.survey import group_by_position

if TYPE_CHECKING:
    from mfinv.sky import SkyFrame

Where: TypeAlias = Grid | Lines | ArrayLike

_VALUES_AT_ONCE = 1 << 23
_POINTS_AT_ONCE = 256
_TOLERABLE_WASTE = 16


@dataclass(frozen=True, eq=False)
class Patch:
    """Some lines, and where a field on them goes in the flattened result.

    ``result[into] = field.ravel()[picked]``.
    """

    lines: Lines
    into: Ints | slice
    picked: Ints | slice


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
                where.require_memory(n_maps)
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

    def patches(self) -> Iterator[Patch]:
        """The patches, which together cover the request once."""
        if self._points is not None:
            yield from self._patches_of_points(self._points, np.arange(len(self._points)))
            return
        n_nodes = len(self._z)
        batch = max(1, _VALUES_AT_ONCE // n_nodes)
        for start in range(0, len(self._xy), batch):
            lines = Lines(self._xy[start : start + batch], self._z, self._frame)
            yield Patch(lines, slice(start * n_nodes, (start + batch) * n_nodes), slice(None))

    def _patches_of_points(self, points: Floats, indices: Ints) -> Iterator[Patch]:
        """Cover points by every combination of their xy and z, halving until little is wasted."""
        if not len(points):
            return
        xy, line = group_by_position(points[:, 0], points[:, 1])
        z, node = np.unique(points[:, 2], return_inverse=True)
        affordable = min(_TOLERABLE_WASTE * len(points), _VALUES_AT_ONCE)
        if len(points) <= _POINTS_AT_ONCE or len(xy) * len(z) <= affordable:
            yield Patch(Lines(xy, z, self._frame), indices, line * len(z) + node)
            return
        for half in split_into_tiles(points, (len(points) + 1) // 2):
            yield from self._patches_of_points(points[half], indices[half])
