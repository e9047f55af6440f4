"""The factorised sparse inverse (Vecchia) preconditioner, for two patterns of neighbours."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from mfinv._support import (
    Bools,
    Floats,
    Ints,
    compiled,
    offsets_of,
    plain,
    recycled_array,
    row_of_each,
)
from mfinv.errors import InputError
from mfinv.operators import SymmetricOperator
from mfinv.parallel import ALONE, Team, get_threads, in_parallel
from mfinv.solvers._neighbours import nearest_earlier_to

_BATCH_ENTRIES = 1 << 15  # pixels are factorised side by side, as many as keep this many entries
_JITTER = 1e-10
_MOST_BUFFERS = 8
_ROWS_AT_ONCE = 1 << 16
_RUN = 32  # pixels: enough for vector instructions, and few enough that a line's end spoils little
_SHIFT, _FIRST, _LAST = range(3)

Correlation = Callable[[Floats, Floats], Floats]


class NeighbourFactor(SymmetricOperator):
    """``Uᵀ U``, for any pattern of neighbours. ``rows`` is where the weights of U are to go."""

    def __init__(
        self,
        points: Floats,
        correlation: Correlation,
        signal: Floats,
        noise: Floats,
        rows: Floats,
        order: Ints,
        helpers: Team = ALONE,
    ) -> None:
        super().__init__(len(points), type(self).__name__)
        self._z = plain(points[:, -1])
        self._correlation = correlation
        # Consecutive pixels often lie on one line, whose place is then kept once.
        is_new = np.append(True, (points[1:, :-1] != points[:-1, :-1]).any(axis=1))[: len(points)]
        self._places = plain(points[is_new, :-1])
        self._place = is_new.cumsum(dtype=np.int32) - 1
        self._rows = rows
        self._order = plain(order, np.int32)
        self._scale = np.empty(len(points))
        own = helpers.share_of(len(rows))
        self._factorise(signal, noise, np.arange(len(rows))[own])
        if helpers.size > 1:  # ranks that each hold this same system
            np.concatenate(helpers.gather(rows[own]), out=rows)

    @abc.abstractmethod
    def _neighbours_of(self, pixels: Ints) -> Ints:
        """A row for each, with −1 for a neighbour that it lacks."""

    @abc.abstractmethod
    def _involving(self, marked: Bools) -> Bools:
        """Which rows belong to a marked pixel, or have one as a neighbour."""

    @abc.abstractmethod
    def _add_part(self, x: Floats, y: Floats, part: int, n_parts: int) -> None:
        """Add to ``y`` what one part of the rows gives of ``Uᵀ U x``."""

    def update(self, signal: Floats, noise: Floats, changed: Bools | None = None) -> None:
        """Follow a new system with the same points.

        Parameters
        ----------
        signal, noise : ndarray, shape (n_pixels,)
            As when it was made.
        changed : ndarray of bool, optional
            The pixels whose signal-to-noise ratio has moved. Only the rows that involve them are
            factorised again, and the others are rescaled. By default all are.
        """
        is_stale = np.ones(len(self._rows), dtype=bool)
        if changed is not None:
            is_stale = self._involving(changed[self._order])
        self._factorise(signal, noise, np.flatnonzero(is_stale))

    def _factorise(self, signal: Floats, noise: Floats, stale: Ints) -> None:
        share = np.empty(len(signal))

        def standardise(start: int, stop: int) -> None:
            pixels = self._order[start:stop]
            own = signal[pixels]
            self._scale[start:stop] = np.copysign(1 / np.sqrt(own**2 + noise[pixels]), own)
            share[start:stop] = own * self._scale[start:stop]

        in_parallel(standardise, len(signal), 1)
        size = self._rows.shape[1]
        n_pairs = size * (size - 1) // 2
        batch = max(8, _BATCH_ENTRIES // n_pairs // 8 * 8)

        where = self._places, self._place, self._z

        def factorise(first_batch: int, last_batch: int) -> None:
            for start in range(first_batch * batch, last_batch * batch, batch):
                pixels = stale[start : start + batch]
                across, along = np.empty((2, n_pairs, len(pixels)))
                shares = np.empty((size, len(pixels)))
                neighbours = self._neighbours_of(pixels)
                _separations(*where, share, neighbours, pixels, across, along, shares)
                self._rows[pixels] = _predict(plain(self._correlation(across, along)), shares).T

        in_parallel(factorise, -(-len(stale) // batch), _BATCH_ENTRIES / 4)

    @property
    def log_determinant(self) -> float:
        """That of the approximation to ``S``."""
        return -2 * float(np.log(np.abs(self._rows[:, -1] * self._scale[: len(self._rows)])).sum())

    def _overlaps(self, columns: Any) -> Any:
        """``columnsᵀ self columns``, for a sparse array."""
        ordered = sparse.diags_array(self._scale) @ columns[self._order]
        total = sparse.csr_array((columns.shape[1],) * 2)
        size = self._rows.shape[1]
        for start in range(0, len(self._rows), _ROWS_AT_ONCE):
            pixels = np.arange(start, min(start + _ROWS_AT_ONCE, len(self._rows)))
            members = np.column_stack([self._neighbours_of(pixels), pixels])
            values = np.where(members < 0, 0, self._rows[start : start + _ROWS_AT_ONCE])
            entries = (values.ravel(), members.clip(0).ravel(), np.arange(len(members) + 1) * size)
            white = sparse.csr_array(entries, (len(members), len(self._order)), float) @ ordered
            total += white.T @ white
        return total

    def forward(self, x: Floats) -> Floats:
        ordered, y = recycled_array(x.shape), recycled_array(x.shape)
        in_parallel(lambda a, b: _reorder(self._order, self._scale, x, ordered, a, b), len(x), 0.5)
        # Rows write to their neighbours, so each thread needs a buffer of its own.
        n_parts = min(get_threads(), _MOST_BUFFERS, 1 + len(self._rows) // 8192)
        buffers = recycled_array((n_parts, len(x)))

        def apply_part(part: int, _: int) -> None:
            buffers[part] = 0
            self._add_part(ordered, buffers[part], part, n_parts)

        in_parallel(apply_part, n_parts, np.inf)
        in_parallel(lambda a, b: _restore(self._order, self._scale, buffers, y, a, b), len(x), 0.5)
        return y


class SparseInverse(NeighbourFactor):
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
        correlation: Correlation,
        signal: Floats,
        noise: Floats,
        neighbours: Ints,
        order: Ints | None = None,
        _helpers: Team = ALONE,
    ) -> None:
        n = len(points)
        if signal.shape != (n,) or noise.shape != (n,) or not 2 <= points.shape[1] <= 4:
            raise InputError("points must have shape (n, 2 to 4), and signal and noise (n,)")
        if len(neighbours) > n or neighbours.max(initial=-1) >= n:
            raise InputError(f"neighbours must be indices of the {n} points")
        self._neighbours = plain(neighbours, np.int32)
        # Single precision halves the memory traffic, and any fixed U is a valid preconditioner.
        rows = np.empty((len(neighbours), neighbours.shape[1] + 1), dtype=np.float32)
        order = np.arange(n) if order is None else order
        super().__init__(points, correlation, signal, noise, rows, order, _helpers)

    def _neighbours_of(self, pixels: Ints) -> Ints:
        return self._neighbours[pixels]

    def _involving(self, marked: Bools) -> Bools:
        result = np.empty(len(self._rows), dtype=bool)
        in_parallel(lambda a, b: _involves(self._neighbours, marked, result, a, b), len(result), 2)
        return result

    def _add_part(self, x: Floats, y: Floats, part: int, n_parts: int) -> None:
        start, stop = (len(self._rows) * k // n_parts for k in (part, part + 1))
        _apply(self._rows, self._neighbours, x, y, start, stop)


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
    places: Floats,
    place: Ints,
    z: Floats,
    share: Floats,
    neighbours: Ints,
    pixels: Ints,
    across: Floats,
    along: Floats,
    shares: Floats,
) -> None:
    size, batch = shares.shape
    members = np.zeros((size, 4, batch))
    for lane in range(batch):
        pixel = pixels[lane]
        for i in range(size):
            member = pixel if i == size - 1 else neighbours[lane, i]
            shares[i, lane] = share[member] if member >= 0 else 0.0
            for axis in range(places.shape[1]):
                members[i, axis, lane] = places[place[member], axis]
            members[i, 3, lane] = z[member]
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
def _predict(factor: Floats, shares: Floats) -> Floats:
    """Cholesky-factorise each group in place, and return the last row of the factor's inverse."""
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
            weights[i, lane] = total[lane] = weights[i, lane] * inverse_diagonal[i, lane]
        for j in range(i):
            for lane in range(batch):
                weights[j, lane] -= factor[i * (i - 1) // 2 + j, lane] * total[lane]
    return weights


@compiled
def _apply(rows: Floats, neighbours: Ints, x: Floats, y: Floats, start: int, stop: int) -> None:
    n_neighbours = neighbours.shape[1]
    for pixel in range(np.uint64(start), np.uint64(stop)):
        # A missing neighbour has no weight, so pixel 0 can stand in for it.
        innovation = rows[pixel, n_neighbours] * x[pixel]
        for k in range(n_neighbours):
            innovation += rows[pixel, k] * x[np.uint32(max(neighbours[pixel, k], 0))]
        y[pixel] += rows[pixel, n_neighbours] * innovation
        for k in range(n_neighbours):
            y[np.uint32(max(neighbours[pixel, k], 0))] += rows[pixel, k] * innovation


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


class SweptInverse(NeighbourFactor):
    """Predicts each pixel from earlier ones of its own line, and from lines to one side of it.

    Parameters
    ----------
    points, correlation, signal, noise, order
        As for :class:`SparseInverse`. Each line's pixels must be together, and in order.
    scaled : ndarray, shape (n_pixels, 3)
        The points, with distances in correlation lengths.
    offsets : ndarray
        Where each line starts.
    n_rows, n_neighbours : int

    Notes
    -----
    Near neighbours hide the rest of a rough field best if they all lie to one side, so this order
    needs about half of the iterations of a random one. And a short run of pixels can all use the
    neighbours of the middle one, moved along with them, so a product needs no table of indices.
    """

    def __init__(
        self,
        points: Floats,
        correlation: Correlation,
        signal: Floats,
        noise: Floats,
        order: Ints,
        scaled: Floats,
        offsets: Ints,
        n_rows: int,
        n_neighbours: int,
    ) -> None:
        self._bounds, self._links = _runs(scaled, offsets, n_rows, n_neighbours)
        # The odd length keeps a pixel's weights from falling on one set of the processor's cache.
        self._columns = np.empty((n_neighbours + 1, (n_rows + 64) | 80), np.float32)
        super().__init__(points, correlation, signal, noise, self._columns.T[:n_rows], order)

    def _neighbours_of(self, pixels: Ints) -> Ints:
        neighbours = np.empty((len(pixels), self._links.shape[1]), np.int32)
        _list(self._links, np.searchsorted(self._bounds, pixels, "right") - 1, pixels, neighbours)
        return neighbours

    def _involving(self, marked: Bools) -> Bools:
        result = marked[: len(self._rows)].copy()
        in_parallel(lambda a, b: _spread(self._links[a:b], marked, result), len(self._links), _RUN)
        return result

    def _add_part(self, x: Floats, y: Floats, part: int, n_parts: int) -> None:
        start, stop = (len(self._links) * k // n_parts for k in (part, part + 1))
        _apply_runs(self._columns, self._bounds[start : stop + 1], self._links[start:stop], x, y)


def _runs(scaled: Floats, offsets: Ints, n_rows: int, n_neighbours: int) -> tuple[Ints, Ints]:
    """The runs' bounds; and for each run and neighbour, its shift and the pixels that have it."""
    lengths, own = np.diff(offsets), offsets[offsets <= n_rows]
    runs = offsets_of(-(-np.diff(own) // _RUN))
    line = row_of_each(runs)
    bounds = np.append(own[line] + _RUN * (np.arange(len(line)) - runs[line]), n_rows)
    middle = (bounds[:-1] + bounds[1:]) // 2

    turn = np.argsort(np.lexsort(scaled[offsets[:-1], 1::-1].T))
    rank = plain(np.repeat(turn * len(scaled), lengths) + np.arange(len(scaled)))
    found = nearest_earlier_to(middle, scaled, rank, n_neighbours)
    theirs, shift = np.searchsorted(offsets, found.clip(0), "right"), found - middle[:, None]
    first = np.maximum(bounds[:-1, None], offsets[theirs - 1] - shift)
    last = np.where(found < 0, first, np.minimum(bounds[1:, None], offsets[theirs] - shift))
    return bounds, plain(np.stack([shift, first, last], axis=-1), np.int32)


@compiled
def _list(links: Ints, runs: Ints, pixels: Ints, neighbours: Ints) -> None:
    for i in range(len(pixels)):
        for k in range(links.shape[1]):
            has_it = links[runs[i], k, _FIRST] <= pixels[i] < links[runs[i], k, _LAST]
            neighbours[i, k] = pixels[i] + links[runs[i], k, _SHIFT] if has_it else -1


# Unsigned indices spare Numba a test for negative ones, so that these loops are vectorised.
@compiled
def _span(links: Ints, run: int, k: int) -> tuple[np.uint64, np.uint64, np.uint64]:
    """The first pixel with this neighbour, that neighbour, and how many pixels follow suit."""
    shift, first, last = links[run, k, _SHIFT], links[run, k, _FIRST], links[run, k, _LAST]
    return np.uint64(first), np.uint64(first + shift), np.uint64(last - first)


@compiled
def _spread(links: Ints, marked: Bools, result: Bools) -> None:
    for run in range(len(links)):
        for k in range(links.shape[1]):
            pixel, neighbour, n = _span(links, run, k)
            for i in range(n):
                result[pixel + i] |= marked[neighbour + i]


@compiled
def _apply_runs(columns: Floats, bounds: Ints, links: Ints, x: Floats, y: Floats) -> None:
    own, innovation = links.shape[1], np.empty(_RUN)
    for run in range(len(links)):
        start, size = np.uint64(bounds[run]), np.uint64(bounds[run + 1] - bounds[run])
        for i in range(size):
            innovation[i] = columns[own, start + i] * x[start + i]
        for k in range(own):
            pixel, neighbour, n = _span(links, run, k)
            for i in range(n):
                innovation[pixel - start + i] += columns[k, pixel + i] * x[neighbour + i]
        for i in range(size):
            y[start + i] += columns[own, start + i] * innovation[i]
        for k in range(own):
            pixel, neighbour, n = _span(links, run, k)
            for i in range(n):
                y[neighbour + i] += columns[k, pixel + i] * innovation[pixel - start + i]
