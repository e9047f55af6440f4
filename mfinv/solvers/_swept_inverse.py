"""A sparse inverse whose pixels share their pattern of neighbours, for rough fields."""

import numpy as np

from mfinv._support import Bools, Floats, Ints, compiled, offsets_of, plain, row_of_each
from mfinv.parallel import in_parallel
from mfinv.solvers._neighbours import nearest_earlier_to
from mfinv.solvers._sparse_inverse import Correlation, NeighbourFactor

_RUN = 32  # pixels: enough for vector instructions, and few enough that a line's end spoils little
_SHIFT, _FIRST, _LAST = range(3)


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
        _apply(self._columns, self._bounds[start : stop + 1], self._links[start:stop], x, y)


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
def _apply(columns: Floats, bounds: Ints, links: Ints, x: Floats, y: Floats) -> None:
    own, surprise = links.shape[1], np.empty(_RUN)
    for run in range(len(links)):
        start, size = np.uint64(bounds[run]), np.uint64(bounds[run + 1] - bounds[run])
        for i in range(size):
            surprise[i] = columns[own, start + i] * x[start + i]
        for k in range(own):
            pixel, neighbour, n = _span(links, run, k)
            for i in range(n):
                surprise[pixel - start + i] += columns[k, pixel + i] * x[neighbour + i]
        for i in range(size):
            y[start + i] += columns[own, start + i] * surprise[i]
        for k in range(own):
            pixel, neighbour, n = _span(links, run, k)
            for i in range(n):
                y[neighbour + i] += columns[k, pixel + i] * surprise[pixel - start + i]
