"""The preconditioners with next to no set-up: Jacobi's, and a Kalman filter along each line."""

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import Floats, Ints, compiled, finite_floats, plain, recycled_array
from mfinv.errors import InputError
from mfinv.kernels import Kernel
from mfinv.operators import SymmetricOperator
from mfinv.parallel import in_parallel

_LENGTHS_SUMMED = 8


class Jacobi(SymmetricOperator):
    """Divide by the diagonal of S: free to set up, and enough when noise dominates.

    Parameters
    ----------
    diagonal : array_like, shape (n_pixels,)
        The diagonal of S.

    Notes
    -----
    ``y[p] = x[p] / diagonal[p]``.
    """

    def __init__(self, diagonal: ArrayLike) -> None:
        values = finite_floats(diagonal, "diagonal")
        if values.ndim != 1 or (values <= 0).any():
            raise InputError("the diagonal must be a 1D array of positive numbers")
        super().__init__(values.shape, "Jacobi")
        self._inverse = 1 / values

    @property
    def log_determinant(self) -> float:
        """That of the approximation to ``S``."""
        return -float(np.log(self._inverse).sum())

    def forward(self, x: Floats) -> Floats:
        y = recycled_array(x.shape)
        in_parallel(lambda a, b: np.multiply(x[a:b], self._inverse[a:b], out=y[a:b]), len(x), 0.25)
        return y


class MarkovInverse(SymmetricOperator):
    """The inverse of ``diag(noise) + signal_i signal_j exp(−|z_i − z_j| / length)`` on each line.

    It takes twelve bytes a pixel and next to no set-up. Where sightlines are too far apart to
    share much, it does about as well as the sparse inverse.

    Attributes
    ----------
    filter : ndarray, shape (n_pixels, 3)
        For each pixel: the inverse variance of its innovation, and the weights with which its
        prediction and its value give the next pixel's prediction.
    """

    def __init__(
        self, offsets: Ints, z: Floats, length: float, signal: Floats, noise: Floats
    ) -> None:
        super().__init__(len(z), "MarkovInverse")
        self._offsets = plain(offsets, np.int64)
        self._cost = len(z) / max(len(offsets) - 1, 1)
        # Any fixed filter gives a valid preconditioner, so single precision does.
        self.filter = np.empty((len(z), 3), dtype=np.float32)

        def design(a: int, b: int) -> None:
            own = slice(offsets[a], offsets[b])
            decay = np.exp(-np.abs(np.diff(z[own], append=np.inf)) / length)
            given = decay, plain(signal[own]), plain(noise[own])
            _design(offsets[a : b + 1] - offsets[a], *given, self.filter[own])

        in_parallel(design, len(offsets) - 1, self._cost)

    def forward(self, x: Floats) -> Floats:
        y = recycled_array(x.shape)
        in_parallel(
            lambda a, b: _apply(self._offsets[a : b + 1], self.filter, x, y),
            len(self._offsets) - 1,
            self._cost,
        )
        return y


def markov_length(along: Kernel) -> float:
    """The length of the exponential that has the same power as a kernel in long waves."""
    lags = np.linspace(0, _LENGTHS_SUMMED * along.length, 129)
    return max(float(np.trapezoid(along(lags), lags)), along.length / 2)


def finest_power(along: Kernel, spacing: float) -> float:
    """The power of the wave that alternates between pixels, over that of white noise."""
    steps = np.arange(1, min(int(4 * _LENGTHS_SUMMED * along.length / spacing), 4096) + 2)
    return max(1 + 2 * float((-1.0) ** steps @ along(steps * spacing)), 0.0)


@compiled
def _design(offsets: Ints, decay: Floats, signal: Floats, noise: Floats, rows: Floats) -> None:
    for line in range(len(offsets) - 1):
        variance, last = 1.0, offsets[line + 1] - 1  # that of the field, given the earlier pixels
        for i in range(offsets[line], last + 1):
            total = signal[i] ** 2 * variance + noise[i]
            carried = decay[i] * signal[i + 1] if i < last else 0.0
            rows[i, 0] = min(1 / total, 1e30)
            rows[i, 1] = carried / signal[i] * noise[i] / total if signal[i] else 0.0
            rows[i, 2] = carried * signal[i] * variance / total
            variance = 1 - decay[i] ** 2 * (1 - variance * noise[i] / total)


@compiled
def _apply(offsets: Ints, rows: Floats, x: Floats, y: Floats) -> None:
    for line in range(len(offsets) - 1):
        start, stop, predicted = np.uint64(offsets[line]), np.uint64(offsets[line + 1]), 0.0
        for i in range(start, stop):
            y[i] = rows[i, 0] * (x[i] - predicted)
            predicted = rows[i, 1] * predicted + rows[i, 2] * x[i]
        later = 0.0
        for back in range(stop - start):
            j = stop - np.uint64(1) - np.uint64(back)
            y[j], later = y[j] - rows[j, 2] * later, y[j] + rows[j, 1] * later
