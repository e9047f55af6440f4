"""Count displaced particles on a mesh, and differentiate that count.

There is one particle a cell. It starts half way between the nodes, where the count responds
linearly to a small displacement. Displacements are in cells, with the shape ``(nx, ny, 3, nz)``.
``stretch`` multiplies those along z, which makes redshift space.
"""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mfinv._support import Floats, compiled
from mfinv.mesh import divergence, downhill, laplacian
from mfinv.parallel import in_parallel

_FURTHEST = 1e4  # cells


class Particles:
    """Those that a potential φ displaces by Zel'dovich's ``ψ = −∇φ``, where ``∇²φ = δ``.

    They are counted with the weights ``exp(clumping · δ)``, since gas that has fallen together
    absorbs more for its mass.
    """

    def __init__(self, potential: Floats, cell: float) -> None:
        self._potential, self._per_area = potential, cell**-2
        self.moves = downhill(potential, np.full(3, self._per_area))

    def shifted(self, along_z: Floats) -> "Particles":
        """The same particles, each moved on by so many cells."""
        other = copy.copy(self)
        other.moves = self.moves.copy()
        other.moves[:, :, 2] += along_z
        return other

    def count(self, stretch: float = 1.0, masses: Floats | None = None) -> Floats:
        """The cloud-in-cell count of the particles, or the sum of their ``masses``."""
        moves, factor = self.moves, self.moves.dtype.type(stretch)
        weights = np.ones_like(self._potential) if masses is None else masses
        return _added_up(moves, lambda total, i, j: _count(moves, factor, weights, total, i, j))

    @functools.cached_property
    def contrast(self) -> Floats:
        """δ where each particle started, a little smoothed."""
        return laplacian(self._potential, self._per_area)


class Absorbers:
    """The particles in redshift space with their weights, and the derivatives of their density."""

    def __init__(self, particles: Particles, stretch: float, clumping: float) -> None:
        self._particles, self._clumping = particles, clumping
        self._stretch: Any = particles.moves.dtype.type(stretch)
        self._masses = clumping * particles.contrast
        np.exp(self._masses, out=self._masses)

    def density(self) -> Floats:
        """ρ_s on the nodes."""
        return self._particles.count(self._stretch, self._masses)

    def change(self, other: Particles) -> Floats:
        """The derivative of the density along the potential of some ``other`` particles."""
        moves, growth = self._particles.moves, self._clumping * other.contrast
        fixed = moves, self._stretch, self._masses, other.moves, growth
        return _added_up(moves, lambda total, i, j: _count_change(*fixed, total, i, j))

    def pull(self, on_density: Floats) -> tuple[Floats, float, float]:
        """From a derivative by the density to those by the potential, stretch and clumping."""
        particles, masses = self._particles, self._masses
        moves, wrapped = particles.moves, np.pad(on_density, (0, 1), "wrap").ravel()
        on_moves, on_log_mass = np.empty_like(moves), np.empty_like(masses)
        arrays = moves, self._stretch, masses, wrapped, on_moves, on_log_mass
        sums = in_parallel(lambda i, j: _pull(*arrays, i, j), len(moves), masses[0].size)
        on_potential = divergence(on_moves, np.full(3, particles._per_area))
        on_potential += laplacian(on_log_mass, self._clumping * particles._per_area)
        return on_potential, float(sum(sums)), float(np.vdot(on_log_mass, particles.contrast))


def _added_up(moves: Floats, add: Callable[[Floats, int, int], None]) -> Floats:
    """Threads take slabs of particles too far apart to meet, so no sum depends on their number."""
    nx, ny, _, nz = moves.shape
    reach = max(moves.max(), -moves.min())
    if not reach < _FURTHEST:
        return np.full((nx, ny, nz), np.nan, moves.dtype)
    total = np.zeros((nx + 1, ny + 1, nz + 1), moves.dtype)  # the last planes stand for the first
    n_pairs = max(1, nx // (4 * math.ceil(reach) + 4))
    edges, flat = np.linspace(0, nx, 2 * n_pairs + 1).astype(int).tolist(), total.ravel()
    for parity in (0, 1):

        def add_slabs(start: int, stop: int, parity: int = parity) -> None:
            for slab in range(2 * start + parity, 2 * stop, 2):
                add(flat, edges[slab], edges[slab + 1])

        in_parallel(add_slabs, n_pairs, total.size / n_pairs)
    total[0] += total[-1]
    total[:, 0] += total[:, -1]
    total[:, :, 0] += total[:, :, -1]
    return total[:-1, :-1, :-1].copy()


@compiled
def _wrapped(x: Any, n: int, half: Any) -> tuple[Any, Any]:
    """The node below ``x``, and the weight of the one above."""
    below, period = np.floor(x), type(half)(n)
    node = np.int32(below - period * np.floor((below + half) / period))
    return min(max(node, np.int32(0)), np.int32(n - 1)), x - below


@compiled
def _locate(moves: Floats, stretch: Any, i: int, j: int, corner: Any, weights: Floats) -> None:
    """Where one row of particles lands. Apart from the loops that use it, this vectorises."""
    nx, ny, _, nz = moves.shape
    real = moves.dtype.type
    half = real(0.5)
    for k in range(nz):
        a, weights[0, k] = _wrapped(real(i) + half + moves[i, j, 0, k], nx, half)
        b, weights[1, k] = _wrapped(real(j) + half + moves[i, j, 1, k], ny, half)
        c, weights[2, k] = _wrapped(real(k) + half + stretch * moves[i, j, 2, k], nz, half)
        corner[k] = (a * (ny + 1) + b) * (nz + 1) + c


@compiled
def _room(moves: Floats) -> tuple[Any, Floats, Any, Any, Any]:
    """Arrays for :func:`_locate`, and the steps between nodes, unsigned so that none can wrap."""
    _, ny, _, nz = moves.shape
    corner, weights = np.empty(nz, np.uintp), np.empty((3, nz), moves.dtype)
    return corner, weights, np.uintp((ny + 1) * (nz + 1)), np.uintp(nz + 1), np.uintp(1)


@compiled
def _count(
    moves: Floats, stretch: Any, masses: Floats, total: Floats, first: int, last: int
) -> None:
    corner, weights, di, dj, dk = _room(moves)
    for i in range(first, last):
        for j in range(moves.shape[1]):
            _locate(moves, stretch, i, j, corner, weights)
            for k in range(len(corner)):
                n, x, y, z = corner[k], weights[0, k], weights[1, k], weights[2, k]
                mass = masses[i, j, k]
                for node, share in ((n, mass - mass * x), (n + di, mass * x)):
                    far = share * y
                    near = share - far
                    total[node] += near - near * z
                    total[node + dk] += near * z
                    total[node + dj] += far - far * z
                    total[node + dj + dk] += far * z


@compiled
def _count_change(
    moves: Floats,
    stretch: Any,
    masses: Floats,
    change: Floats,
    growth: Floats,
    total: Floats,
    first: int,
    last: int,
) -> None:
    corner, weights, di, dj, dk = _room(moves)
    for i in range(first, last):
        for j in range(moves.shape[1]):
            _locate(moves, stretch, i, j, corner, weights)
            for k in range(len(corner)):
                n, x, y, z = corner[k], weights[0, k], weights[1, k], weights[2, k]
                dx, dy, dz = change[i, j, 0, k], change[i, j, 1, k], stretch * change[i, j, 2, k]
                mass, gain = masses[i, j, k], growth[i, j, k]
                for plane, share, shift in ((n, 1 - x, -dx), (n + di, 1.0 * x, dx)):
                    u, du = mass * share, mass * (shift + gain * share)
                    for node, v, dv in ((plane, 1 - y, -dy), (plane + dj, 1.0 * y, dy)):
                        across = du * v + u * dv
                        total[node] += across * (1 - z) - u * v * dz
                        total[node + dk] += across * z + u * v * dz


@compiled
def _pull(
    moves: Floats,
    stretch: Any,
    masses: Floats,
    pull: Floats,
    on_moves: Floats,
    on_log_mass: Floats,
    first: int,
    last: int,
) -> float:
    corner, weights, di, dj, dk = _room(moves)
    on_stretch = 0.0
    for i in range(first, last):
        for j in range(moves.shape[1]):
            _locate(moves, stretch, i, j, corner, weights)
            of_row = moves.dtype.type(0)
            for k in range(len(corner)):
                n, x, y, z = corner[k], weights[0, k], weights[1, k], weights[2, k]
                # Interpolate along the four edges in z, then in y, and then in x.
                a, a_by_z = _between(pull[n], pull[n + dk], z)
                b, b_by_z = _between(pull[n + dj], pull[n + dj + dk], z)
                c, c_by_z = _between(pull[n + di], pull[n + di + dk], z)
                d, d_by_z = _between(pull[n + di + dj], pull[n + di + dj + dk], z)
                (near, near_by_y), (far, far_by_y) = _between(a, b, y), _between(c, d, y)
                near_by_z, far_by_z = _between(a_by_z, b_by_z, y)[0], _between(c_by_z, d_by_z, y)[0]
                (value, by_x), mass = _between(near, far, x), masses[i, j, k]
                along = mass * _between(near_by_z, far_by_z, x)[0]
                on_log_mass[i, j, k] = mass * value
                on_moves[i, j, 0, k] = mass * by_x
                on_moves[i, j, 1, k] = mass * _between(near_by_y, far_by_y, x)[0]
                on_moves[i, j, 2, k] = stretch * along
                of_row += along * moves[i, j, 2, k]
            on_stretch += float(of_row)
    return on_stretch


@compiled
def _between(low: Any, high: Any, share: Any) -> tuple[Any, Any]:
    """The linear interpolation between two nodes, and its slope."""
    return low + share * (high - low), high - low
