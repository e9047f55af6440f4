"""Where a user asks for the posterior, and how the prior carries a field there."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias
from zlib import crc32

import numpy as np
from numpy.typing import ArrayLike
from pylops import LinearOperator
from scipy.spatial import cKDTree

from mfinv._support import LENGTH, Floats, Ints, finite_floats, recycling, require_memory
from mfinv.errors import InputError
from mfinv.grid import Grid, require_memory_for
from mfinv.inference._problem import Problem
from mfinv.lines import Lines
from mfinv.operators import Operator, split_into_tiles
from mfinv.parallel import Team, serial_blas
from mfinv.survey import group_by_position

if TYPE_CHECKING:
    from mfinv.sky import SkyFrame

Where: TypeAlias = Grid | Lines | ArrayLike

# The values in a patch of a map: 67 MB, enough to repay the search for its sightlines.
_MAP_VALUES_AT_ONCE = 1 << 23
# Sightlines too few to be worth a search for the near ones.
_ALWAYS_NEAR = 512
# Scattered points are covered by every combination of their xy and z. A set is halved while that
# is this many times too large, unless the set is so small that a product costs nothing.
_TOLERABLE_WASTE, _FEWEST_POINTS = 16, 256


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
        batch = max(_MAP_VALUES_AT_ONCE // n_nodes, len(self._xy) // 8 + 1)
        for start in range(0, len(self._xy), batch):
            lines = Lines(self._xy[start : start + batch], self._z, self._frame)
            yield Patch(lines, slice(start * n_nodes, (start + batch) * n_nodes), slice(None))

    def _patches_of_points(self, points: Floats, indices: Ints) -> Iterator[Patch]:
        """Cover points by every combination of their xy and z, halving until little is wasted."""
        if not len(points):
            return
        lines, picked = self._cover(points)
        affordable = min(_TOLERABLE_WASTE * len(points), _MAP_VALUES_AT_ONCE)
        if len(points) <= _FEWEST_POINTS or len(lines.xy) * len(lines.z) <= affordable:
            yield Patch(lines, indices, picked)
            return
        for half in split_into_tiles(points, (len(points) + 1) // 2):
            yield from self._patches_of_points(points[half], indices[half])


class Mapper:
    """Evaluates ``M_0 + C(target, sightlines) dual``."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @serial_blas()
    @recycling()
    def mean(self, dual: Floats, targets: Targets, field: str) -> Floats:
        """The field at the targets, prior mean included."""
        values = targets.evaluate(lambda lines: self._on_lines(dual, lines, field))
        return values.reshape(targets.shape)

    def near(self, target: Lines, field: str) -> Ints:
        """The sightlines that the prior correlates with a field on any of the target's lines."""
        problem = self._problem
        if len(problem.lattice.xy) <= _ALWAYS_NEAR:
            return np.arange(len(problem.lattice.xy))
        if not len(target.xy):
            return np.empty(0, dtype=int)
        low, high = target.positions.min(axis=0), target.positions.max(axis=0)
        positions = problem.lattice.positions
        gap = np.abs(positions - positions.clip(low, high)).max(axis=1)
        reach = problem.prior.reach(problem.accuracy, (field, *problem.fields))
        boxed = np.flatnonzero(gap < reach)
        tree = cKDTree(target.positions, balanced_tree=False, compact_nodes=False)
        distance, _ = tree.query(positions[boxed], distance_upper_bound=reach)
        return np.compress(np.isfinite(distance), boxed)

    def link(self, target: Lines, field: str, source: Lines) -> LinearOperator:
        """The covariance of a field on the target with the unknowns on some sightlines."""
        problem = self._problem
        return problem.prior.cross_covariance(
            target, field, source, problem.fields, problem.accuracy
        )

    def _on_lines(self, dual: Floats, target: Lines, field: str) -> Floats:
        near = self.near(target, field)
        seen = dual if len(near) == dual.shape[1] else dual[:, near]
        return self._carry(seen, self._problem.lattice.select(near), target, field)

    def _carry(self, dual: Floats, source: Lines, target: Lines, field: str) -> Floats:
        if len(source.xy) and len(target.xy):
            values = self.link(target, field, source).matvec(dual.ravel()).reshape(target.shape)
        else:
            values = np.zeros(target.shape)
        mean = self._problem.prior.mean_on(target, field)
        if mean.any():
            values += mean
        return np.asarray(values)


class CrossCovariance(Operator):
    """``C(targets, sightlines)``, set up once for many products.

    Under MPI, each rank has the fields on its own sightlines, and at all the targets.
    """

    def __init__(self, problem: Problem, targets: Targets, field: str) -> None:
        super().__init__(problem.shape, (targets.size,), "C")
        self._team = problem.team
        self._links = []
        mapper = Mapper(problem)
        for patch in targets.patches():
            near = mapper.near(patch.lines, field)
            if len(near):
                link = mapper.link(patch.lines, field, problem.lattice.select(near))
                self._links.append((patch, near, link))

    def forward(self, x: Floats) -> Floats:
        y = np.zeros(self.dimsd)
        for patch, near, cross in self._links:
            y[patch.into] = cross.matvec(x[:, near].ravel())[patch.picked]
        return self._team.total(y)

    def backward(self, y: Floats) -> Floats:
        x = np.zeros(self.dims)
        for patch, near, cross in self._links:
            x[:, near] += cross.rmatvec(patch.placed(y)).reshape(len(x), len(near), -1)
        return x
