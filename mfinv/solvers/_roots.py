"""Square roots of covariances: Cholesky's of a bounded block, and that of a kernel at any size."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from mfinv._support import Floats, Ints, finite_floats
from mfinv.errors import InputError
from mfinv.kernels import Kernel, is_kinked
from mfinv.operators import Operator, split_into_tiles
from mfinv.parallel import in_parallel, serial_blas
from mfinv.solvers._neighbours import nearest_earlier

_MOST_AT_ONCE, _HIGHEST_RANK = 4096, 2048  # of a factor taken in one piece
_FIRST_LEVEL, _TILE = 1024, 128
# Near points screen a rough field from far ones much better than they do a smooth one.
_ROUGH_NEIGHBOURS, _SMOOTH_NEIGHBOURS = 40, 100
_NUGGET = 1e-10  # of the variance: tames the weights of a smooth kernel
_FIRST_JITTER, _JITTER_GROWTH = 1e-13, 100


def cholesky(matrix: Floats, least_jitter: float = 0.0, most_jitter: float = 2e-7) -> Floats:
    """The lower factor, with the diagonal raised by as small a fraction as rounding demands."""
    jitter = least_jitter
    while jitter < most_jitter:
        trial = matrix + np.diag(jitter * matrix.diagonal()) if jitter else matrix
        try:
            return np.linalg.cholesky(trial)
        except np.linalg.LinAlgError:
            jitter = max(_JITTER_GROWTH * jitter, _FIRST_JITTER)
    raise InputError("the covariance is not positive definite: check that the kernels are")


def inverse_of_factor(factor: Floats) -> Floats:
    """The inverse of a lower triangular matrix."""
    inverse = np.zeros_like(factor)
    _invert(factor, inverse)
    return inverse


def low_rank_root(matrix: Floats, negligible: float) -> Floats:
    """``R`` with ``R Rᵀ = matrix``, but for variances below ``negligible``."""
    factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=max(negligible, 1e-14), lower=True)
    root = np.empty((len(matrix), rank))
    root[pivots - 1] = np.tril(factor[:, :rank])
    return root


def _invert(factor: Floats, inverse: Floats) -> None:
    # By halves, because NumPy's products release the GIL and SciPy's LAPACK calls need not.
    if len(factor) <= 128:
        inverse[:] = lapack.dtrtri(factor, lower=True)[0] if len(factor) else 0
        return
    top, bottom = slice(len(factor) // 2), slice(len(factor) // 2, None)
    _invert(factor[top, top], inverse[top, top])
    _invert(factor[bottom, bottom], inverse[bottom, bottom])
    inverse[bottom, top] = -(inverse[bottom, bottom] @ factor[bottom, top]) @ inverse[top, top]


class _Tile(NamedTuple):
    members: Ints
    earlier: Ints
    weights: Floats  # on the earlier points' values
    root: Floats  # of the covariance that those leave unexplained


class KernelRoot(Operator):
    """An ``R`` with ``R Rᵀ = K``, where ``K[i, j] = kernel(|positions[i] − positions[j]|)``.

    Parameters
    ----------
    kernel : Kernel
    positions : array_like, shape (n, d)
        With d ≤ 3. Points that coincide get equal values.

    Notes
    -----
    For a few thousand points ``R`` is the pivoted Cholesky factor: exact, and with far fewer
    columns than rows if the kernel is smooth. More points are drawn from coarse to fine, a tile at
    a time, each conditioned on the nearest points drawn before it. Time and memory are then
    linear in the points, however densely they lie.
    """

    @serial_blas()
    def __init__(self, kernel: Kernel, positions: ArrayLike) -> None:
        given = finite_floats(positions, "positions")
        if given.ndim != 2 or not len(given) or not 1 <= given.shape[1] <= 3:
            raise InputError(f"positions must have shape (n, 1 to 3), not {given.shape}")
        points, copies = np.unique(given, axis=0, return_inverse=True)
        self._copies = copies.ravel()
        self._n_points = len(points)
        self._whole: Floats | None = None
        if len(points) <= _MOST_AT_ONCE:
            root = low_rank_root(kernel(cdist(points, points)), _NUGGET)
            self._whole = root[self._copies] if root.shape[1] <= _HIGHEST_RANK else None
        self._tiles = _conditioned_tiles(kernel, points) if self._whole is None else []
        n_columns = len(points) if self._whole is None else self._whole.shape[1]
        super().__init__((n_columns,), (len(given),), "sqrt")

    def times(self, white: Floats, rows: slice = slice(None)) -> Floats:
        """Some rows of ``R @ white``, for ``white`` of shape ``(..., R.shape[1], n)``."""
        if self._whole is not None:
            return self._whole[rows] @ white
        values = np.empty_like(white, order="C")
        for members, earlier, weights, root in self._tiles:
            known = weights @ values[..., earlier, :]
            values[..., members, :] = known + root @ white[..., members, :]
        return values[..., self._copies[rows], :]

    def forward(self, x: Floats) -> Floats:
        return self.times(x[:, None])

    def backward(self, y: Floats) -> Floats:
        if self._whole is not None:
            return y @ self._whole
        pending = np.bincount(self._copies, y).astype(float)
        x = np.empty(self._n_points)
        for members, earlier, weights, root in reversed(self._tiles):
            x[members] = pending[members] @ root
            pending[earlier] += pending[members] @ weights
        return x


def _conditioned_tiles(kernel: Kernel, points: Floats) -> list[_Tile]:
    """A random few points, then three times as many between them, and so on."""
    order = np.random.default_rng(0).permutation(len(points))
    groups, start = [order[:_FIRST_LEVEL]], _FIRST_LEVEL
    while start < len(points):
        level = order[start : 4 * start]
        groups += [level[tile] for tile in split_into_tiles(points[level], _TILE)]
        start *= 4
    rank = np.empty(len(points))
    for index, members in enumerate(groups):
        rank[members] = index
    in_space = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    n_neighbours = _ROUGH_NEIGHBOURS if is_kinked(kernel) else _SMOOTH_NEIGHBOURS
    neighbours = nearest_earlier(in_space, rank, n_neighbours)

    def condition(index: int, _: int) -> _Tile:
        members = groups[index]
        earlier = np.setdiff1d(neighbours[members], [-1])
        both = points[np.concatenate([earlier, members])]
        n = len(earlier)
        factor = cholesky(kernel(cdist(both, both)) + _NUGGET * np.eye(len(both)))
        weights = factor[n:, :n] @ inverse_of_factor(factor[:n, :n])
        return _Tile(members, earlier, weights, factor[n:, n:].copy())

    return in_parallel(condition, len(groups), np.inf)
