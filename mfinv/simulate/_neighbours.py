"""How far each particle is from its nearest neighbours, in a periodic box.

The mesh itself is the search structure: with about one particle a cell, that is several times
faster than a k-d tree, and smaller.
"""

import math

import numpy as np

from mfinv._support import Floats, Ints, compiled
from mfinv.mesh import Mesh
from mfinv.parallel import in_parallel

N_NEIGHBOURS = 6


class CellList:
    """Particles sorted by the cell they are in: ``positions`` is the given ``positions[order]``."""

    def __init__(self, mesh: Mesh, positions: Floats) -> None:
        self._mesh = mesh
        self._starts = np.zeros(mesh.n_cells + 2, dtype=np.int64)
        self.order = np.empty(len(positions), dtype=np.int64)
        _sort(positions, mesh.cell, mesh.shape, self._starts, self.order)
        self.positions = np.take(positions, self.order, axis=0)

    def neighbour_distances(self) -> Floats:
        """The rms distance from each sorted particle to its six nearest neighbours."""
        mesh, distances = self._mesh, np.empty(len(self.order), dtype=np.float32)
        in_parallel(
            lambda i, j: _search(
                self.positions, self._starts, mesh.cell, mesh.shape, distances, i, j
            ),
            len(distances),
            cost=16,
        )
        return distances


@compiled
def _cell_of(
    positions: Floats, p: int, cell: Floats, shape: tuple[int, int, int]
) -> tuple[int, int, int]:
    return (
        min(int(positions[p, 0] / cell[0]), shape[0] - 1),
        min(int(positions[p, 1] / cell[1]), shape[1] - 1),
        min(int(positions[p, 2] / cell[2]), shape[2] - 1),
    )


@compiled
def _sort(
    positions: Floats, cell: Floats, shape: tuple[int, int, int], starts: Ints, order: Ints
) -> None:
    """A counting sort, after which cell ``c`` holds ``order[starts[c]:starts[c + 1]]``."""
    for p in range(len(positions)):
        i, j, k = _cell_of(positions, p, cell, shape)
        starts[(i * shape[1] + j) * shape[2] + k + 2] += 1
    for c in range(1, len(starts)):
        starts[c] += starts[c - 1]
    for p in range(len(positions)):
        i, j, k = _cell_of(positions, p, cell, shape)
        c = (i * shape[1] + j) * shape[2] + k + 1
        order[starts[c]] = p
        starts[c] += 1


@compiled
def _image(home: int, step: int, n: int, x: float, width: float) -> tuple[int, float, float]:
    """For the cell ``step`` from home: its index, ``x`` as seen from it, and the gap squared."""
    index = home + step
    gap = max(index * width - x, x - (index + 1) * width, 0.0)
    while index < 0:
        index, x = index + n, x + n * width
    while index >= n:
        index, x = index - n, x - n * width
    return index, x, gap * gap


@compiled
def _search(
    positions: Floats,
    starts: Ints,
    cell: Floats,
    shape: tuple[int, int, int],
    distances: Floats,
    first: int,
    last: int,
) -> None:
    """Look through ever larger shells of cells, skipping those too far to hold a neighbour."""
    nx, ny, nz = shape
    narrowest = min(cell[0], cell[1], cell[2])
    nearest = np.empty(N_NEIGHBOURS + 1)  # squared and rising; the first is the particle itself
    for p in range(first, last):
        home_i, home_j, home_k = _cell_of(positions, p, cell, shape)
        nearest[:] = farthest = np.inf
        shell = 0
        while shell < 2 or farthest > ((shell - 1) * narrowest) ** 2:
            for di in range(-shell, shell + 1):
                i, x, gap_x = _image(home_i, di, nx, positions[p, 0], cell[0])
                if gap_x >= farthest:
                    continue
                for dj in range(-shell, shell + 1):
                    j, y, gap_y = _image(home_j, dj, ny, positions[p, 1], cell[1])
                    if gap_x + gap_y >= farthest:
                        continue
                    stride = 1 if max(abs(di), abs(dj)) == shell else 2 * shell
                    dk = -shell - stride
                    while (dk := dk + stride) <= shell:
                        k, z, gap_z = _image(home_k, dk, nz, positions[p, 2], cell[2])
                        if gap_x + gap_y + gap_z >= farthest:
                            continue
                        c = (i * ny + j) * nz + k
                        for q in range(np.uintp(starts[c]), np.uintp(starts[c + 1])):
                            squared = (
                                (positions[q, 0] - x) ** 2
                                + (positions[q, 1] - y) ** 2
                                + (positions[q, 2] - z) ** 2
                            )
                            if squared < farthest:
                                for rank in range(N_NEIGHBOURS + 1):  # insert without branching
                                    held = nearest[rank]
                                    nearest[rank], squared = min(held, squared), max(held, squared)
                                farthest = nearest[N_NEIGHBOURS]
            shell += 1
        distances[p] = math.sqrt(nearest.sum() / N_NEIGHBOURS)
