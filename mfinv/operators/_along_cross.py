"""Covariance along the line of sight between two sets of positions."""

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import Floats, count, finite_floats
from mfinv.errors import InputError
from mfinv.kernels import Kernel, reach
from mfinv.operators._base import Operator
from mfinv.parallel import in_parallel

_TARGETS_PER_BLOCK = 64
_SOURCES_PER_BLOCK = 2048
_ROUNDOFF = 1e-16


class AlongCrossCovariance(Operator):
    """Carry a field from ``source`` positions on each line to ``target`` positions.

    Parameters
    ----------
    kernel : Kernel
    target, source : array_like
        Positions along the line of sight, in any order and at any spacing.
    n_lines : int

    Notes
    -----
    ``y[l, i] = Σ_j kernel(|target[i] − source[j]|) x[l, j]``. The matrix is banded, and each block
    of the band is made when it is needed and then dropped.
    """

    def __init__(self, kernel: Kernel, target: ArrayLike, source: ArrayLike, n_lines: int) -> None:
        self._kernel = kernel
        self._target = finite_floats(target, "target")
        self._source = finite_floats(source, "source")
        if self._target.ndim != 1 or self._source.ndim != 1:
            raise InputError("target and source must be 1D arrays of positions")
        n_lines = count(n_lines, "n_lines", 0)
        super().__init__((n_lines, len(self._source)), (n_lines, len(self._target)), "K_along")
        self._reach = reach(kernel, _ROUNDOFF)

    def forward(self, x: Floats) -> Floats:
        return self._carry(x, self._source, self._target)

    def backward(self, y: Floats) -> Floats:
        return self._carry(y, self._target, self._source)

    def _carry(self, x: Floats, source: Floats, target: Floats) -> Floats:
        if (np.diff(source) < 0).any():
            order = np.argsort(source)
            x, source = x[:, order], source[order]
        order = np.argsort(target)
        y = np.empty((len(x), len(target)))

        def fill(first_block: int, last_block: int) -> None:
            for block in range(first_block, last_block):
                columns = order[block * _TARGETS_PER_BLOCK : (block + 1) * _TARGETS_PER_BLOCK]
                z = target[columns]
                low, high = np.searchsorted(source, [z[0] - self._reach, z[-1] + self._reach])
                total = np.zeros((len(x), len(z)))
                for start in range(low, high, _SOURCES_PER_BLOCK):
                    near = slice(start, min(start + _SOURCES_PER_BLOCK, high))
                    total += x[:, near] @ self._kernel(np.abs(source[near, None] - z))
                y[:, columns] = total

        in_parallel(
            fill, -(-len(target) // _TARGETS_PER_BLOCK), _TARGETS_PER_BLOCK * (len(x) + 256)
        )
        return y
