"""Covariance across sightlines, tile by tile."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from mfinv._support import (
    Floats,
    Ints,
    count,
    finite_floats,
    non_negative,
    recycled_array,
    total_memory,
)
from mfinv.errors import InputError
from mfinv.kernels import Kernel, reach
from mfinv.operators._base import Operator
from mfinv.operators._mesh import Mesh, mesh_for
from mfinv.operators._tiles import split_into_tiles
from mfinv.parallel import elementwise, in_parallel

_TILE = 64  # targets a tile: enough rows for BLAS to run near its peak
_BLOCK = 256  # sources a block: their lines are gathered, and should stay in cache
_MEMORY_SHARE = 0.25


class AcrossCovariance(Operator):
    """Correlate parallel lines with one another, node by node.

    Parameters
    ----------
    kernel : Kernel
    positions : array_like, shape (n_lines, d)
        Where the input's lines are: on a plane (d = 2) or on a sphere (d = 3).
    n_nodes : int
    target : array_like, shape (n_targets, d), optional
        Where the output's lines are, if elsewhere.
    floor : float
        Correlations below this are dropped, which makes time and memory linear in the lines.
    error : float
        If correlations may be this far off, lines that crowd within a smooth kernel's length, as
        scattered points do, are interpolated from a coarser mesh.
    keep : bool
        Keep the kernel's values between products, if they fit in memory.
    is_single : bool
        Multiply in single precision, which is twice as fast and good to about 1e-7.

    Notes
    -----
    ``y[l, i] = Σ_m kernel(|target[l] − positions[m]|) x[m, i]``. Targets are sorted into compact
    tiles, and each tile multiplies, with BLAS, only the lines within the kernel's reach. The
    kernel is lowered by ``floor`` rather than cut, so it reaches zero without a step: a step
    would make the matrix indefinite far sooner.
    """

    def __init__(
        self,
        kernel: Kernel,
        positions: ArrayLike,
        n_nodes: int,
        target: ArrayLike | None = None,
        floor: float = 1e-16,
        keep: bool = True,
        error: float = 0.0,
        is_single: bool = False,
    ) -> None:
        source = finite_floats(positions, "positions")
        targets = source if target is None else finite_floats(target, "target")
        if source.ndim != 2 or targets.shape[1:] != source.shape[1:]:
            raise InputError(
                f"positions must have shape (n_lines, d) and target the same d, "
                f"not {source.shape} and {targets.shape}"
            )
        n_nodes = count(n_nodes, "n_nodes")
        super().__init__((len(source), n_nodes), (len(targets), n_nodes), "K_across")
        self._source_mesh = mesh_for(kernel, source, non_negative(error, "error"))
        self._target_mesh = self._source_mesh if target is None else None
        if self._source_mesh is not None:
            source = self._source_mesh.points
            targets = source if target is None else targets
        floor, precision = non_negative(floor, "floor"), np.float32 if is_single else np.float64
        self._matrix = _TiledMatrix(kernel, targets, source, floor, keep, precision)

    def forward(self, x: Floats) -> Floats:
        return _between(self._source_mesh, self._matrix, self._target_mesh, x)

    def backward(self, y: Floats) -> Floats:
        return _between(self._target_mesh, self._matrix.transposed, self._source_mesh, y)


def _between(before: Mesh | None, matrix: "_TiledMatrix", after: Mesh | None, x: Floats) -> Floats:
    y = matrix.times(x if before is None else before.from_lines(x))
    return y if after is None else after.to_lines(y)


class _Block(NamedTuple):
    sources: Ints | slice
    values: Floats


class _TiledMatrix:
    def __init__(
        self,
        kernel: Kernel,
        target: Floats,
        source: Floats,
        floor: float,
        keep: bool,
        precision: Any,
    ) -> None:
        self._kernel, self._target, self._source = kernel, target, source
        self._floor, self._keep, self._precision = floor, keep, precision
        self._reach = reach(kernel, floor)
        self._tiles = split_into_tiles(target, _TILE)
        self._tree = cKDTree(source) if len(source) > _BLOCK else None
        self._kept: dict[int, list[_Block]] = {}
        self._bytes_left = _MEMORY_SHARE * total_memory() if keep else 0

    @functools.cached_property
    def transposed(self) -> "_TiledMatrix":
        if self._target is self._source:
            return self
        return _TiledMatrix(
            self._kernel, self._source, self._target, self._floor, self._keep, self._precision
        )

    def times(self, x: Floats) -> Floats:
        if x.dtype != self._precision:
            x = elementwise(np.asarray, x, dtype=self._precision)
        y = recycled_array((len(self._target), x.shape[1]))

        def multiply(first_tile: int, last_tile: int) -> None:
            for tile in range(first_tile, last_tile):
                total = None
                for sources, values in self._blocks(tile):
                    part = values @ x[sources]
                    total = part if total is None else np.add(total, part, out=total)
                y[self._tiles[tile]] = 0 if total is None else total

        in_parallel(multiply, len(self._tiles), min(len(x), _BLOCK) * x.shape[1] / 2)
        return y

    def _blocks(self, tile: int) -> Iterable[_Block]:
        if tile not in self._kept:
            blocks = self._make_blocks(self._target[self._tiles[tile]])
            if self._bytes_left <= 0:
                return blocks
            self._kept[tile] = list(blocks)
            self._bytes_left -= sum(block.values.nbytes for block in self._kept[tile])
        return self._kept[tile]

    def _make_blocks(self, targets: Floats) -> Iterator[_Block]:
        if self._tree is None:
            yield _Block(slice(None), self._lowered(cdist(targets, self._source)))
            return
        centre = (targets.min(axis=0) + targets.max(axis=0)) / 2
        radius = np.linalg.norm(targets - centre, axis=1).max() + self._reach
        near = np.array(self._tree.query_ball_point(centre, radius, return_sorted=True), dtype=int)
        distances = cdist(targets, self._source[near])
        reached = np.flatnonzero(distances.min(axis=0) < self._reach)
        if len(reached):
            for part in np.array_split(reached, -(-len(reached) // _BLOCK)):
                yield _Block(near[part], self._lowered(distances.take(part, axis=1)))

    def _lowered(self, distances: Floats) -> Floats:
        # Clipping spares exp its slow path, for results that underflow.
        values = self._kernel(np.minimum(distances, self._reach))
        lowered = (values - np.clip(values, -self._floor, self._floor)) / (1 - self._floor)
        return np.asarray(lowered, self._precision)
