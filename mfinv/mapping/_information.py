"""How much of a map comes from the data, and whether those hold any signal at all."""

import math
import warnings
from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter1d

from mfinv._support import Floats
from mfinv.errors import MfinvWarning
from mfinv.grid import Grid, axes_of, steps_of
from mfinv.inference import Ensemble, Posterior, Targets, laplace_of, prior_ensemble
from mfinv.inference.uncertainty import explained_share
from mfinv.io.maps import ALMOST_NOTHING
from mfinv.lines import Lines
from mfinv.priors import DENSITY, Prior, abilities
from mfinv.sky import SkyFrame
from mfinv.survey import Survey, pixel_variance

_VOXELS_PER_AXIS = 48
# Cells of so many correlation lengths are nearly independent, and so many give a variance to 10%.
_CELL_LENGTHS, _ENOUGH_CELLS, _MOST_SOLVES = 3, 200, 12
_RUNS = (2, 8, 32)  # of pixels: fine or noisy pixels show their signal only in long ones
_FEWEST_PIXELS = 500  # fewer would not show even a real forest at a survey's usual noise
_LONGEST_LAG = 6  # smoothing lengths, at which two Gaussians overlap by exp(−9)
_DETECTION = 3.0  # standard deviations


def determined_share(posterior: Posterior, grid: Grid, resolution: float) -> float:
    """The share of the prior's variance that the data account for, averaged over the map.

    The variance of the mean map is that of the prior less that of its errors, so a large map needs
    no errors. A small one may show an unusual place, so its share is found by a few solves instead.
    Under MPI every rank must call this.
    """
    axes, prior = axes_of(grid), posterior.prior
    some = Grid(*(axis[:: math.ceil(len(axis) / _VOXELS_PER_AXIS)] for axis in axes))
    lines = Lines(some.xy, some.z, posterior.survey.frame)
    across = (prior.across or prior.along).length
    cells = _CELL_LENGTHS * np.hypot([across, across, prior.along.length], resolution)
    n_cells = np.maximum(np.array([np.ptp(axis) for axis in axes]) / cells, 1).prod()
    if n_cells < _ENOUGH_CELLS:
        n_solves = min(math.ceil(_ENOUGH_CELLS / n_cells), _MOST_SOLVES)
        targets = Targets(lines, lines.frame)
        return min(explained_share(laplace_of(posterior), targets, DENSITY, n_solves), 1.0)
    departure = (posterior.mean(lines) - prior.mean_on(lines)) / prior.sigma_on(lines)
    return min(float(np.mean(np.square(departure))), 1.0)


def local_share(
    std: Floats, prior: Prior, grid: Grid, frame: SkyFrame | None, smoothing: float | None
) -> Floats:
    """The same share in each voxel, from the error of the prior's first field.

    ``smoothing`` is any that the field has had on the grid.
    """
    left: Floats = np.ones(())
    if smoothing is not None and abilities(prior).smoothed is not None:
        prior = abilities(prior).smoothed(smoothing)
    elif smoothing is not None:
        left = _variance_left_by_smoothing(prior, grid, smoothing)
    sigma = prior.sigma_on(Lines(grid.xy, grid.z, frame), prior.fields[0])
    variance = np.square(sigma.reshape(grid.shape) if sigma.ndim else sigma) * left
    return np.asarray(1 - np.square(std) / variance).clip(0, 1)


def sampled_share(
    ensemble: Ensemble, grid: Grid, field: str, smoothed: Callable[[Floats], Floats]
) -> Floats:
    """The same of a smoothed field whose prior is stationary, and known only by its draws."""
    drawn = np.square(prior_ensemble(ensemble).std(grid, field, summary=smoothed))
    # That varies only through the smoothing, by a factor for each axis. Averaging over the other
    # two axes keeps each factor, and removes the noise of the few draws.
    factors = [drawn.mean(axis=others, keepdims=True) for others in ((1, 2), (0, 2), (0, 1))]
    prior = factors[0] * factors[1] * factors[2] / drawn.mean() ** 2
    return np.asarray(1 - np.square(ensemble.std(grid, field, summary=smoothed)) / prior).clip(0, 1)


def _variance_left_by_smoothing(prior: Prior, grid: Grid, length: float) -> Floats:
    """``Σ_ij w_i w_j ρ_ij`` for each voxel's weights w, which reflect at the faces."""
    lags, overlaps = [], []
    for n, step in zip(grid.shape, np.abs(steps_of(grid, "smoothing")), strict=True):
        weights = gaussian_filter1d(np.eye(n), length / step, axis=0)
        shifts = np.arange(min(n, 1 + int(_LONGEST_LAG * length / step)))
        products = [np.einsum("vi,vi->v", weights[:, s:], weights[:, : n - s]) for s in shifts]
        overlaps.append(np.transpose(products) * np.where(shifts, 2, 1))  # a lag has two signs
        lags.append(step * shifts)
    y, z = np.meshgrid(lags[1], lags[2], indexing="ij")
    correlation = np.array([prior.correlation(np.hypot(x, y), z) for x in lags[0]])
    return np.asarray(np.einsum("xa,yb,zc,abc->xyz", *overlaps, correlation, optimize=True))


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


def warn_if_empty(share: float | None, detected: float | None) -> None:
    """Warn of a map that is noise, or that is little but the prior's mean."""
    if detected is not None and detected < _DETECTION:
        message = (
            f"the data show no signal: neighbouring pixels are correlated at only {detected:.1f} "
            "sigma, so whatever structure this map has may be noise"
        )
    elif share is not None and share < ALMOST_NOTHING:
        message = (
            f"the data determine almost nothing of this map, {100 * share:.2g}% of its variance: "
            "the sightlines are too sparse or too noisy, so smooth it, or map only where they crowd"
        )
    else:
        return
    warnings.warn(message, MfinvWarning, stacklevel=2)
