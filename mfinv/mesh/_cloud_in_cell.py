"""Cloud in cell: between particles and a periodic mesh's nodes, with linear weights both ways.

Particles come in two forms. Free ones have ``(n, 3)`` positions. Those of a lattice, one a cell,
have ``moves``: displacements in cells from half way between the nodes, of shape
``(nx, ny, 3, nz)``, where ``stretch`` multiplies those along z. Both forms find their nodes by
:func:`_wrapped`, are counted by :func:`_spread`, and read a field by :func:`_read`.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mfinv._support import Floats, compiled
from mfinv.mesh._mesh import Mesh
from mfinv.parallel import in_parallel

_FURTHEST = 1e4  # cells; a longer move is taken for a failure


def assign(mesh: Mesh, positions: Floats, offset: float) -> Floats:
    """The particles, counted on nodes at (index + ``offset``) × cell."""
    total = np.zeros(mesh.shape, dtype=np.float32)
    mesh.in_slabs(
        lambda first, last: _assign(positions, 1 / mesh.cell, offset, total, first, last),
        len(positions),
    )
    return total


def accelerate(
    mesh: Mesh, positions: Floats, velocities: Floats, force: Floats, drag: float, push: float
) -> None:
    """Replace each velocity by ``drag`` × itself + ``push`` × the force at its particle."""
    in_parallel(
        lambda i, j: _accelerate(positions[i:j], velocities[i:j], 1 / mesh.cell, force, drag, push),
        len(positions),
        cost=1,
    )


def interpolate(field: Floats, places: Floats) -> Floats:
    """A periodic field at ``(n, 3)`` places, which are counted in nodes."""
    field = np.ascontiguousarray(field)
    values = np.empty(len(places))
    in_parallel(lambda i, j: _interpolate(field, places[i:j], values[i:j]), len(places), cost=1)
    return values


def count_moved(moves: Floats, stretch: float, masses: Floats) -> Floats:
    """The masses of a lattice's particles, summed on the nodes."""
    factor = moves.dtype.type(stretch)
    return _added_up(moves, lambda total, i, j: _count(moves, factor, masses, total, i, j))


def count_change(
    moves: Floats, stretch: float, masses: Floats, change: Floats, growth: Floats
) -> Floats:
    """The derivative of :func:`count_moved` along a ``change`` of moves and of ln ``masses``."""
    arrays = moves, moves.dtype.type(stretch), masses, change, growth
    return _added_up(moves, lambda total, i, j: _count_change(*arrays, total, i, j))


def count_adjoint(
    moves: Floats, stretch: float, masses: Floats, on_count: Floats
) -> tuple[Floats, Floats, float]:
    """From a derivative by :func:`count_moved` to those by the moves, ln masses and stretch."""
    wrapped = np.pad(on_count, (0, 1), "wrap").ravel()
    on_moves, on_log_mass = np.empty_like(moves), np.empty_like(masses)
    arrays = moves, moves.dtype.type(stretch), masses, wrapped, on_moves, on_log_mass
    sums = in_parallel(lambda i, j: _pull(*arrays, i, j), len(moves), masses[0].size)
    return on_moves, on_log_mass, float(sum(sums))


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
def _spread(total: Floats, node: Any, dj: Any, dk: Any, mass: Any, y: Any, z: Any) -> None:
    """Share a mass among four nodes of one plane of x, which lie ``dj`` and ``dk`` apart."""
    far = mass * y
    near = mass - far
    total[node] += near - near * z
    total[node + dk] += near * z
    total[node + dj] += far - far * z
    total[node + dj + dk] += far * z


@compiled
def _read(
    field: Floats, node: Any, di: Any, dj: Any, dk: Any, x: Any, y: Any, z: Any
) -> tuple[Any, Any, Any, Any]:
    """A flat field's value among eight nodes, and its slopes along x, y and z."""
    a, a_by_z = _between(field[node], field[node + dk], z)
    b, b_by_z = _between(field[node + dj], field[node + dj + dk], z)
    c, c_by_z = _between(field[node + di], field[node + di + dk], z)
    d, d_by_z = _between(field[node + di + dj], field[node + di + dj + dk], z)
    near, near_by_y = _between(a, b, y)
    far, far_by_y = _between(c, d, y)
    near_by_z = _between(a_by_z, b_by_z, y)[0]
    far_by_z = _between(c_by_z, d_by_z, y)[0]
    value, by_x = _between(near, far, x)
    return value, by_x, _between(near_by_y, far_by_y, x)[0], _between(near_by_z, far_by_z, x)[0]


@compiled
def _between(low: Any, high: Any, share: Any) -> tuple[Any, Any]:
    """The linear interpolation between two nodes, and its slope."""
    return low + share * (high - low), high - low


@compiled
def _around(x: float, n: int, stride: int) -> tuple[Any, Any, float]:
    """Along one axis of a flat field: the node below ``x``, the step to the next, and its weight.

    They are unsigned, which spares each access a test. A step back to the first node overflows.
    """
    node = math.floor(x)
    weight = x - node
    if not 0 <= node < n:
        node = _wrapped(x, n, 0.5)[0]
    step = stride if node + 1 < n else -node * stride
    return np.uintp(node * stride), np.uintp(step), weight


@compiled
def _assign(
    positions: Floats, per_cell: Floats, offset: float, total: Floats, first: int, last: int
) -> None:
    nx, ny, nz = total.shape
    flat = total.reshape(-1)
    start, stop = np.uintp(first * ny * nz), np.uintp(last * ny * nz)
    for p in range(len(positions)):
        i, di, x = _around(positions[p, 0] * per_cell[0] - offset, nx, ny * nz)
        if not (start <= i < stop or start <= i + di < stop):
            continue
        j, dj, y = _around(positions[p, 1] * per_cell[1] - offset, ny, nz)
        k, dk, z = _around(positions[p, 2] * per_cell[2] - offset, nz, 1)
        for plane, share in ((i, 1 - x), (i + di, x)):
            if start <= plane < stop:
                _spread(flat, plane + j + k, dj, dk, share, y, z)


@compiled
def _interpolate(field: Floats, places: Floats, values: Floats) -> None:
    nx, ny, nz = field.shape
    flat = field.reshape(-1)
    for p in range(len(places)):
        i, di, x = _around(places[p, 0], nx, ny * nz)
        j, dj, y = _around(places[p, 1], ny, nz)
        k, dk, z = _around(places[p, 2], nz, 1)
        values[p] = _read(flat, i + j + k, di, dj, dk, x, y, z)[0]


@compiled
def _accelerate(
    positions: Floats, velocities: Floats, per_cell: Floats, force: Floats, drag: float, push: float
) -> None:
    nx, ny, _, nz = force.shape
    flat = force.reshape(-1)
    for p in range(len(positions)):
        i, di, x = _around(positions[p, 0] * per_cell[0], nx, ny * 3 * nz)
        j, dj, y = _around(positions[p, 1] * per_cell[1], ny, 3 * nz)
        k, dk, z = _around(positions[p, 2] * per_cell[2], nz, 1)
        node, component = i + j + k, np.uintp(nz)
        # All three are read before any is written, so that their loads overlap.
        pull_x = _read(flat, node, di, dj, dk, x, y, z)[0]
        pull_y = _read(flat, node + component, di, dj, dk, x, y, z)[0]
        pull_z = _read(flat, node + component + component, di, dj, dk, x, y, z)[0]
        velocities[p, 0] = drag * velocities[p, 0] + push * pull_x
        velocities[p, 1] = drag * velocities[p, 1] + push * pull_y
        velocities[p, 2] = drag * velocities[p, 2] + push * pull_z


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
                _spread(total, n, dj, dk, mass - mass * x, y, z)
                _spread(total, n + di, dj, dk, mass * x, y, z)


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
                value, by_x, by_y, by_z = _read(pull, n, di, dj, dk, x, y, z)
                mass = masses[i, j, k]
                along = mass * by_z
                on_log_mass[i, j, k] = mass * value
                on_moves[i, j, 0, k] = mass * by_x
                on_moves[i, j, 1, k] = mass * by_y
                on_moves[i, j, 2, k] = stretch * along
                of_row += along * moves[i, j, 2, k]
            on_stretch += float(of_row)
    return on_stretch
