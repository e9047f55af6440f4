"""Linear theory by brute-force quadrature and dense algebra, sharing no code with mfinv."""

import functools

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import spherical_jn

import mfinv

FIELDS = ("log_density", "velocity")
SPECTRA = {
    "gaussian": lambda k: 5 * np.exp(-(k**2) / 2),
    "power law": lambda k: 3 * k**-0.5 * np.exp(-((0.5 * k) ** 2)),
    "cdm": lambda k: 4e4 * k / (1 + (k / 0.04) ** 2) ** 1.6 * np.exp(-((0.4 * k) ** 2)),
}


@functools.cache
def prior_of(name):
    return mfinv.PowerSpectrumPrior(SPECTRA[name], growth_rate=0.9)


@functools.cache
def covariance_of(name, scale=90.0):
    """The joint covariance of density and velocity between two arrays of points."""
    k = np.append(np.geomspace(1e-7, 0.5, 800)[:-1], np.arange(0.5, 12, 0.01))
    r = np.append(np.linspace(0, 6, 80)[:-1], np.linspace(6, 45, 60))
    weight = SPECTRA[name](k) / (2 * np.pi**2)
    density, infall, trace, shear = (
        CubicSpline(r, np.trapezoid(weight * k**n * spherical_jn(order, k * r[:, None]), k))
        for order, n in ((0, 2), (1, 1), (0, 0), (2, 0))
    )

    def covariance(a, b):
        apart = a[:, None] - b
        s = np.linalg.norm(apart, axis=-1)
        mu = apart[..., 2] / np.where(s > 0, s, 1)
        cross = -scale * infall(s) * mu
        velocity = scale**2 * (trace(s) / 3 - shear(s) * (mu**2 - 1 / 3))
        return np.block([[density(s), -cross], [cross, velocity]])

    return covariance


def points_of(lines):
    return np.column_stack(
        [np.repeat(lines.xy, len(lines.z), axis=0), np.tile(lines.z, len(lines.xy))]
    )


def scaled_error(found, expected):
    """The largest error in a covariance matrix, as a correlation."""
    deviations = np.sqrt(np.diag(expected))
    return np.abs((found - expected) / np.outer(deviations, deviations)).max()


def bundle(n_lines=5, n_nodes=20, step=0.6, width=4.0, seed=0):
    xy = np.random.default_rng(seed).uniform(0, width, (n_lines, 2))
    return mfinv.Lines(xy, step * np.arange(n_nodes))


def survey_on(lines, values, sigma):
    return mfinv.Survey.from_arrays(lines.xy, lines.z, values, sigma, "log_density")
