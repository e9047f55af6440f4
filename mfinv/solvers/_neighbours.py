"""Each point's nearest neighbours among the points ranked before it.

No library's k-d tree can restrict a search by rank, so this one keeps the lowest rank under each
node and skips the branches that hold only later points.
"""

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import Floats, Ints, compiled, count, finite_floats
from mfinv.errors import InputError
from mfinv.parallel import in_parallel

_LEAF = 48
_SERIAL_LEVELS = 3
_RANK, _INDEX = 3, 4  # rows of the table, after the three coordinates


def nearest_earlier(points: ArrayLike, rank: ArrayLike, n_neighbours: int) -> Ints:
    """For each point, the indices of the nearest points of lower rank, nearest first.

    Parameters
    ----------
    points : array_like, shape (n, 3)
        Their positions.
    rank : array_like, shape (n,)
        Each one's place in the order.
    n_neighbours : int
        How many to find for each.

    Returns
    -------
    ndarray, shape (n, n_neighbours)
        Padded with −1 where too few points come earlier.
    """
    points, rank = finite_floats(points, "points"), finite_floats(rank, "rank")
    n = rank.size
    if points.shape != (n, 3) or rank.ndim != 1:
        raise InputError(f"points must have shape (n, 3) and rank (n,), not {points.shape}")
    return nearest_earlier_to(np.arange(n), points, rank, count(n_neighbours, "n_neighbours"))


def nearest_earlier_to(chosen: Ints, points: Floats, rank: Floats, n_neighbours: int) -> Ints:
    """The same for some of the points."""
    n, neighbours = len(points), np.empty((len(chosen), n_neighbours), dtype=np.int32)
    rows = np.full(n, -1, dtype=np.int32)
    rows[chosen] = np.arange(len(chosen))
    table = np.empty((5, n))
    table[:3], table[_RANK], table[_INDEX] = points.T, rank, np.arange(n)
    depth = max(0, (n - 1) // _LEAF).bit_length()
    # Node k has children 2k and 2k + 1. Its box holds the least x, y, z and rank, then the most.
    boxes = np.empty((2 << depth, 8))
    top = min(depth, _SERIAL_LEVELS)
    _build(table, boxes, 0, 0, 1, top, depth)
    in_parallel(lambda a, b: _build(table, boxes, top, a, b, depth + 1, depth), 1 << top, n)
    in_parallel(lambda a, b: _search(table, boxes, depth, rows, neighbours, a, b), n, 32)
    return neighbours


@compiled
def _build(table: Floats, boxes: Floats, top: int, a: int, b: int, bottom: int, depth: int) -> None:
    """Build levels ``top`` to ``bottom`` under nodes ``a`` to ``b`` of level ``top``."""
    n = table.shape[1]
    for level in range(top, bottom):
        for k in range(a << (level - top), b << (level - top)):
            start, stop = k * n >> level, (k + 1) * n >> level
            box = boxes[(1 << level) + k]
            widest = 0
            for row in range(4):
                low, high = np.inf, -np.inf
                for value in table[row, start:stop]:
                    low, high = min(low, value), max(high, value)
                box[row], box[4 + row] = low, high
                if row < 3 and high - low > box[4 + widest] - box[widest]:
                    widest = row
            if level < depth:
                _select(table, widest, start, stop - 1, (2 * k + 1) * n >> (level + 1))


@compiled
def _select(table: Floats, row: int, low: int, high: int, middle: int) -> None:
    """Hoare's selection: order columns ``low`` to ``high`` around ``middle`` by one row."""
    key = table[row]
    while low < high:
        x, y, z = key[low], key[middle], key[high]
        pivot = max(min(x, y), min(max(x, y), z))
        left, right = low, high
        while left <= right:
            while key[left] < pivot:
                left += 1
            while key[right] > pivot:
                right -= 1
            if left <= right:
                for r in range(5):
                    table[r, left], table[r, right] = table[r, right], table[r, left]
                left, right = left + 1, right - 1
        if middle <= right:
            high = right
        elif middle >= left:
            low = left
        else:
            return


@compiled
def _search(
    table: Floats, boxes: Floats, depth: int, rows: Ints, neighbours: Ints, a: int, b: int
) -> None:
    n, wanted = table.shape[1], neighbours.shape[1]
    best, found = np.empty(wanted), np.empty(wanted, np.uint64)
    squares, near = np.empty(_LEAF + 1), np.empty(_LEAF + 1, np.uint64)
    stack = np.empty(2 * depth + 2, np.int64)
    for point in range(a, b):
        row = rows[int(table[_INDEX, point])]
        if row < 0:
            continue
        x, y, z, rank = table[0, point], table[1, point], table[2, point], table[_RANK, point]
        best[:] = np.inf
        # Own leaf first, then the siblings on the way up: near points then prune the rest.
        leaf = (1 << depth) + (((point + 1) << depth) - 1) // n
        for level in range(depth):
            stack[level] = (leaf >> (depth - 1 - level)) ^ 1
        stack[depth], height = leaf, depth + 1
        while height:
            height -= 1
            node = stack[height]
            if boxes[node, _RANK] >= rank or _gap(boxes, node, x, y, z) >= best[wanted - 1]:
                continue
            if node < 1 << depth:
                right_is_nearer = _gap(boxes, 2 * node + 1, x, y, z) < _gap(
                    boxes, 2 * node, x, y, z
                )
                stack[height + 1] = 2 * node + right_is_nearer
                stack[height] = stack[height + 1] ^ 1
                height += 2
                continue
            start = np.uint64((node - (1 << depth)) * n >> depth)
            size = np.uint64((node - (1 << depth) + 1) * n >> depth) - start
            for i in range(size):
                other = start + i
                dx, dy, dz = table[0, other] - x, table[1, other] - y, table[2, other] - z
                squares[i] = dx * dx + dy * dy + dz * dz if table[_RANK, other] < rank else np.inf
            # These two loops avoid branches, which the processor could never predict.
            n_near, worst = np.uint64(0), best[wanted - 1]
            for i in range(size):
                near[n_near] = i
                n_near += np.uint64(squares[i] < worst)
            for i in near[:n_near]:
                square, column = squares[i], start + i
                for k in range(wanted):
                    held, held_column, is_nearer = best[k], found[k], square < best[k]
                    best[k], found[k] = min(held, square), column if is_nearer else held_column
                    square, column = max(held, square), held_column if is_nearer else column
        for k in range(wanted):
            neighbours[row, k] = table[_INDEX, found[k]] if best[k] < np.inf else -1


@compiled
def _gap(boxes: Floats, node: int, x: float, y: float, z: float) -> float:
    """The squared distance from a point to a node's box."""
    dx = max(boxes[node, 0] - x, x - boxes[node, 4], 0.0)
    dy = max(boxes[node, 1] - y, y - boxes[node, 5], 0.0)
    dz = max(boxes[node, 2] - z, z - boxes[node, 6], 0.0)
    return float(dx * dx + dy * dy + dz * dz)
