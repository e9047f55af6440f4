"""Exponential covariance along the line of sight, at any spacing."""

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import Floats, compiled, count, finite_floats, positive, recycled_array
from mfinv.errors import InputError
from mfinv.operators._base import SymmetricOperator
from mfinv.parallel import in_parallel


class MarkovCovariance(SymmetricOperator):
    """Correlate unevenly spaced nodes along each line with ``exp(−|Δz| / length)``, exactly.

    Parameters
    ----------
    length : float
    z : array_like, shape (n_nodes,)
        In rising order.
    n_lines : int

    Notes
    -----
    Interpolating this kinked kernel from a regular lattice converges only in first order. But it
    is a product of the decays between neighbours, so one sweep each way applies it in ``O(n)``.
    """

    def __init__(self, length: float, z: ArrayLike, n_lines: int) -> None:
        nodes = finite_floats(z, "z")
        if nodes.ndim != 1 or nodes.size == 0 or (np.diff(nodes) < 0).any():
            raise InputError("z must be a 1D array in rising order")
        dims = (count(n_lines, "n_lines", 0), len(nodes))
        super().__init__(dims, "K_along")
        self._decay = np.exp(-np.diff(nodes) / positive(length, "length"))

    def forward(self, x: Floats) -> Floats:
        y = recycled_array(x.shape)
        in_parallel(lambda a, b: _sweep(self._decay, x[a:b], y[a:b]), len(x), x.shape[1])
        return y


@compiled
def _sweep(decay: Floats, x: Floats, y: Floats) -> None:
    for line in range(len(x)):
        y[line, 0] = from_below = x[line, 0]
        for gap in range(len(decay)):
            from_below = from_below * decay[gap] + x[line, gap + 1]
            y[line, gap + 1] = from_below
        from_above = 0.0
        for gap in range(len(decay) - 1, -1, -1):
            from_above = (from_above + x[line, gap + 1]) * decay[gap]
            y[line, gap] += from_above
