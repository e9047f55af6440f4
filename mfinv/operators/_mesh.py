"""Stand a square mesh in for lines that crowd within one correlation length."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mfinv._support import Floats
from mfinv.kernels import Kernel
from mfinv.operators._pointwise import STENCIL
from mfinv.operators._resolving import resolving_step
from mfinv.operators._two_level import interpolation_from_mesh
from mfinv.parallel import in_parallel

_FEW_LINES = 1000
_COLUMNS_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class Mesh:
    """Points from which a smooth field on many more lines is interpolated."""

    points: Floats
    weights: Any  # sparse, (n_lines, n_points)

    def to_lines(self, x: Floats) -> Floats:
        """Interpolate."""
        return _times(self.weights, x)

    def from_lines(self, y: Floats) -> Floats:
        """The adjoint."""
        return _times(self.weights.T, y)


def mesh_for(kernel: Kernel, positions: Floats, error: float) -> Mesh | None:
    """A mesh that misses the kernel by at most ``error``, if it has far fewer points than lines."""
    n_lines = len(positions)
    if not error or n_lines <= _FEW_LINES or positions.shape[1] != 2:
        return None
    step = resolving_step(kernel, error)
    if len(np.unique(np.floor(positions / step) @ [1, 1j])) > n_lines / 2:
        return None  # the occupied cells alone are too many, and are far quicker to count
    points, weights = interpolation_from_mesh(positions, step, STENCIL)
    return Mesh(points, weights) if len(points) <= n_lines / 2 else None


def _times(matrix: Any, x: Floats) -> Floats:
    y = np.empty((matrix.shape[0], x.shape[1]))

    def multiply(first: int, last: int) -> None:
        columns = slice(first * _COLUMNS_AT_ONCE, last * _COLUMNS_AT_ONCE)
        y[:, columns] = matrix @ np.ascontiguousarray(x[:, columns])

    in_parallel(multiply, -(-x.shape[1] // _COLUMNS_AT_ONCE), np.inf)
    return y
