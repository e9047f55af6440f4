"""From spectra to correlation functions, by FFTLog (Hamilton 2000)."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import fft
from scipy.special import loggamma

from mfinv._support import Floats, compiled

_SIZE = 8192
LOG_STEP = math.log(1e16) / _SIZE
GRID = np.exp((np.arange(_SIZE) - _SIZE // 2) * LOG_STEP)  # of wavenumbers, and of distances
# Each sample of a spectrum is spread over 2.3 steps of ln k. That keeps a sharp edge from ringing
# below zero, so that the result is positive definite whatever the spectrum.
_BLUR = np.exp(-np.square(np.arange(-21, 22) / 2.3) / 2)


def hankel(rows: Floats, grid: Floats, order: float = 0, bias: float = 0) -> Floats:
    """``∫ row(k) J_order(k r) k dk``, which is its own inverse.

    The geometric ``grid`` holds both k and r. A ``bias`` moves the roundoff towards one end of it.
    This is ``scipy.fft.fht``, but for keeping the coefficients, which take most of that one's time.
    """
    coefficients = _mellin(len(grid), grid[0], grid[-1], order, bias)
    modes = fft.rfft(rows * grid ** (1 - bias)) * coefficients
    return np.asarray(fft.irfft(modes.conj()) / grid ** (1 + bias))


@functools.cache
def _mellin(size: int, first: float, last: float, order: float, bias: float) -> Floats:
    """``∫ x^(s − 1) J_order(x) dx`` for each mode, with the phase of the grid's first point."""
    frequency = 2 * np.pi * fft.rfftfreq(size, math.log(last / first) / (size - 1))
    s = 1 + bias + 1j * frequency
    ratio = loggamma((order + s) / 2) - loggamma((order + 2 - s) / 2)
    return np.asarray(np.exp(ratio + (s - 1) * math.log(2) - 2j * frequency * math.log(first)))


def bessel_sum(weights: Floats, order: int = 0, dimensions: int = 2) -> Floats:
    """``Σ weights(k) B(k r)`` for each row of weights, with both k and r on :data:`GRID`.

    ``B`` is the Bessel function ``J_order`` in two dimensions, and ``j_order`` in three.
    """
    blurred = np.apply_along_axis(np.convolve, -1, weights, _BLUR / _BLUR.sum(), "same")
    # j_n(x) = √(π / 2x) J_(n + 1/2)(x)
    half = dimensions / 2 - 1
    rows = blurred / (LOG_STEP * GRID ** (2 + half))
    factor = (math.pi / 2 / GRID) ** half
    # Roundoff grows away from one end of the grid, so each end has a transform of its own. The
    # one for small r leaves out B(0), and must miss the pole that order 1 has at a bias of −2.
    far = factor * hankel(rows, GRID, order + half, -half)
    near = factor * hankel(rows, GRID, order + half, (-1 if order == 1 else -2) - half)
    if order == 0:
        near += weights.sum(axis=-1, keepdims=True)
    size = np.abs(weights)
    is_near = GRID * (size @ GRID)[..., None] < size.sum(axis=-1, keepdims=True)
    return np.asarray(np.where(is_near, near, far))


def place_of(distance: Floats) -> Floats:
    """Where distances lie on the grid, counted in its steps."""
    inside = np.clip(distance, GRID[2], GRID[-4])
    return np.asarray(np.log(inside) * (1 / LOG_STEP) + _SIZE // 2)


def look_up(table: Floats, places: Floats, last: float = _SIZE) -> Floats:
    """A table's values at the given places, or zero beyond ``last``."""
    values = np.empty(places.shape)
    _spline(table, np.ascontiguousarray(places).reshape(-1), float(last), values.reshape(-1))
    return values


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


@dataclass(frozen=True, eq=False)
class Multipoles:
    """``C = Σ terms[n](s) μ^(2n + is_odd)`` at a distance ``s``, whose cosine with z is ``μ``.

    The terms are tables on the logarithmic grid of distances.
    """

    terms: Floats
    is_odd: bool

    @classmethod
    def of(cls, weights: Floats, angular: Floats, quarter_turns: int) -> "Multipoles":
        """The covariance of waves with these variances at the grid's wavenumbers.

        Each is multiplied by ``i^quarter_turns Σ angular[n] μⁿ``, whose powers must be all odd or
        all even, as ``quarter_turns`` is.
        """
        factors, parity = legendre.poly2leg(angular), quarter_turns % 2
        terms = np.zeros((len(factors), len(weights)))
        for order in range(parity, len(factors), 2):
            sign = (1j ** (order + quarter_turns)).real
            powers = legendre.leg2poly([0] * order + [sign * factors[order]])
            terms[: len(powers)] += np.outer(powers, bessel_sum(weights, order, 3))
        return cls(terms[parity::2].copy(), bool(parity))

    def __sub__(self, other: "Multipoles") -> "Multipoles":
        return Multipoles(self.terms - other.terms, self.is_odd)

    def __mul__(self, window: Floats) -> "Multipoles":
        return Multipoles(self.terms * window, self.is_odd)

    def reach(self, floor: float) -> float:
        """The distance past which it stays below this share of its largest value."""
        sizes = np.abs(self.terms).sum(axis=0)
        return float(GRID[np.flatnonzero(sizes > floor * sizes.max()).max(initial=0)])

    def __call__(self, across: Floats, along: Floats) -> Floats:
        distance = np.sqrt(np.square(across) + np.square(along))
        places = place_of(distance)
        total = look_up(self.terms[-1], places)
        if len(self.terms) == 1 and not self.is_odd:
            return total
        mu = along / np.where(distance > 0, distance, 1)
        for term in self.terms[-2::-1]:
            total = total * np.square(mu) + look_up(term, places)
        return total * mu if self.is_odd else total
