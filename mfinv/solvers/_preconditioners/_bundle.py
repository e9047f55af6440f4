"""A preconditioner for nearly exact data that fill a bundle of lines."""

from collections.abc import Callable

import numpy as np
from scipy import fft
from scipy.spatial.distance import pdist, squareform

from mfinv._support import Floats
from mfinv.operators import SymmetricOperator
from mfinv.parallel import in_parallel

_ORDER = 96
_JITTER = 1e-11


class BundleInverse(SymmetricOperator):
    """Approximate ``(C + noise I)⁻¹`` for a stationary field at every node of every line.

    Parameters
    ----------
    correlation : callable
        ``correlation(across, along)`` for two arrays of separations.
    positions : ndarray, shape (n_lines, d)
    n_nodes : int
    step : float
    noise : float
        The noise variance, in units of the field's.

    Notes
    -----
    The eigenvectors of the correlation across lines are taken as independent, which is exact for
    a separable field. Each is whitened along the line of sight by an autoregression. Unlike a
    few nearest neighbours, this stays accurate when the field is very smooth and the noise tiny.
    Its cost grows as the cube of the number of lines.
    """

    def __init__(
        self,
        correlation: Callable[[Floats, Floats], Floats],
        positions: Floats,
        n_nodes: int,
        step: float,
        noise: float,
    ) -> None:
        super().__init__((len(positions), n_nodes), "BundleInverse")
        apart = np.append(0.0, pdist(positions))

        def at_lag(lag: int) -> Floats:
            values = correlation(apart, np.full(len(apart), lag * step))
            return np.asarray(squareform(values[1:]) + values[0] * np.eye(len(positions)))

        self._basis = np.linalg.eigh(at_lag(0))[1]

        def project(start: int, stop: int) -> list[Floats]:
            lags = range(start, stop)
            return [(at_lag(lag) @ self._basis * self._basis).sum(axis=0) for lag in lags]

        lagged = np.concatenate(in_parallel(project, min(n_nodes, _ORDER), len(apart))).T
        lagged[:, 0] += noise + _JITTER * lagged[:, 0].max()
        self._opening = _innovations(lagged)
        self._size = fft.next_fast_len(n_nodes, real=True)
        self._filters = fft.rfft(self._opening[:, -1, ::-1], self._size)

    def forward(self, x: Floats) -> Floats:
        x = self._basis.T @ x
        order, n_nodes = self._opening.shape[1], x.shape[1]
        # The first nodes have too few before them for the full filter.
        opening = (self._opening @ x[:, :order, None]).swapaxes(1, 2) @ self._opening
        white = fft.irfft(fft.rfft(x, self._size) * self._filters, self._size)
        white[:, :order] = white[:, n_nodes:] = 0
        y = fft.irfft(fft.rfft(white) * self._filters.conj(), self._size)[:, :n_nodes]
        y[:, :order] += opening[:, 0]
        return np.asarray(self._basis @ y)


def _innovations(lagged: Floats) -> Floats:
    """The inverse Cholesky factor of each row's Toeplitz matrix, by Levinson's recursion."""
    n_rows, order = lagged.shape
    factor = np.zeros((n_rows, order, order))
    filters, variance = np.zeros((n_rows, order)), np.abs(lagged[:, :1])
    filters[:, 0] = 1
    is_sound = np.ones((n_rows, 1), dtype=bool)
    for n in range(order):
        if n:
            reflection = (filters[:, :n] * lagged[:, n:0:-1]).sum(axis=1, keepdims=True) / variance
            # Where roundoff has spoiled the correlations, the filter stops growing.
            is_sound &= np.abs(reflection) < 1
            reflection *= is_sound
            filters[:, : n + 1] -= reflection * filters[:, n::-1]
            variance *= 1 - reflection**2
        factor[:, n, : n + 1] = filters[:, n::-1] / np.sqrt(variance)
    return factor
