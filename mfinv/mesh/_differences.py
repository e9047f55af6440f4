"""Derivatives on a periodic mesh, by differences."""

from typing import Any

import numpy as np

from mfinv._support import Floats, compiled
from mfinv.parallel import in_parallel


def downhill(potential: Floats, per_cell: Floats, out: Floats | None = None) -> Floats:
    """Minus the gradient, ``(nx, ny, nz, 3)``, to fourth order, with ``per_cell`` cells a unit."""
    force = np.empty((*potential.shape, 3), potential.dtype) if out is None else out
    scale = (per_cell / 12).astype(potential.dtype)
    in_parallel(
        lambda i, j: _downhill(potential, scale, force, i, j), len(potential), potential[0].size
    )
    return force


def divergence(vectors: Floats, per_cell: Floats) -> Floats:
    """The divergence, which is the adjoint of :func:`downhill`."""
    result = np.empty(vectors.shape[:3], vectors.dtype)
    scale = (per_cell / 12).astype(vectors.dtype)
    in_parallel(lambda i, j: _divergence(vectors, scale, result, i, j), len(result), result[0].size)
    return result


def laplacian(field: Floats, factor: float) -> Floats:
    """``factor`` times the sum of the six neighbours' excess over each node. It is symmetric."""
    result, scale = np.empty_like(field), field.dtype.type(factor)
    in_parallel(lambda i, j: _laplacian(field, scale, result, i, j), len(field), field[0].size)
    return result


@compiled
def _laplacian(field: Floats, scale: Any, result: Floats, first: int, last: int) -> None:
    nx, ny, nz = field.shape
    six, row = field.dtype.type(6), np.empty(nz + 2, field.dtype)
    for i in range(first, last):
        for j in range(ny):
            here, out = field[i, j], result[i, j]
            a, b = field[i - 1, j], field[(i + 1) % nx, j]
            c, d = field[i, j - 1], field[i, (j + 1) % ny]
            for k in range(nz):
                row[k + 1] = here[k]
            row[0], row[-1] = here[-1], here[0]
            for k in range(nz):
                out[k] = scale * (a[k] + b[k] + c[k] + d[k] + row[k] + row[k + 2] - six * here[k])


@compiled
def _downhill(potential: Floats, scale: Floats, force: Floats, first: int, last: int) -> None:
    nx, ny, nz = potential.shape
    eight = potential.dtype.type(8)  # or single precision would be widened
    row = np.empty(nz + 4, dtype=potential.dtype)
    for i in range(first, last):
        for j in range(ny):
            for k in range(nz):
                row[k + 2] = potential[i, j, k]
            row[0], row[1], row[-2], row[-1] = row[nz], row[nz + 1], row[2], row[3]
            i1, i2, j1, j2 = (i + 1) % nx, (i + 2) % nx, (j + 1) % ny, (j + 2) % ny
            for k in range(nz):
                force[i, j, k, 0] = scale[0] * (
                    eight * (potential[i - 1, j, k] - potential[i1, j, k])
                    - (potential[i - 2, j, k] - potential[i2, j, k])
                )
                force[i, j, k, 1] = scale[1] * (
                    eight * (potential[i, j - 1, k] - potential[i, j1, k])
                    - (potential[i, j - 2, k] - potential[i, j2, k])
                )
                force[i, j, k, 2] = scale[2] * (
                    eight * (row[k + 1] - row[k + 3]) - (row[k] - row[k + 4])
                )


@compiled
def _divergence(vectors: Floats, scale: Floats, result: Floats, first: int, last: int) -> None:
    nx, ny, nz = result.shape
    eight, flat = vectors.dtype.type(8), vectors.reshape(nx, ny, 3 * nz)
    sx, sy, sz = scale[0], scale[1], scale[2]
    row, sums = np.empty(nz + 4, vectors.dtype), np.empty(3 * nz, vectors.dtype)
    for i in range(first, last):
        for j in range(ny):
            # Whole rows vectorise, so all three components are differenced and one is kept.
            here, out = flat[i, j], result[i, j]
            a, b, c, d = (
                flat[i - 2, j],
                flat[i - 1, j],
                flat[(i + 1) % nx, j],
                flat[(i + 2) % nx, j],
            )
            e, f, g, h = (
                flat[i, j - 2],
                flat[i, j - 1],
                flat[i, (j + 1) % ny],
                flat[i, (j + 2) % ny],
            )
            for n in range(3 * nz - 1):
                by_x = eight * (c[n] - b[n]) - (d[n] - a[n])
                by_y = eight * (g[n + 1] - f[n + 1]) - (h[n + 1] - e[n + 1])
                sums[n] = sx * by_x + sy * by_y
            for k in range(nz):
                row[k + 2] = here[3 * k + 2]
            row[0], row[1], row[-2], row[-1] = row[nz], row[nz + 1], row[2], row[3]
            for k in range(nz):
                by_z = eight * (row[k + 3] - row[k + 1]) - (row[k + 4] - row[k])
                out[k] = sums[3 * k] + sz * by_z
