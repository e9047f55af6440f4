"""A map's lengths, variances and grid, estimated from the survey itself."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from mfinv._support import LENGTH, Floats, counted, positive
from mfinv.errors import InputError
from mfinv.grid import Grid
from mfinv.io import becker_mean_flux
from mfinv.kernels import Exponential
from mfinv.models import AmplitudeTable, amplitude_for
from mfinv.parallel import ALONE, Team
from mfinv.priors import SeparablePrior
from mfinv.sky import MAX_REDSHIFT, SkyFrame
from mfinv.survey import Overview, Survey, kept

# The forest is barely correlated beyond this. Sparser sightlines make tubes, not a filled map.
MAX_LENGTH = 15.0  # h⁻¹ Mpc
MAX_VOXELS = 8_000_000
_NEIGHBOURS = 6


def correlation_length(whole: Overview) -> float:
    """The mean separation of the sightlines at a typical depth: the finest scale they sample."""
    shortest = pixel_spacing(whole.sample)
    length = min(_separation(whole), MAX_LENGTH) if len(whole.xy) > 1 else 3 * shortest
    # No shorter than a pixel, or than the voxels of the largest default grid.
    return rounded(max(length, shortest, _finest_voxel(whole.extent)) or 1.0)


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


def without_impossible(survey: Survey, team: Team = ALONE) -> Survey:
    """Drop the pixels that no absorption explains, such as cosmic rays and sky lines."""
    # Saturation reaches δ = −1 however small the rms is, and must be kept.
    sample = Overview.of(survey, team).sample
    reach = max(1.0, 5 * math.sqrt(pixel_variance(sample.values, sample.sigma)))
    keep = np.abs(survey.values) <= reach + 5 * survey.sigma
    if not (n_dropped := round(team.sum(np.count_nonzero(~keep)))):
        return survey
    note = f"dropped {counted(n_dropped, 'pixel')}: over 5 sigma beyond ±{reach:.2g}"
    return kept(survey, keep).with_notes(f"{note} (see --keep-impossible)")


def field_sigma(survey: Survey, length: float) -> float:
    """The rms of the values, averaged along the sightlines over twice ``length``.

    It comes from products of different pixels, in which noise averages out, so it does not
    depend on the errors being right.
    """
    variance = pixel_variance(survey.values, survey.sigma)
    weights = 1 / (survey.sigma**2 + max(variance, 1e-12))
    weighted = (survey.values * weights).clip(-5 * weights**0.5, 5 * weights**0.5)
    new_bin = (np.diff(survey.z // (2 * length)) != 0) | (np.diff(survey.sightline) != 0)
    starts = np.append(0, np.flatnonzero(new_bin) + 1)
    if len(starts) < survey.n_pixels / 1.5:
        products, pairs = (
            np.add.reduceat(terms, starts) ** 2 - np.add.reduceat(terms**2, starts)
            for terms in (weighted, weights)
        )
        # Where noise hides the signal, the estimate's own error is the honest scale.
        variance = max(products.sum(), np.linalg.norm(products)) / pairs.sum()
    return rounded(math.sqrt(variance) or float(np.median(survey.sigma)) or 1.0)


def unresolved_sigma(survey: Survey, resolved: float) -> float:
    """The rms of structure too fine for the map, which acts on it as noise."""
    return rounded(math.sqrt(max(pixel_variance(survey.values, survey.sigma) - resolved**2, 0)))


def lognormal_amplitude(mean_flux: float, alpha: float, sigma: float) -> float:
    """The A for which τ = A ρ^α has this mean flux, if ρ is lognormal with a mean of 1."""
    if not 0 < mean_flux < 1:
        raise InputError(f"the mean flux is {mean_flux:.3g}, which fixes no --amplitude; give one")
    gas = SeparablePrior(sigma, Exponential(1.0), mean=-(sigma**2) / 2)
    return amplitude_for(gas, mean_flux=mean_flux, alpha=alpha)


def absorbing_mean_flux(redshift: ArrayLike) -> Floats:
    """The law of the mean flux, kept off 0 and 1, which no amplitude gives."""
    return becker_mean_flux(redshift).clip(0.01, 0.99)


def evolving(amplitude: float, frame: SkyFrame, alpha: float, sigma: float) -> AmplitudeTable:
    """An amplitude given at the reference redshift, carried to others by the mean flux's law."""
    # A table rather than a function, so that a saved fit can hold it.
    redshifts = np.geomspace(1, 1 + MAX_REDSHIFT, 300) - 1
    here, *elsewhere = (
        lognormal_amplitude(mean_flux, alpha, sigma)
        for mean_flux in absorbing_mean_flux(np.append(frame.reference_redshift, redshifts))
    )
    return AmplitudeTable(redshifts, amplitude / here * np.array(elsewhere))


def grid_around(whole: Overview, across: float, along: float, voxel: float | None) -> Grid:
    """A grid over all the pixels, with a margin of one correlation length at its sides."""
    margins = np.array([across, across, 0.0])
    extent = whole.extent + 2 * margins
    if voxel is None:
        steps = np.array([across, across, along]) / 2
        steps = np.array([rounded(step) for step in steps * max(_finest_voxel(extent / steps), 1)])
    else:
        steps = np.full(3, positive(voxel, "--voxel", LENGTH))
    shape = np.maximum(np.ceil(extent / steps), 1)
    low = whole.corner - margins
    corner = low - (shape * steps - extent) / 2
    return Grid.of_cells([int(n) for n in shape], (shape * steps).tolist(), corner.tolist())


def voxel_of(grid: Grid) -> Floats:
    """The three sides of a voxel of an even grid; 0 where it has only one."""
    return np.array([np.ptp(axis[:2]) for axis in (grid.x, grid.y, grid.z)])


def rounded(value: float, digits: int = 2) -> float:
    """Few enough digits that the printed value, typed back in, gives the same map."""
    return float(f"{value:.{digits}g}")


def _finest_voxel(extent: Floats) -> float:
    return float(np.cbrt(extent.prod() / MAX_VOXELS))


def _separation(whole: Overview) -> float:
    # From neighbours rather than from the field's area, which may be mostly empty.
    k = min(_NEIGHBOURS, len(whole.xy) - 1)
    sample = whole.xy[:: max(1, len(whole.xy) // 2000)]
    area = math.pi / k * float(np.median(KDTree(whole.xy).query(sample, [k + 1])[0])) ** 2
    span = float(np.mean(whole.ends[:, 3] - whole.ends[:, 2]))
    depth = max(float(np.ptp(np.quantile(whole.sample.z, (0.05, 0.95)))) / 0.9, span)
    separation = math.sqrt(area)
    for _ in range(10):  # a short sightline, or a lone pixel, counts for one separation more
        separation = math.sqrt(area * (depth + separation) / (span + separation or 1))
    return separation
