"""The forest's covariances by direct integration of P(k, μ), sharing no code with ForestPrior."""

import functools

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.special import j0

from mfinv.simulate import Universe

REDSHIFT, KMS_PER_MPC = 2.4, 105.2
# The published row for this redshift, whose wavenumbers are in 1/Mpc.
BIAS, BETA, Q1, Q2, KVAV, AV, BV, KP = 0.129, 1.4142, 0.3014, 0.268, 0.5635, 0.4192, 1.671, 11.3325
H = 0.6766

_EDGES = np.concatenate([np.arange(0, 0.5, 0.002), np.arange(0.5, 3, 0.02), np.arange(3, 60, 0.1)])
K, WEIGHTS = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(_EDGES)


@functools.cache
def _linear():
    universe, k = Universe("Planck18"), np.geomspace(1e-5, 1e3, 3000)
    return k, universe.linear_power(REDSHIFT)(k), universe.growth_rate(REDSHIFT)


def matter_power(k):
    return np.interp(k, *_linear()[:2]) * np.exp(-((k * H / KP) ** 2))


def flux_power(k, mu):
    variance = k**3 * np.interp(k, *_linear()[:2]) / (2 * np.pi**2)
    growth = (Q1 * variance + Q2 * variance**2) * (1 - (k * H) ** AV * mu**BV / KVAV)
    return BIAS**2 * (1 + BETA * mu**2) ** 2 * matter_power(k) * np.exp(growth)


@functools.cache
def amplitude(field, blur=0.0, smoothing=0.0):
    """A field's Fourier modes for each (k across, k along), over those of a white noise."""
    k = np.hypot(K[:, None], K)
    window = np.exp(-((K * blur) ** 2 + (k * smoothing) ** 2) / 2)
    if field == "delta":
        return -np.sqrt(flux_power(k, K / k)) * window
    flow = 1j * _linear()[2] * KMS_PER_MPC * K / k**2 if field == "velocity" else 1
    return np.sqrt(matter_power(k)) * flow * window


def table(first, second, across, along):
    """The covariance of two amplitudes at each combination of separations."""
    power = first * np.conj(second) * np.outer(K * WEIGHTS, WEIGHTS) / (2 * np.pi**2)
    return (j0(np.outer(across, K)) @ power @ np.exp(1j * np.outer(K, along))).real


def covariance(first, second):
    """The same as a function of two arrays of points, no more than 30 Mpc/h apart."""
    across, along = np.linspace(0, 5.5, 90) ** 2, np.linspace(-5.5, 5.5, 181) ** 3 / 5.5
    spline = RectBivariateSpline(across, along, table(first, second, across, along))

    def between(a, b):
        apart = np.hypot(a[:, None, 0] - b[:, 0], a[:, None, 1] - b[:, 1])
        return spline.ev(apart, a[:, None, 2] - b[:, 2])

    return between
