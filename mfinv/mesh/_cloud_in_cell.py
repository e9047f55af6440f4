"""Between particles and mesh nodes, with linear weights both ways so that momentum is conserved."""

import math
from typing import Any

import numpy as np

from mfinv._support import Floats, compiled
from mfinv.mesh._mesh import Mesh
from mfinv.parallel import in_parallel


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
    values = np.empty(len(places))
    in_parallel(lambda i, j: _interpolate(field, places[i:j], values[i:j]), len(places), cost=1)
    return values


@compiled
def _nodes_around(x: float, n: int) -> tuple[Any, Any, float]:
    """The nodes below and above ``x``, and the weight of the upper one."""
    below = math.floor(x)
    weight = x - below
    above = below + 1
    if not 0 < above < n:
        below, above = below % n, above % n
    return np.uintp(below), np.uintp(above), weight  # unsigned indices need no test for wrapping


@compiled
def _assign(
    positions: Floats,
    per_cell: Floats,
    offset: float,
    total: Floats,
    first: int,
    last: int,
) -> None:
    nx, ny, nz = total.shape
    for p in range(len(positions)):
        i0, i1, x = _nodes_around(positions[p, 0] * per_cell[0] - offset, nx)
        if not (first <= i0 < last or first <= i1 < last):
            continue
        j0, j1, y = _nodes_around(positions[p, 1] * per_cell[1] - offset, ny)
        k0, k1, z = _nodes_around(positions[p, 2] * per_cell[2] - offset, nz)
        for i, share in ((i0, 1 - x), (i1, x)):
            if first <= i < last:
                total[i, j0, k0] += share * (1 - y) * (1 - z)
                total[i, j0, k1] += share * (1 - y) * z
                total[i, j1, k0] += share * y * (1 - z)
                total[i, j1, k1] += share * y * z


@compiled
def _interpolate(field: Floats, places: Floats, values: Floats) -> None:
    nx, ny, nz = field.shape
    for p in range(len(places)):
        i0, i1, x = _nodes_around(places[p, 0], nx)
        j0, j1, y = _nodes_around(places[p, 1], ny)
        k0, k1, z = _nodes_around(places[p, 2], nz)
        values[p] = 0.0
        for i, share in ((i0, 1 - x), (i1, x)):
            near = (1 - z) * field[i, j0, k0] + z * field[i, j0, k1]
            far = (1 - z) * field[i, j1, k0] + z * field[i, j1, k1]
            values[p] += share * ((1 - y) * near + y * far)


@compiled
def _accelerate(
    positions: Floats, velocities: Floats, per_cell: Floats, force: Floats, drag: float, push: float
) -> None:
    nx, ny, _, nz = force.shape
    for p in range(len(positions)):
        i0, i1, x = _nodes_around(positions[p, 0] * per_cell[0], nx)
        j0, j1, y = _nodes_around(positions[p, 1] * per_cell[1], ny)
        k0, k1, z = _nodes_around(positions[p, 2] * per_cell[2], nz)
        pull_x = pull_y = pull_z = 0.0
        for i, j, share in (
            (i0, j0, (1 - x) * (1 - y)),
            (i0, j1, (1 - x) * y),
            (i1, j0, x * (1 - y)),
            (i1, j1, x * y),
        ):
            below, above = share * (1 - z), share * z
            pull_x += below * force[i, j, 0, k0] + above * force[i, j, 0, k1]
            pull_y += below * force[i, j, 1, k0] + above * force[i, j, 1, k1]
            pull_z += below * force[i, j, 2, k0] + above * force[i, j, 2, k1]
        velocities[p, 0] = drag * velocities[p, 0] + push * pull_x
        velocities[p, 1] = drag * velocities[p, 1] + push * pull_y
        velocities[p, 2] = drag * velocities[p, 2] + push * pull_z
