"""Derivatives on a periodic mesh, by differences.

A vector field has the shape ``(nx, ny, 3, nz)``. Each component of a row is then contiguous, which
lets the loops vectorise.
"""

from typing import Any

import numpy as np

from mfinv._support import Floats, compiled
from mfinv.parallel import in_parallel


def downhill(potential: Floats, per_cell: Floats, out: Floats | None = None) -> Floats:
    """Minus the gradient, to fourth order, with ``per_cell`` cells in a unit of length."""
    nx, ny, nz = potential.shape
    force = np.empty((nx, ny, 3, nz), potential.dtype) if out is None else out
    scale = (-per_cell / 12).astype(potential.dtype)
    in_parallel(lambda i, j: _gradient(potential, scale, force, i, j), nx, ny * nz)
    return force


def divergence(vectors: Floats, per_cell: Floats) -> Floats:
    """The divergence, which is the adjoint of :func:`downhill`."""
    nx, ny, _, nz = vectors.shape
    result, scale = np.empty((nx, ny, nz), vectors.dtype), (per_cell / 12).astype(vectors.dtype)
    in_parallel(lambda i, j: _divergence(vectors, scale, result, i, j), nx, ny * nz)
    return result


def laplacian(field: Floats, factor: float) -> Floats:
    """``factor`` times the sum of the six neighbours' excess over each node. It is symmetric."""
    result, scale = np.empty_like(field), field.dtype.type(factor)
    in_parallel(lambda i, j: _laplacian(field, scale, result, i, j), len(field), field[0].size)
    return result


@compiled
def _slope(far_below: Any, below: Any, above: Any, far_above: Any) -> Any:
    """Twelve times the derivative at the node between these four."""
    return np.float32(8) * (above - below) - (far_above - far_below)  # 8 would widen float32


@compiled
def _gradient(field: Floats, scale: Floats, result: Floats, first: int, last: int) -> None:
    nx, ny, nz = field.shape
    sx, sy, sz = scale
    row = np.empty(nz + 4, field.dtype)  # with the two nodes that lie beyond each end
    for i in range(first, last):
        i1, i2 = (i + 1) % nx, (i + 2) % nx
        for j in range(ny):
            j1, j2 = (j + 1) % ny, (j + 2) % ny
            for k in range(nz):
                row[k + 2] = field[i, j, k]
            row[0], row[1], row[-2], row[-1] = row[nz], row[nz + 1], row[2], row[3]
            for k in range(nz):
                result[i, j, 0, k] = sx * _slope(
                    field[i - 2, j, k], field[i - 1, j, k], field[i1, j, k], field[i2, j, k]
                )
            for k in range(nz):
                result[i, j, 1, k] = sy * _slope(
                    field[i, j - 2, k], field[i, j - 1, k], field[i, j1, k], field[i, j2, k]
                )
            for k in range(nz):
                result[i, j, 2, k] = sz * _slope(row[k], row[k + 1], row[k + 3], row[k + 4])


@compiled
def _divergence(v: Floats, scale: Floats, result: Floats, first: int, last: int) -> None:
    nx, ny, nz = result.shape
    sx, sy, sz = scale
    row = np.empty(nz + 4, v.dtype)
    for i in range(first, last):
        i1, i2 = (i + 1) % nx, (i + 2) % nx
        for j in range(ny):
            j1, j2 = (j + 1) % ny, (j + 2) % ny
            for k in range(nz):
                row[k + 2] = v[i, j, 2, k]
            row[0], row[1], row[-2], row[-1] = row[nz], row[nz + 1], row[2], row[3]
            for k in range(nz):
                by_x = _slope(v[i - 2, j, 0, k], v[i - 1, j, 0, k], v[i1, j, 0, k], v[i2, j, 0, k])
                by_y = _slope(v[i, j - 2, 1, k], v[i, j - 1, 1, k], v[i, j1, 1, k], v[i, j2, 1, k])
                by_z = _slope(row[k], row[k + 1], row[k + 3], row[k + 4])
                result[i, j, k] = sx * by_x + sy * by_y + sz * by_z


@compiled
def _laplacian(field: Floats, scale: Any, result: Floats, first: int, last: int) -> None:
    nx, ny, nz = field.shape
    six, row = field.dtype.type(6), np.empty(nz + 2, field.dtype)
    for i in range(first, last):
        i1 = (i + 1) % nx
        for j in range(ny):
            j1 = (j + 1) % ny
            for k in range(nz):
                row[k + 1] = field[i, j, k]
            row[0], row[-1] = row[nz], row[1]
            for k in range(nz):
                across = field[i - 1, j, k] + field[i1, j, k] + field[i, j - 1, k] + field[i, j1, k]
                result[i, j, k] = scale * (across + row[k] + row[k + 2] - six * row[k + 1])
