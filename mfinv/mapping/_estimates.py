"""Prepare a survey for its map, and estimate from it whatever the options left open."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import LENGTH, Floats, counted, positive
from mfinv.errors import InputError, option
from mfinv.grid import Grid
from mfinv.io import convert
from mfinv.io.surveys import average_flux, with_noted_floor
from mfinv.kernels import Exponential
from mfinv.mapping._information import detection
from mfinv.mapping._options import MapOptions, rounded
from mfinv.mapping._velocity import LinearTheory
from mfinv.models import AmplitudeTable, Thermal, amplitude_for
from mfinv.parallel import ALONE, Team
from mfinv.priors import FOREST_REDSHIFTS, SeparablePrior
from mfinv.sky import MAX_REDSHIFT, SkyFrame
from mfinv.survey import (
    Overview,
    Survey,
    becker_mean_flux,
    kept,
    pixel_spacing,
    pixel_variance,
)

ALPHA = 1.7
# The forest is barely correlated beyond this. Sparser sightlines make tubes, not a filled map.
MAX_LENGTH = 15.0  # h⁻¹ Mpc
MAX_VOXELS = 8_000_000
# No real pixel is better known, and the instrument's blur leaves no room for exact ones.
_FOREST_FLOOR = 0.01
# Spectrographs put two or three pixels across a line, but deltas are often binned more coarsely.
_PIXELS_IN_FWHM, _WIDEST_GUESS = 2, 200.0


def prepare(
    part: Survey, options: MapOptions, team: Team
) -> tuple[Survey, MapOptions, float | None]:
    """The data as the model needs them, the options filled in, and any :func:`detection`."""
    part, options = _as_contrast(part, options, team)
    if not options.keep_impossible:
        part = without_impossible(part, team)
    part = _with_continuum(part, options.continuum_sigma, team)
    whole = Overview.of(part, team)
    obstacle = _obstacle_to_forest(part, options)
    if obstacle:
        if options.model == "gravity":
            raise InputError(f"{option('model', 'gravity')} cannot be used, since {obstacle}")
        asked = options._asks_for("forest")
        if asked:
            raise InputError(f"{asked} is for the forest's prior, but {obstacle}")
        if not options._asks_for("separable"):
            part = part.with_notes(f"the prior is separable, since {obstacle}")
    if options.model == "gravity":
        options = _with_resolution(options, whole)
    elif obstacle or options._asks_for("separable"):
        options = _for_separable(options, whole)
    else:
        options = dataclasses.replace(_with_resolution(options, whole), prior="forest")
    if options.sigma_floor:
        part = with_noted_floor(part, options.sigma_floor, team)
    if options.model not in ("linear", "gravity"):
        options = _for_absorption(options, part)
        part = convert(part, "flux", options.mean_flux)
    return part, options, detection(whole.sample)


def _as_contrast(part: Survey, options: MapOptions, team: Team) -> tuple[Survey, MapOptions]:
    """The estimates need values that scatter about zero, as a contrast does."""
    if part.quantity == "optical_depth":
        flux = np.exp(-part.values.clip(-10, 100))
        part = part.with_values(flux, part.sigma * flux, "flux")
        part = part.with_notes("optical depth was converted to flux")
    if part.quantity != "flux":
        return part, options
    if options.mean_flux is None and part.frame is None:
        options = dataclasses.replace(
            options, mean_flux=rounded(average_flux(Overview.of(part, team).sample), 4)
        )
    return convert(part, "delta", options.mean_flux), options


def _with_continuum(part: Survey, sigma: float | str | None, team: Team) -> Survey:
    if sigma is None:
        return part
    n_terms = int(team.max(1 if part.continuum_sigma is None else part.continuum_sigma.shape[1]))
    return part.with_continuum_sigma(math.inf if sigma == "free" else sigma or None, n_terms - 1)


def redshift_of(survey: Survey, options: MapOptions) -> Any:
    """The reference redshift, or ``None`` if it is not known."""
    if survey.frame is None:
        return options.reference_redshift
    if options.reference_redshift is not None:
        raise InputError(
            f"{option('reference_redshift')} is for files of x, y, z: these give their redshifts"
        )
    return survey.frame.reference_redshift


def _obstacle_to_forest(survey: Survey, options: MapOptions) -> str:
    """Why the forest's prior cannot describe these data, if it cannot."""
    low, high = FOREST_REDSHIFTS
    redshift = redshift_of(survey, options)
    if survey.quantity != "delta":
        return f"the data are {survey.quantity}, not flux"
    if redshift is None:
        return f"the redshift is not known (see {option('reference_redshift')})"
    if not low <= redshift <= high:
        return f"the forest's power is known from redshift {low:g} to {high:g}, not at {redshift:g}"
    return ""


def _with_resolution(options: MapOptions, whole: Overview) -> MapOptions:
    sample, fwhm, floor = whole.sample, options.fwhm, options.sigma_floor
    if fwhm is None and sample.fwhm is not None and not np.isnan(sample.fwhm).all():
        fwhm = rounded(float(np.nanmedian(sample.fwhm)), 3)
    elif fwhm is None:
        pixel = pixel_spacing(sample) * sample.kms_per_mpc
        fwhm = rounded(min(_PIXELS_IN_FWHM * pixel, _WIDEST_GUESS))
    if floor is None:
        floor = _FOREST_FLOOR if whole.least_sigma < _FOREST_FLOOR else 0.0
    return dataclasses.replace(options, fwhm=fwhm, sigma_floor=floor)


def _for_separable(options: MapOptions, whole: Overview) -> MapOptions:
    if options.fit_prior and options.velocity:
        raise InputError(
            f"{option('fit_prior')} learns a separable prior, and {option('velocity')} needs a "
            "spectrum"
        )
    length = options.length or correlation_length(whole)
    along = options.length_along or length
    rms = field_sigma(whole.sample, along)
    floor = options.sigma_floor
    if floor is None:
        floor = unresolved_sigma(whole.sample, rms)
    if options.model != "linear" and options.prior_sigma is None:
        # To first order δ = −α τ Δln ρ. Saturation flattens that, hence the cap.
        depth = max(-math.log(_mean_flux(options, whole.sample)), 1e-3)
        rms = rounded(min(rms / (_alpha(options) * depth), 1.0))
    window = LinearTheory(whole.sample, window=options.window).chosen_window
    return dataclasses.replace(
        options,
        prior="separable",
        kernel=options.kernel or "gaussian",
        length=length,
        length_along=along,
        prior_sigma=options.prior_sigma or rms,
        sigma_floor=floor,
        window=window if options.velocity else None,
    )


def _for_absorption(options: MapOptions, survey: Survey) -> MapOptions:
    """Add the gas's laws, with the amplitude that gives the mean flux at the reference redshift."""
    alpha, sigma = _alpha(options), options.prior_sigma
    assert sigma is not None
    amplitude = options.amplitude or rounded(
        lognormal_amplitude(_mean_flux(options, survey), alpha, sigma), digits=3
    )
    if options.model != "thermal":
        return dataclasses.replace(options, amplitude=amplitude, alpha=alpha)
    gas = _gas(options)
    return dataclasses.replace(
        options, amplitude=amplitude, temperature=gas.temperature, beta=gas.beta
    )


def _gas(options: MapOptions) -> Thermal:
    beta = Thermal.beta if options.beta is None else options.beta
    return Thermal(1.0, options.temperature or Thermal.temperature, beta)


def _alpha(options: MapOptions) -> float:
    return _gas(options).alpha if options.model == "thermal" else options.alpha or ALPHA


def _mean_flux(options: MapOptions, survey: Survey) -> float:
    if options.mean_flux is not None:
        return options.mean_flux
    if survey.frame is None:
        raise InputError(
            f"without redshifts the mean flux is not known: give {option('mean_flux')}"
        )
    return float(absorbing_mean_flux(survey.frame.reference_redshift))


def correlation_length(whole: Overview) -> float:
    """The mean separation of the sightlines at a typical depth: the finest scale they sample."""
    shortest = pixel_spacing(whole.sample)
    length = min(whole.separation, MAX_LENGTH) if len(whole.xy) > 1 else 3 * shortest
    # No shorter than a pixel, or than the voxels of the largest default grid.
    return rounded(max(length, shortest, _finest_voxel(whole.extent)) or 1.0)


def without_impossible(survey: Survey, team: Team = ALONE) -> Survey:
    """Drop the pixels that no absorption explains, such as cosmic rays and sky lines."""
    # Saturation reaches δ = −1 however small the rms is, and must be kept.
    sample = Overview.of(survey, team).sample
    reach = max(1.0, 5 * math.sqrt(pixel_variance(sample.values, sample.sigma)))
    keep = np.abs(survey.values) <= reach + 5 * survey.sigma
    n_dropped = round(team.sum(np.count_nonzero(~keep)))
    if not n_dropped:
        return survey
    note = f"dropped {counted(n_dropped, 'pixel')}: over 5 sigma beyond ±{reach:.2g}"
    return kept(survey, keep).with_notes(f"{note} (see {option('keep_impossible')})")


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
        raise InputError(
            f"the mean flux is {mean_flux:.3g}, which fixes no {option('amplitude')}; give one"
        )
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
        steps = np.full(3, positive(voxel, option("voxel"), LENGTH))
    shape = np.maximum(np.ceil(extent / steps), 1)
    low = whole.corner - margins
    corner = low - (shape * steps - extent) / 2
    return Grid.of_cells([int(n) for n in shape], (shape * steps).tolist(), corner.tolist())


def voxel_of(grid: Grid) -> Floats:
    """The three sides of a voxel of an even grid; 0 where it has only one."""
    return np.array([np.ptp(axis[:2]) for axis in (grid.x, grid.y, grid.z)])


def _finest_voxel(extent: Floats) -> float:
    return float(np.cbrt(extent.prod() / MAX_VOXELS))
