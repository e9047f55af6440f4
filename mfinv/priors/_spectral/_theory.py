"""What a 3D spectrum implies for density and velocity on lines: equations (B8), (B12), (B13)."""

import dataclasses
import functools
import math

import numpy as np
from numpy.polynomial import polynomial
from scipy.integrate import cumulative_trapezoid

from mfinv._support import Floats
from mfinv.errors import InputError
from mfinv.kernels import CorrelationCut
from mfinv.priors._spectral._hankel import GRID, LOG_STEP, Multipoles
from mfinv.priors._tabulated import K, Tabulated

_LOG_K = np.log(K)
_DIVERGENT = 0.01  # of a variance, in the last e-fold of the table
_SQUEEZE = 30  # moves a box's uniform wave to a k_across at which it is uniform indeed
_NEGLIGIBLE = 1e-10  # of the variance


class Theory:
    """The spectra of log density, field 0, and of the displacement ``v / kms_per_mpc``, field 1.

    Attributes
    ----------
    variances : ndarray, shape (2,)
        The displacement's is infinite if the largest scales dominate it.
    """

    def __init__(
        self,
        power: Tabulated,
        growth: float | Tabulated,
        residual: Tabulated | None,
        kaiser: float,
        box_size: Floats | None,
    ) -> None:
        self._power = power
        self._growth = growth
        self._residual = residual
        self._kaiser = kaiser
        self._box_size = box_size
        # In a periodic box, one wave that is uniform across it stands for all those below this.
        self._uniform = 0.0 if box_size is None else math.sqrt(4 * np.pi / box_size[:2].prod())
        density, _, divergence = self.isotropic(K)
        if not density.any():
            raise InputError(f"the power spectrum is zero for all k from {K[0]:g} to {K[-1]:g}")
        _require_finite_variance(density * K**3)
        if _diverges(divergence * K, -1):
            raise InputError("the velocity has infinite variance: its power must fall at high k")
        # (1 + β μ²)², by powers of μ.
        boost = [1, 0, 2 * kaiser, 0, kaiser**2]
        along = sum(f * self._projected(density, n) for n, f in enumerate(boost) if f)
        line = np.array([along, self._projected(divergence, 4) / K**2])
        self._line = [Tabulated(K, row) for row in line]
        tails = _beyond(line * K / np.pi)
        self.variances = np.where([False, _diverges(line[1] * K, 0)], np.inf, tails[:, 0])
        self._tail = tails[0]
        # The highest wavenumber that matters.
        self.highest = float(K[(tails > _NEGLIGIBLE * tails[:, :1]).any(axis=0)][-1])

    def line_power(self, k: Floats) -> Floats:
        """Each field's 1D spectrum, ``(len(k), 2)``."""
        return np.column_stack([line(np.maximum(k, K[0])) for line in self._line])

    def variance_beyond(self, k: float) -> float:
        """The part of the density's variance in shorter waves along the line of sight."""
        return float(np.interp(k, K, self._tail))

    def across_power(self, k_along: float, k_across: Floats) -> Floats:
        """How the variance of one mode along z is shared among a geometric series of ``k_across``.

        The rows are density, density × displacement, and displacement. The first and the last
        each sum to one.
        """
        first, last = np.searchsorted(k_across, [1e-8 * k_along, 3 * self.highest])
        is_uniform = k_across < self._uniform
        k = np.hypot(k_along, np.where(is_uniform, 0, k_across)[first:last])
        spectra = self.isotropic(k)
        boost, flow = 1 + self._kaiser * (k_along / k) ** 2, k_along / k**2
        shares = np.zeros((3, len(k_across)))
        shares[:, first:last] = spectra * [boost**2, boost * flow, flow**2]
        shares *= k_across**2
        squeezed = (k_across < self._uniform / _SQUEEZE) * _SQUEEZE**2
        shares[:, is_uniform] *= squeezed[is_uniform] * self._fits_in_box(k_along)
        density, displacement = np.sqrt(np.maximum(shares[::2].sum(axis=1), 1e-200))
        return np.asarray(shares / [[density**2], [density * displacement], [displacement**2]])

    def isotropic(self, k: Floats) -> Floats:
        """The spectra of δ, of δ × θ and of θ, where θ is minus the displacement's divergence."""
        power = self._power(k)
        growth = self._growth(k) if callable(self._growth) else self._growth
        residual = 0.0 if self._residual is None else self._residual(k)
        return np.array([power, growth * power, growth**2 * power + residual])

    def covariance(self, first: int, second: int, window: Floats | float = 1.0) -> Multipoles:
        """That of two fields in an endless universe, with a ``window`` on the grid of k."""
        n_flows, factors = first + second, ([1, 0, self._kaiser], [0, 1])
        weights = self.isotropic(GRID)[n_flows] * window * GRID ** (3 - n_flows)
        angular = polynomial.polymul(factors[first], factors[second])
        return Multipoles.of(weights * LOG_STEP / (2 * np.pi**2), angular, first - second)

    @functools.cached_property
    def along(self) -> CorrelationCut:
        """The correlation along a line."""
        return CorrelationCut(self._exact_at_zero, True, GRID, shrinkage=math.exp(-LOG_STEP / 2))

    @functools.cached_property
    def across(self) -> CorrelationCut:
        """The correlation across lines."""
        return dataclasses.replace(self.along, is_along=False)

    @functools.cached_property
    def step(self) -> float:
        """A step along the line of sight between whose nodes the fields can be interpolated."""
        weights = self.line_power(K)[:, 0] * K
        typical = np.average(K**6, weights=weights) ** (1 / 6)  # six-point errors go as k⁶
        return float(max(min(0.5 / typical, 3 / self.highest), self.along.length / 32))

    @functools.cached_property
    def padding(self) -> float:
        """The separation past which any fine structure of the correlation has died away."""
        distances = self.along.length * np.arange(10, 60, 0.25)
        return float(distances[np.flatnonzero(abs(self.along(distances)) > 1e-3).max(initial=0)])

    @functools.cached_property
    def correlation(self) -> Multipoles:
        """That of log density."""
        covariance = self.covariance(0, 0)
        return covariance * (1 / covariance(np.zeros(1), np.zeros(1)))

    def _exact_at_zero(self, across: Floats, along: Floats) -> Floats:
        return np.where(across + along > 0, self.correlation(across, along), 1.0)

    def _projected(self, spectrum: Floats, n: int) -> Floats:
        """``∫ spectrum μⁿ d²k_across / (2π)²`` for each k along the line of sight."""
        beyond = Tabulated(K, _beyond(spectrum * K ** (2 - n)))(np.hypot(K, self._uniform))
        uniform = spectrum * self._uniform**2 / 2 * self._fits_in_box(K)
        return np.asarray((K**n * beyond + uniform) / (2 * np.pi))

    def _fits_in_box(self, k: Floats | float) -> Floats | float:
        """Fades out waves longer than the box, so that ∫ dk / k² is the sum over its own waves."""
        if self._box_size is None:
            return 1.0
        return np.asarray(1 / (1 + (0.675 * 2 * np.pi / self._box_size[2] / k) ** 4))


def _beyond(per_log_k: Floats) -> Floats:
    """The integral from each k upwards."""
    reverse = cumulative_trapezoid(per_log_k[..., ::-1], -_LOG_K[::-1], initial=0)
    return np.asarray(reverse[..., ::-1])


def _diverges(per_log_k: Floats, end: int) -> bool:
    return bool(per_log_k[end] > _DIVERGENT * np.trapezoid(per_log_k, _LOG_K))


def _require_finite_variance(per_log_k: Floats) -> None:
    if _diverges(per_log_k, -1):
        raise InputError(
            "the power spectrum has infinite variance: it must fall faster than k⁻³ at high k, so "
            "multiply it by a window such as exp(−k² R²)"
        )
    if _diverges(per_log_k, 0):
        raise InputError(
            "the power spectrum has infinite variance: it must rise more slowly than k⁻³ at low k"
        )
