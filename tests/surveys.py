"""Small mock surveys, drawn with dense algebra."""

import dense
import numpy as np

import mfinv

GRID = mfinv.Grid(np.linspace(0, 10, 5), np.linspace(-1, 9, 4), np.linspace(-1, 21, 23))
KERNELS = {
    "exponential": (mfinv.Exponential, dense.exponential),
    "gaussian": (mfinv.Gaussian, dense.gaussian),
    "matern": (mfinv.Matern, dense.matern32),
}


def priors(kernel="exponential", sigma=0.8, along=2.0, across=3.0, mean=0.0):
    """The same prior for mfinv and as a dense covariance function."""
    ours, theirs = KERNELS[kernel]
    prior = mfinv.SeparablePrior(sigma, ours(along), ours(across), mean)
    return prior, dense.separable(sigma, theirs(along), theirs(across))


def blank(layout, rng, n_sightlines=8):
    """Pixels on a masked lattice, on ragged sightlines, or scattered."""
    if layout == "scattered":
        x, y, z = rng.uniform(0, [10, 10, 20], (300, 3)).T
        return mfinv.Survey.from_pixels(x, y, z, 0 * z, 1.0, "delta")
    xy = rng.uniform(0, 10, (n_sightlines, 2))
    if layout == "lattice":
        values = np.where(rng.random((n_sightlines, 40)) < 0.2, np.nan, 0.0)
        return mfinv.Survey.from_arrays(xy, np.arange(40) / 2, values, 1.0, "delta")
    z = [rng.uniform(0, 20, rng.integers(1, 60)) for _ in xy]
    return mfinv.Survey.from_arrays(xy, z, [0 * row for row in z], 1.0, "delta")


def contrast(layout, covariance, sigma, rng):
    survey = blank(layout, rng)
    sigma = sigma(survey.n_pixels) if callable(sigma) else sigma
    field = dense.draw(covariance(survey.points, survey.points), rng)
    return survey.with_values(field + sigma * rng.standard_normal(survey.n_pixels), sigma)


def flux(layout, covariance, rng, amplitude=0.4, n_sightlines=8):
    survey = blank(layout, rng, n_sightlines)
    field = dense.draw(covariance(survey.points, survey.points), rng)
    clean = np.exp(-amplitude * np.exp(1.7 * field))
    sigma = np.hypot(clean / 25, 0.01)
    return survey.with_values(clean + sigma * rng.standard_normal(len(clean)), sigma, "flux")


def wiener_map(survey, covariance, targets=None):
    targets = dense.grid_points(GRID) if targets is None else targets
    return dense.wiener(covariance, survey.points, survey.values, survey.sigma, targets)
