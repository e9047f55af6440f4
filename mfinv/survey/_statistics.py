"""Figures that describe any survey: its mean flux, its spacings and its variance."""

import math

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import Floats, finite_floats
from mfinv.survey._survey import Survey


def becker_mean_flux(redshift: ArrayLike) -> Floats:
    """The mean transmitted flux, as fitted from redshift 2 to 5 by Becker et al. (2013).

    Parameters
    ----------
    redshift : array_like
        That of the absorbing gas.

    Notes
    -----
    ``exp(−τ)``, with ``τ = 0.751 ((1 + redshift) / 4.5)^2.90 − 0.132`` (their equation 5). The
    fit reaches zero near redshift 1.5, and ``τ`` is held there below it.
    """
    depth = 0.751 * ((1 + finite_floats(redshift, "redshift")) / 4.5) ** 2.90 - 0.132
    return np.asarray(np.exp(-np.maximum(depth, 0)))


def mean_separation(positions: Floats, n_neighbours: int = 6, n_probes: int = 2000) -> float:
    """The root of the area that each sightline has to itself; 0 if there is only one.

    It comes from the median circle about a sightline that holds ``n_neighbours`` others, and not
    from the field's area, which may be mostly empty. Only about ``n_probes`` circles are drawn.
    """
    from scipy.spatial import KDTree  # slow to load, and reading files does not need it

    n_neighbours = min(n_neighbours, len(positions) - 1)
    if n_neighbours < 1:
        return 0.0
    probes = positions[:: max(1, len(positions) // n_probes)]
    radii, _ = KDTree(positions).query(probes, [n_neighbours + 1])  # the first is the probe itself
    return float(np.median(radii)) * math.sqrt(math.pi / n_neighbours)


def pixel_spacing(survey: Survey) -> float:
    """The usual distance between the pixels of a sightline, or 0 if each has only one."""
    spacings = np.diff(survey.z)[np.diff(survey.sightline) == 0]
    return float(np.median(spacings)) if len(spacings) else 0.0


def pixel_variance(values: Floats, sigma: Floats) -> float:
    """The variance of values about zero that their noise does not account for."""
    variance = float(np.median(values**2))
    for _ in range(5):
        total = sigma**2 + max(variance, 1e-12)
        excess = np.minimum(values**2, 25 * total) - sigma**2  # outliers count as 5σ
        variance = max(float(np.average(excess, weights=total**-2)), 0.0)
    return variance
