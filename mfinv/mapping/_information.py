"""How much of a map comes from the data, and whether those hold any signal at all."""

import math
import warnings

import numpy as np

from mfinv.errors import MfinvWarning
from mfinv.grid import Grid
from mfinv.inference import Posterior
from mfinv.lines import Lines
from mfinv.mapping._estimates import pixel_variance
from mfinv.survey import Survey

_VOXELS_PER_AXIS = 48
_RUNS = (2, 8, 32)  # of pixels: fine or noisy pixels show their signal only in long ones
_FEWEST_PIXELS = 500  # fewer would not show even a real forest at a survey's usual noise
_ALMOST_NOTHING = 0.01
_DETECTION = 3.0  # standard deviations


def determined_share(posterior: Posterior, grid: Grid) -> float:
    """The share of the prior's variance that the data account for, averaged over the map.

    The variance of the mean map is that of the prior less that of its errors, so no errors need
    be found. Under MPI every rank must call this.
    """
    some = Grid(*(a[:: math.ceil(len(a) / _VOXELS_PER_AXIS)] for a in (grid.x, grid.y, grid.z)))
    lines, prior = Lines(some.xy, some.z, posterior.survey.frame), posterior.prior
    departure = (posterior.mean(lines) - prior.mean_on(lines)) / prior.sigma_on(lines)
    return min(float(np.mean(np.square(departure))), 1.0)


def detection(contrast: Survey) -> float | None:
    """By how many standard deviations neighbouring pixels are correlated, if there are enough.

    It needs no prior, and does not depend on the errors being right.
    """
    if contrast.n_pixels < max(2 * contrast.n_sightlines, _FEWEST_PIXELS):
        return None
    variance = contrast.sigma**2 + max(pixel_variance(contrast.values, contrast.sigma), 1e-12)
    weighted = (contrast.values / np.sqrt(variance)).clip(-5, 5) / np.sqrt(variance)
    place = np.arange(contrast.n_pixels) - contrast.offsets[contrast.sightline]
    scores = []
    for run in _RUNS:
        starts = np.flatnonzero(place % run == 0)
        sums, squares, fourths = (np.add.reduceat(weighted**n, starts) for n in (1, 2, 4))
        scatter = math.sqrt(max(2 * (squares**2 - fourths).sum(), 1e-300))
        scores.append(float((sums**2 - squares).sum()) / scatter)
    return max(scores)


def warn_if_empty(share: float, detected: float | None) -> None:
    """Warn of a map that is noise, or that is little but the prior's mean."""
    if detected is not None and detected < _DETECTION:
        message = (
            f"the data show no signal: neighbouring pixels are correlated at only {detected:.1f} "
            "sigma, so whatever structure this map has may be noise"
        )
    elif share < _ALMOST_NOTHING:
        message = (
            f"the data determine almost nothing of this map, {100 * share:.2g}% of its variance: "
            "the sightlines are too sparse or too noisy, so smooth it, or map only where they crowd"
        )
    else:
        return
    warnings.warn(message, MfinvWarning, stacklevel=2)
