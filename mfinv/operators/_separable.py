"""The separable covariance of equation (27), and its factor across the line of sight."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pylops import LinearOperator
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from mfinv._support import (
    Floats,
    Ints,
    cache_room,
    charge_cache,
    count,
    finite_floats,
    non_negative,
    recycled_array,
)
from mfinv.errors import InputError
from mfinv.kernels import Kernel, reach
from mfinv.operators._base import Operator
from mfinv.operators._interpolation import STENCIL, interpolation_from_mesh, resolving_step
from mfinv.parallel import elementwise, in_parallel

_TILE = 64  # targets a tile: enough rows for BLAS to run near its peak
_BLOCK = 256  # sources a block: their lines are gathered, and should stay in cache

_FEW_LINES = 1000
_COLUMNS_AT_ONCE = 32


class SeparableCovariance(Operator):
    """``C_0 = σ (K_across ⊗ K_along) σ``, equation (27).

    Parameters
    ----------
    across, along : LinearOperator
        The two factors, each acting on arrays ``(n_lines, n_nodes)``. Their shapes decide which
        acts first. ``across=None`` leaves the lines independent.
    sigma : array_like
        The standard deviation, which broadcasts to the input.
    target_sigma : array_like, optional
        The same for the output, if that lies elsewhere.

    Notes
    -----
    ``y[l, i] = σ[l, i] Σ_m Σ_j K_across[l, m] K_along[i, j] σ[m, j] x[m, j]``. The sums are done
    one after the other, so a product costs no more than those of its two factors.

    Examples
    --------
    >>> from mfinv.operators import AcrossCovariance, AlongCovariance, SeparableCovariance
    >>> kernel = mfinv.Gaussian(1.0)
    >>> across = AcrossCovariance(kernel, [[0, 0], [1, 0]], n_nodes=2)
    >>> C = SeparableCovariance(across, AlongCovariance(kernel, (2, 2), step=1.0), sigma=2.0)
    >>> C.todense()[0].round(2).tolist()
    [4.0, 2.43, 2.43, 1.47]
    """

    def __init__(
        self,
        across: LinearOperator | None,
        along: LinearOperator,
        sigma: ArrayLike = 1.0,
        target_sigma: ArrayLike | None = None,
    ) -> None:
        if across is None:
            self._factors = [along]
        elif across.dimsd == along.dims:
            self._factors = [across, along]
        elif along.dimsd == across.dims:
            self._factors = [along, across]
        else:
            raise InputError(
                f"across maps {across.dims} to {across.dimsd} and along maps {along.dims} to "
                f"{along.dimsd}: neither can follow the other"
            )
        super().__init__(self._factors[0].dims, self._factors[-1].dimsd, "C_0")
        before = _fitted(sigma, self.dims)
        after = _fitted(sigma if target_sigma is None else target_sigma, self.dimsd)
        # A constant moves to the input's side, which saves a pass over a large map.
        self._before = before * after if after.ndim == 0 else before
        self._is_unit = self._before.ndim == 0 and self._before == 1
        self._after = None if after.ndim == 0 else after

    def forward(self, x: Floats) -> Floats:
        if not self._is_unit:
            x = np.multiply(x, self._before, out=recycled_array(x.shape))
        y = x.ravel()
        for factor in self._factors:
            y = factor.matvec(y)
        return y if self._after is None else y.reshape(self.dimsd) * self._after

    def backward(self, y: Floats) -> Floats:
        x: Floats = (y if self._after is None else y * self._after).ravel()
        for factor in reversed(self._factors):
            x = factor.rmatvec(x)
        return x.reshape(self.dims) * self._before


def _fitted(sigma: ArrayLike, dims: tuple[int, ...]) -> Floats:
    array = finite_floats(sigma, "sigma")
    try:
        np.broadcast_to(array, dims)
    except ValueError:
        raise InputError(f"sigma has shape {array.shape}, which does not fit {dims}") from None
    return array


class AcrossCovariance(Operator):
    """Correlate parallel lines with one another, node by node.

    Parameters
    ----------
    kernel : Kernel
        The correlation as a function of distance.
    positions : array_like, shape (n_lines, d)
        Where the input's lines are: on a plane (d = 2) or on a sphere (d = 3).
    n_nodes : int
        On each line.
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

    Examples
    --------
    >>> K = mfinv.operators.AcrossCovariance(mfinv.Gaussian(5.0), [[0, 0], [3, 4]], n_nodes=1)
    >>> K.todense().round(3).tolist()
    [[1.0, 0.607], [0.607, 1.0]]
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
        self._source_mesh = _mesh_for(kernel, source, non_negative(error, "error"))
        self._target_mesh = self._source_mesh if target is None else None
        if self._source_mesh is not None:
            source = self._source_mesh.points
            targets = source if target is None else targets
        floor = non_negative(floor, "floor")
        precision = np.float32 if is_single else np.float64
        self._matrix = _TiledMatrix(kernel, targets, source, floor, keep, precision)

    def forward(self, x: Floats) -> Floats:
        return _between(self._source_mesh, self._matrix, self._target_mesh, x)

    def backward(self, y: Floats) -> Floats:
        return _between(self._target_mesh, self._transpose_matrix, self._source_mesh, y)

    @functools.cached_property
    def _transpose_matrix(self) -> "_TiledMatrix":
        return self._matrix.transposed()


def _between(
    before: "_CrowdMesh | None", matrix: "_TiledMatrix", after: "_CrowdMesh | None", x: Floats
) -> Floats:
    y = matrix.times(x if before is None else _times(before.weights.T, x))
    return y if after is None else _times(after.weights, y)


class _Piece(NamedTuple):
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
        self._kept: dict[int, list[_Piece]] = {}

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

    def _blocks(self, tile: int) -> Iterable[_Piece]:
        if tile not in self._kept:
            blocks = self._make_blocks(self._target[self._tiles[tile]])
            if not self._keep or cache_room() <= 0:
                return blocks
            self._kept[tile] = list(blocks)
            charge_cache(self, sum(block.values.nbytes for block in self._kept[tile]))
        return self._kept[tile]

    def _make_blocks(self, targets: Floats) -> Iterator[_Piece]:
        if self._tree is None:
            yield _Piece(slice(None), self._lowered(cdist(targets, self._source)))
            return
        centre = (targets.min(axis=0) + targets.max(axis=0)) / 2
        radius = np.linalg.norm(targets - centre, axis=1).max() + self._reach
        near = np.array(self._tree.query_ball_point(centre, radius, return_sorted=True), dtype=int)
        distances = cdist(targets, self._source[near])
        reached = np.flatnonzero(distances.min(axis=0) < self._reach)
        if len(reached):
            for part in np.array_split(reached, -(-len(reached) // _BLOCK)):
                yield _Piece(near[part], self._lowered(distances.take(part, axis=1)))

    def _lowered(self, distances: Floats) -> Floats:
        # Clipping spares exp its slow path, for results that underflow.
        values = self._kernel(np.minimum(distances, self._reach))
        lowered = (values - np.clip(values, -self._floor, self._floor)) / (1 - self._floor)
        return np.asarray(lowered, self._precision)


@dataclass(frozen=True, eq=False)
class _CrowdMesh:
    """Points from which a smooth field on many more lines is interpolated."""

    points: Floats
    weights: Any  # sparse, (n_lines, n_points)


def _mesh_for(kernel: Kernel, positions: Floats, error: float) -> _CrowdMesh | None:
    """A mesh that misses the kernel by at most ``error``, if it has far fewer points than lines."""
    n_lines = len(positions)
    if not error or n_lines <= _FEW_LINES or positions.shape[1] != 2:
        return None
    step = resolving_step(kernel, error)
    if len(np.unique(np.floor(positions / step) @ [1, 1j])) > n_lines / 2:
        return None  # the occupied cells alone are too many, and are far quicker to count
    points, weights = interpolation_from_mesh(positions, step, STENCIL)
    return _CrowdMesh(points, weights) if len(points) <= n_lines / 2 else None


def _times(matrix: Any, x: Floats) -> Floats:
    y = np.empty((matrix.shape[0], x.shape[1]))

    def multiply(first: int, last: int) -> None:
        columns = slice(first * _COLUMNS_AT_ONCE, last * _COLUMNS_AT_ONCE)
        y[:, columns] = matrix @ np.ascontiguousarray(x[:, columns])

    in_parallel(multiply, -(-x.shape[1] // _COLUMNS_AT_ONCE), np.inf)
    return y


def split_into_tiles(points: Floats, size: int) -> list[Ints]:
    """Indices of near-equal groups of at most ``size`` neighbouring points."""

    def split(indices: Ints, n_tiles: int) -> list[Ints]:
        if n_tiles <= 1:
            return [np.sort(indices)] if len(indices) else []
        members = points[indices]
        longest_side = np.ptp(members, axis=0).argmax()
        n_lower = n_tiles // 2
        cut = len(indices) * n_lower // n_tiles
        order = indices[np.argpartition(members[:, longest_side], cut)]
        return split(order[:cut], n_lower) + split(order[cut:], n_tiles - n_lower)

    return split(np.arange(len(points)), -(-len(points) // size))
