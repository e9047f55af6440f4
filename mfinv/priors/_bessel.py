"""From spectra to correlation functions, on one logarithmic grid."""

import functools
import math

import numpy as np
from scipy import fft
from scipy.special import loggamma

from mfinv._support import Floats, compiled

_SIZE = 8192
LOG_STEP = math.log(1e16) / _SIZE
GRID = np.exp((np.arange(_SIZE) - _SIZE // 2) * LOG_STEP)  # of wavenumbers, and of distances
# Each sample of a spectrum is spread over this much of ln k. That keeps a sharp edge from ringing
# below zero, so that the result is positive definite whatever the spectrum.
_BLUR = 2.3 * LOG_STEP


def transform(weights: Floats, order: int = 0, dimensions: int = 2) -> Floats:
    """``Σ weights(k) B(k r)`` for each ``r`` of the grid, by FFTLog (Hamilton 2000).

    ``B`` is the Bessel function ``J_order`` in two dimensions, and ``j_order`` in three.
    """

    def tilted(tilt: int) -> Floats:
        modes = fft.rfft(weights / GRID**tilt) * _mellin(tilt, order, dimensions)
        return np.asarray(fft.irfft(modes.conj()) / GRID**tilt)

    # Roundoff grows away from one end of the grid, so each end has a transform of its own. The
    # one for small r leaves out B(0), and must miss the pole that order 1 has at a tilt of −1.
    size = np.abs(weights)
    is_near = GRID * (size @ GRID) < size.sum()
    near = tilted(0 if order == 1 else -1) + (order == 0) * weights.sum()
    return np.where(is_near, near, tilted(1))


def place_of(distance: Floats) -> Floats:
    """Where distances lie on the grid, counted in its steps."""
    inside = np.clip(distance, GRID[2], GRID[-4])
    return np.asarray(np.log(inside) * (1 / LOG_STEP) + _SIZE // 2)


def look_up(table: Floats, places: Floats, last: float = _SIZE) -> Floats:
    """A table's values at the given places, or zero beyond ``last``."""
    values = np.empty(places.shape)
    _spline(table, np.ascontiguousarray(places).reshape(-1), float(last), values.reshape(-1))
    return values


@functools.cache
def _mellin(tilt: int, order: int, dimensions: int) -> Floats:
    s = tilt + 2j * np.pi * fft.rfftfreq(_SIZE, LOG_STEP)
    ratio = loggamma((order + s) / 2) - loggamma((order + dimensions - s) / 2)
    logarithm = ratio + (s - 1) * math.log(2) + (s * _BLUR) ** 2 / 2
    return np.asarray(np.exp(logarithm) * math.gamma(dimensions / 2) / LOG_STEP)


@compiled
def _spline(table: Floats, places: Floats, last: float, values: Floats) -> None:
    for i in range(len(places)):
        node = np.uint64(places[i] - 1)
        t = places[i] - 1 - node
        u = 1 - t
        total = (
            table[node] * u**3
            + table[node + np.uint64(1)] * (4 - 3 * t * t * (1 + u))
            + table[node + np.uint64(2)] * (4 - 3 * u * u * (1 + t))
            + table[node + np.uint64(3)] * t**3
        )
        values[i] = total / 6 if places[i] <= last else 0.0
