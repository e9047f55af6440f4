"""Adaptive Gaussian smoothing of particles onto a mesh (the paper's §4)."""

import math

import numpy as np
from scipy.special import erf

from mfinv._support import Floats, Ints, Progress, compiled
from mfinv.mesh import Mesh
from mfinv.simulate._neighbours import CellList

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


def smooth(mesh: Mesh, positions: Floats, velocity: Floats) -> tuple[Floats, Floats]:
    """ρ/ρ̄ and the mass-weighted mean of one component of ``velocity``, in each cell."""
    n_particles = len(positions)
    with Progress("smoothing", 2 * n_particles, "particle") as progress:
        cells = CellList(mesh, positions)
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
