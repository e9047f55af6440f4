"""The factorised sparse inverse (Vecchia) preconditioner."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from mfinv._support import Bools, Floats, Ints, compiled, plain, recycled_array
from mfinv.errors import InputError
from mfinv.operators import SymmetricOperator
from mfinv.parallel import get_threads, in_parallel

_BATCH_ENTRIES = 1 << 15  # pixels are factorised side by side, as many as keep this many entries
_JITTER = 1e-10
_MOST_BUFFERS = 8
_ROWS_AT_ONCE = 1 << 16


class SparseInverse(SymmetricOperator):
    """Approximate ``S⁻¹`` by predicting each pixel from a few neighbours.

    Parameters
    ----------
    points : ndarray, shape (n_pixels, d + 1)
        The position across the line of sight in ``d`` ≤ 3 coordinates, then along it.
    correlation : callable
        ``correlation(across, along)`` for two arrays of separations.
    signal, noise : ndarray, shape (n_pixels,)
        ``S[i, j] = signal[i] signal[j] correlation + noise[i] δ_ij``: a signed standard deviation
        and a variance.
    neighbours : ndarray, shape (n_rows, n_neighbours)
        From :func:`nearest_earlier`. Pixels past ``n_rows`` serve only as neighbours.
    order : ndarray, shape (n_pixels,), optional
        If given, ``points`` and ``neighbours`` describe the pixels in this order. One that keeps
        neighbours near in memory makes a product several times faster.

    Notes
    -----
    Row ``i`` of ``U`` is pixel ``i`` less its best prediction from its neighbours, over the error
    of that prediction, so ``U S Uᵀ ≈ I`` and the operator is ``Uᵀ U``. Neighbours come earlier in
    some order, so ``U`` is triangular and the operator positive definite. The number of CG
    iterations then hardly depends on the number of pixels or on their signal-to-noise ratio.
    """

    def __init__(
        self,
        points: Floats,
        correlation: Callable[[Floats, Floats], Floats],
        signal: Floats,
        noise: Floats,
        neighbours: Ints,
        order: Ints | None = None,
    ) -> None:
        n = len(points)
        if signal.shape != (n,) or noise.shape != (n,) or not 2 <= points.shape[1] <= 4:
            raise InputError("points must have shape (n, 2 to 4), and signal and noise (n,)")
        if len(neighbours) > n or neighbours.max(initial=-1) >= n:
            raise InputError(f"neighbours must be indices of the {n} points")
        super().__init__((n,), "SparseInverse")
        self._neighbours = plain(neighbours, np.int32)
        self._order = plain(np.arange(n) if order is None else order, np.int32)
        self._points, self._correlation = plain(points), correlation
        # Single precision halves the memory traffic, and any fixed U is a valid preconditioner.
        self._rows = np.empty((len(neighbours), neighbours.shape[1] + 1), dtype=np.float32)
        self.update(signal, noise)

    def update(self, signal: Floats, noise: Floats, changed: Bools | None = None) -> None:
        """Follow a new system with the same points.

        If ``changed`` marks the pixels whose signal-to-noise ratio has moved, only the rows that
        involve them are factorised again, and the others are rescaled.
        """
        self._scale = _scale_to_unit_variance(signal, noise)[self._order]
        share = signal[self._order] * self._scale
        is_stale = np.ones(len(self._rows), dtype=bool)
        if changed is not None:
            marks = (self._neighbours, changed[self._order], is_stale)
            in_parallel(lambda a, b: _involves(*marks, a, b), len(is_stale), 2)
        stale, size = np.flatnonzero(is_stale), self._rows.shape[1]
        n_pairs = size * (size - 1) // 2
        batch = max(8, _BATCH_ENTRIES // n_pairs // 8 * 8)

        def factorise(first_batch: int, last_batch: int) -> None:
            for start in range(first_batch * batch, last_batch * batch, batch):
                pixels = stale[start : start + batch]
                across, along = np.empty((2, n_pairs, len(pixels)))
                shares = np.empty((size, len(pixels)))
                _separations(self._points, share, self._neighbours, pixels, across, along, shares)
                _predict(plain(self._correlation(across, along)), shares, self._rows, pixels)

        in_parallel(factorise, -(-len(stale) // batch), _BATCH_ENTRIES / 4)

    @property
    def log_determinant(self) -> float:
        """That of the approximation to ``S``."""
        return -2 * float(np.log(np.abs(self._rows[:, -1] * self._scale[: len(self._rows)])).sum())

    def _overlaps(self, columns: Any) -> Any:
        """``columnsᵀ self columns``, for a sparse array."""
        ordered = sparse.diags_array(self._scale) @ columns[self._order]
        total, size = sparse.csr_array((columns.shape[1],) * 2), self._rows.shape[1]
        for start in range(0, len(self._rows), _ROWS_AT_ONCE):
            neighbours = self._neighbours[start : start + _ROWS_AT_ONCE]
            members = np.column_stack([neighbours, start + np.arange(len(neighbours))])
            values = np.where(members < 0, 0, self._rows[start : start + _ROWS_AT_ONCE])
            entries = (values.ravel(), members.clip(0).ravel(), np.arange(len(members) + 1) * size)
            white = sparse.csr_array(entries, (len(members), len(self._order)), float) @ ordered
            total += white.T @ white
        return total

    def forward(self, x: Floats) -> Floats:
        ordered, y = recycled_array(x.shape), recycled_array(x.shape)
        in_parallel(lambda a, b: _reorder(self._order, self._scale, x, ordered, a, b), len(x), 0.5)
        n = len(self._rows)
        # Rows write to their neighbours, so each thread needs a buffer of its own.
        n_parts = min(get_threads(), _MOST_BUFFERS, 1 + n // 8192)
        buffers = recycled_array((n_parts, len(x)))

        def apply_part(part: int, _: int) -> None:
            start, stop = part * n // n_parts, (part + 1) * n // n_parts
            buffers[part] = 0
            _apply(self._rows, self._neighbours, ordered, buffers[part], start, stop)

        in_parallel(apply_part, n_parts, np.inf)
        in_parallel(lambda a, b: _restore(self._order, self._scale, buffers, y, a, b), len(x), 0.5)
        return y


def _scale_to_unit_variance(signal: Floats, noise: Floats) -> Floats:
    return np.copysign(1 / np.sqrt(signal**2 + noise), signal)


@compiled
def _involves(neighbours: Ints, marked: Bools, result: Bools, a: int, b: int) -> None:
    for row in range(a, b):
        found = marked[row]
        for k in range(neighbours.shape[1]):
            found |= marked[max(neighbours[row, k], 0)]
        result[row] = found


# A batch is laid out with its pixels last, so that every inner loop below is one vector operation.
# Each pixel is the last member of its own group, and pairs (i, j < i) are numbered row by row.
@compiled
def _separations(
    points: Floats,
    share: Floats,
    neighbours: Ints,
    pixels: Ints,
    across: Floats,
    along: Floats,
    shares: Floats,
) -> None:
    size, batch = shares.shape
    n_across = points.shape[1] - 1
    members = np.zeros((size, 4, batch))
    for lane in range(batch):
        pixel = pixels[lane]
        for i in range(size):
            member = pixel if i == size - 1 else neighbours[pixel, i]
            shares[i, lane] = share[member] if member >= 0 else 0.0
            for axis in range(n_across):
                members[i, axis, lane] = points[member, axis]
            members[i, 3, lane] = points[member, n_across]
    pair = 0
    for i in range(size):
        for j in range(i):
            for lane in range(batch):
                dx = members[i, 0, lane] - members[j, 0, lane]
                dy = members[i, 1, lane] - members[j, 1, lane]
                dw = members[i, 2, lane] - members[j, 2, lane]
                across[pair, lane] = np.sqrt(dx * dx + dy * dy + dw * dw)
            for lane in range(batch):
                along[pair, lane] = abs(members[i, 3, lane] - members[j, 3, lane])
            pair += 1


@compiled
def _predict(factor: Floats, shares: Floats, rows: Floats, pixels: Ints) -> None:
    """Cholesky-factorise each group in place, and keep the last row of the factor's inverse."""
    size, batch = shares.shape
    inverse_diagonal, total = np.empty((size, batch)), np.empty(batch)
    for i in range(size):
        row_i = i * (i - 1) // 2
        for j in range(i):
            row_j = j * (j - 1) // 2
            for lane in range(batch):
                total[lane] = factor[row_i + j, lane] * shares[i, lane] * shares[j, lane]
            for k in range(j):
                for lane in range(batch):
                    total[lane] -= factor[row_i + k, lane] * factor[row_j + k, lane]
            for lane in range(batch):
                factor[row_i + j, lane] = total[lane] * inverse_diagonal[j, lane]
        for lane in range(batch):
            total[lane] = 1 + _JITTER
        for k in range(i):
            for lane in range(batch):
                total[lane] -= factor[row_i + k, lane] ** 2
        for lane in range(batch):
            # Only a kernel that is not positive definite leaves less than half the jitter.
            inverse_diagonal[i, lane] = 1 / np.sqrt(
                total[lane] if total[lane] > _JITTER / 2 else 1.0
            )
    weights = np.zeros((size, batch))
    for lane in range(batch):
        weights[size - 1, lane] = 1.0
    for i in range(size - 1, -1, -1):
        for lane in range(batch):
            total[lane] = weights[i, lane] * inverse_diagonal[i, lane]
        for lane in range(batch):
            rows[pixels[lane], i] = total[lane]
        for j in range(i):
            for lane in range(batch):
                weights[j, lane] -= factor[i * (i - 1) // 2 + j, lane] * total[lane]


@compiled
def _apply(rows: Floats, neighbours: Ints, x: Floats, y: Floats, start: int, stop: int) -> None:
    n_neighbours = neighbours.shape[1]
    for pixel in range(np.uint64(start), np.uint64(stop)):
        n_used = n_neighbours
        while n_used and neighbours[pixel, n_used - 1] < 0:
            n_used -= 1
        surprise = rows[pixel, n_neighbours] * x[pixel]
        for k in range(n_used):
            surprise += rows[pixel, k] * x[np.uint32(neighbours[pixel, k])]
        y[pixel] += rows[pixel, n_neighbours] * surprise
        for k in range(n_used):
            y[np.uint32(neighbours[pixel, k])] += rows[pixel, k] * surprise


@compiled
def _reorder(order: Ints, scale: Floats, x: Floats, ordered: Floats, a: int, b: int) -> None:
    for row in range(a, b):
        ordered[row] = scale[row] * x[order[row]]


@compiled
def _restore(order: Ints, scale: Floats, buffers: Floats, y: Floats, a: int, b: int) -> None:
    for row in range(a, b):
        total = 0.0
        for part in range(len(buffers)):
            total += buffers[part, row]
        y[order[row]] = scale[row] * total
