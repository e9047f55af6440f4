"""Particles in a periodic box, and their adaptive smoothing onto a mesh (the paper's §4)."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erf

from mfinv._support import (
    LENGTH,
    VELOCITY,
    Floats,
    Ints,
    Progress,
    compiled,
    finite_floats,
    require_memory,
)
from mfinv.errors import InputError
from mfinv.mesh import Mesh, Shape, assign, box_size
from mfinv.parallel import in_parallel
from mfinv.simulate._box import Box, field_values

_REACH = 3.0  # in smoothing lengths
_SAMPLES = 2048
# The share of a particle's mass below each point of its reach, with a spare entry at the end.
_SHARE_BELOW = 0.5 + 0.5 * np.clip(
    erf((2 * np.arange(_SAMPLES + 2) / _SAMPLES - 1) * _REACH / 2**0.5) / erf(_REACH / 2**0.5),
    -1,
    1,
)
# A cell below this density has caught only the cut edge of a Gaussian, or nothing.
_EMPTY = 1e-3
_BATCH = 1 << 16
_N_NEIGHBOURS = 6


class Particles:
    """Particles of equal mass in a periodic box, from :func:`evolve` or from your own simulation.

    Parameters
    ----------
    positions : array_like, shape (n, 3)
        In comoving h⁻¹ Mpc. They are wrapped into the box.
    velocities : array_like, shape (n, 3)
        Peculiar velocities in km/s.
    size, redshift, kms_per_mpc
        As for :class:`Box`.
    """

    def __init__(
        self,
        positions: ArrayLike,
        velocities: ArrayLike,
        size: ArrayLike,
        redshift: float | None = None,
        kms_per_mpc: float = 100.0,
    ) -> None:
        self.size = box_size(size)
        self.redshift = redshift
        self.kms_per_mpc = kms_per_mpc
        given = finite_floats(positions, "positions", LENGTH)
        self.velocities: Floats = field_values(velocities, "velocities", VELOCITY)
        if given.shape[1:] != (3,) or not len(given) or given.shape != self.velocities.shape:
            raise InputError(
                f"positions and velocities must both have shape (n, 3), "
                f"not {given.shape} and {self.velocities.shape}"
            )
        self.positions: Floats = np.mod(given, self.size, order="C")
        self.positions.flags.writeable = False

    def smoothed(self, shape: Shape) -> Box:
        """Density and velocity on a mesh, by the paper's adaptive smoothing.

        Parameters
        ----------
        shape : int or three of them
            Cells along x, y and z.

        Notes
        -----
        Each particle is a Gaussian whose width is the rms distance to its six nearest
        neighbours, cut at three widths along each axis and renormalised. Where the paper sums
        it over 27 points in a cell, it is integrated over the cell. A cell that no particle
        reaches gets a thousandth of the mean density, and the velocity of its neighbours.
        """
        mesh = Mesh(shape, self.size)
        require_memory(
            76.0 * len(self) + 32.0 * mesh.n_cells,
            f"smoothing {len(self):,} particles onto {mesh.n_cells:,} cells",
            "use fewer cells",
        )
        density, velocity = _smooth(mesh, self.positions, self.velocities[:, 2])
        return Box(density, velocity, self.size, self.redshift, self.kms_per_mpc)

    def cloud_in_cell(self, shape: Shape) -> Box:
        """The density alone, by cloud-in-cell assignment.

        Its window is known, so measurements can undo it, but it leaves cells empty in voids.

        Parameters
        ----------
        shape : int or three of them
            Cells along x, y and z.
        """
        mesh = Mesh(shape, self.size)
        mesh.require_memory(9, "a density field")
        density = assign(mesh, self.positions, offset=0.5)
        density *= mesh.n_cells / len(self)
        return Box(density, None, self.size, self.redshift, self.kms_per_mpc)

    def __len__(self) -> int:
        return len(self.positions)

    def __repr__(self) -> str:
        when = "" if self.redshift is None else f" at redshift {self.redshift:g}"
        return f"Particles({len(self):,} in {' × '.join(f'{s:g}' for s in self.size)} Mpc/h{when})"


def _smooth(mesh: Mesh, positions: Floats, velocity: Floats) -> tuple[Floats, Floats]:
    """ρ/ρ̄ and the mass-weighted mean of one component of ``velocity``, in each cell."""
    n_particles = len(positions)
    with Progress("smoothing", 2 * n_particles, "particle") as progress:
        cells = _CellList(mesh, positions)
        positions, velocity = cells.positions, velocity[cells.order]
        lengths = cells.neighbour_distances()
        del cells
        progress.advance(n_particles)
        sums = np.zeros((*mesh.shape, 2))  # mass and momentum, side by side in the cache

        def spread(first: int, last: int) -> None:
            for start in range(0, n_particles, _BATCH):  # so that Ctrl-C is heard
                part = slice(start, start + _BATCH)
                _spread(
                    positions[part], velocity[part], lengths[part], mesh.cell, sums, first, last
                )

        mesh.in_slabs(spread, 64 * n_particles)
        progress.advance(n_particles)
    _fill_voids(sums, _EMPTY * n_particles / mesh.n_cells)
    mass, momentum = sums[..., 0], sums[..., 1]
    momentum /= mass
    mass /= mass.mean()
    return mass.astype(np.float32), momentum.astype(np.float32)


def _fill_voids(sums: Floats, least_mass: float) -> None:
    """Give empty cells ``least_mass`` and the velocity around them, from a void's edge inward."""
    shape = np.array(sums.shape[:3])
    empty = np.argwhere(sums[..., 0] < least_mass)
    sums[tuple(empty.T)] = 0
    steps = np.concatenate([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    while len(empty):
        around = np.sum([sums[tuple(((empty + step) % shape).T)] for step in steps], axis=0)
        on_edge = around[:, 0] > 0
        sums[tuple(empty[on_edge].T)] = around[on_edge] * (least_mass / around[on_edge, :1])
        empty = empty[~on_edge]


@compiled
def _shares(x: float, length: float, n: int, indices: Ints, shares: Floats) -> int:
    """Integrate a Gaussian over the cells along one axis, in units of cells; say how many."""
    low = math.floor(x - _REACH * length)
    n_cells = math.floor(x + _REACH * length) - low + 1
    n_kept = min(n_cells, n)  # a Gaussian wider than the box wraps onto itself
    index = low % n
    for slot in range(n_kept):
        indices[slot], shares[slot] = index, 0.0
        index = index + 1 if index + 1 < n else 0
    below, slot = 0.0, 0
    for edge in range(low + 1, low + n_cells + 1):
        where = min(max(0.5 + (edge - x) / (2 * _REACH * length), 0.0), 1.0) * _SAMPLES
        row = int(where)
        above = _SHARE_BELOW[row] + (where - row) * (_SHARE_BELOW[row + 1] - _SHARE_BELOW[row])
        shares[slot] += above - below
        below, slot = above, slot + 1 if slot + 1 < n else 0
    return n_kept


@compiled
def _spread(
    positions: Floats,
    velocity: Floats,
    lengths: Floats,
    cell: Floats,
    sums: Floats,
    first: int,
    last: int,
) -> None:
    nx, ny, nz, _ = sums.shape
    i_of, j_of, k_of = np.empty(nx, np.uintp), np.empty(ny, np.uintp), np.empty(nz, np.uintp)
    in_x, in_y, in_z = np.empty(nx), np.empty(ny), np.empty(nz)
    middle, half_slab = (first + last) / 2, (last - first) / 2
    for p in range(len(positions)):
        length = max(lengths[p], 1e-6 * cell[0])  # particles may coincide
        x = positions[p, 0] / cell[0]
        if min(abs(x - middle), nx - abs(x - middle)) > half_slab + _REACH * length / cell[0] + 0.5:
            continue
        n_i = _shares(x, length / cell[0], nx, i_of, in_x)
        n_j = _shares(positions[p, 1] / cell[1], length / cell[1], ny, j_of, in_y)
        n_k = _shares(positions[p, 2] / cell[2], length / cell[2], nz, k_of, in_z)
        speed = velocity[p]
        for a in range(n_i):
            if first <= i_of[a] < last:
                for b in range(n_j):
                    i, j, share = i_of[a], j_of[b], in_x[a] * in_y[b]
                    for c in range(n_k):
                        k, mass = k_of[c], share * in_z[c]
                        sums[i, j, k, 0] += mass
                        sums[i, j, k, 1] += mass * speed


class _CellList:
    """Particles sorted by the cell they are in: ``positions`` is the given ``positions[order]``.

    With about one particle a cell, a search of the mesh is several times faster than a k-d tree,
    and smaller.
    """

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
    nearest = np.empty(_N_NEIGHBOURS + 1)  # squared and rising; the first is the particle itself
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
                    while dk + stride <= shell:
                        dk += stride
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
                                for rank in range(_N_NEIGHBOURS + 1):  # insert without branching
                                    held = nearest[rank]
                                    nearest[rank], squared = min(held, squared), max(held, squared)
                                farthest = nearest[_N_NEIGHBOURS]
            shell += 1
        distances[p] = math.sqrt(nearest.sum() / _N_NEIGHBOURS)
