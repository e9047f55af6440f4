"""Prepare a survey for its map, and estimate from it whatever the options left open."""

import math
from typing import Any

import numpy as np

from mfinv.errors import InputError
from mfinv.io import convert
from mfinv.io.surveys import average_flux, with_noted_floor
from mfinv.mapping import _estimates as estimates
from mfinv.mapping._estimates import rounded
from mfinv.mapping._information import detection
from mfinv.mapping._options import MapOptions
from mfinv.mapping._velocity import LinearTheory
from mfinv.models import Thermal
from mfinv.parallel import Team
from mfinv.priors import FOREST_REDSHIFTS
from mfinv.survey import Overview, Survey

ALPHA = 1.7

# No real pixel is better known, and the instrument's blur leaves no room for exact ones.
_FOREST_FLOOR = 0.01
# Spectrographs put two or three pixels across a line, but deltas are often binned more coarsely.
_PIXELS_IN_FWHM, _WIDEST_GUESS = 2, 200.0


def prepare(
    part: Survey, options: MapOptions, team: Team
) -> tuple[Survey, MapOptions, float | None]:
    """The data as the model needs them, the options filled in, and the :func:`detection`."""
    part, options = _as_contrast(part, options, team)
    if not options.keep_impossible:
        part = estimates.without_impossible(part, team)
    part = _with_continuum(part, options.continuum_sigma, team)
    whole = Overview.of(part, team)
    if obstacle := _obstacle_to_forest(part, options):
        if options.model == "gravity":
            raise InputError(f"--model gravity cannot be used, since {obstacle}")
        if asked := options._asks_for("forest"):
            raise InputError(f"{asked} is for the forest's prior, but {obstacle}")
        if not options._asks_for("separable"):
            part = part.with_notes(f"the prior is separable, since {obstacle}")
    if options.model == "gravity":
        options = _with_resolution(options, whole)
    elif obstacle or options._asks_for("separable"):
        options = _for_separable(options, whole)
    else:
        options = _with_resolution(options, whole)._with(prior="forest")
    if options.sigma_floor:
        part = with_noted_floor(part, options.sigma_floor, team)
    if options.model not in ("linear", "gravity"):
        part, options = convert(part, "flux", options.mean_flux), _for_absorption(options, part)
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
        options = options._with(mean_flux=rounded(average_flux(Overview.of(part, team).sample), 4))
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
        raise InputError("--reference-redshift is for files of x, y, z: these give their redshifts")
    return survey.frame.reference_redshift


def _obstacle_to_forest(survey: Survey, options: MapOptions) -> str:
    """Why the forest's prior cannot describe these data, if it cannot."""
    (low, high), redshift = FOREST_REDSHIFTS, redshift_of(survey, options)
    if survey.quantity != "delta":
        return f"the data are {survey.quantity}, not flux"
    if redshift is None:
        return "the redshift is not known (see --reference-redshift)"
    if not low <= redshift <= high:
        return f"the forest's power is known from redshift {low:g} to {high:g}, not at {redshift:g}"
    return ""


def _with_resolution(options: MapOptions, whole: Overview) -> MapOptions:
    sample, fwhm, floor = whole.sample, options.fwhm, options.sigma_floor
    if fwhm is None and sample.fwhm is not None and not np.isnan(sample.fwhm).all():
        fwhm = rounded(float(np.nanmedian(sample.fwhm)), 3)
    elif fwhm is None:
        pixel = estimates.pixel_spacing(sample) * sample.kms_per_mpc
        fwhm = rounded(min(_PIXELS_IN_FWHM * pixel, _WIDEST_GUESS))
    if floor is None:
        floor = _FOREST_FLOOR if whole.least_sigma < _FOREST_FLOOR else 0.0
    return options._with(fwhm=fwhm, sigma_floor=floor)


def _for_separable(options: MapOptions, whole: Overview) -> MapOptions:
    if options.fit_prior and options.velocity:
        raise InputError(
            "--fit-prior learns a separable prior, and --fit-velocity needs a spectrum"
        )
    length = options.length or estimates.correlation_length(whole)
    along = options.length_along or length
    rms = estimates.field_sigma(whole.sample, along)
    if (floor := options.sigma_floor) is None:
        floor = estimates.unresolved_sigma(whole.sample, rms)
    if options.model != "linear" and options.prior_sigma is None:
        # To first order δ = −α τ Δln ρ. Saturation flattens that, hence the cap.
        depth = max(-math.log(_mean_flux(options, whole.sample)), 1e-3)
        rms = rounded(min(rms / (_alpha(options) * depth), 1.0))
    window = LinearTheory(whole.sample, window=options.window).chosen_window
    return options._with(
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
        estimates.lognormal_amplitude(_mean_flux(options, survey), alpha, sigma), digits=3
    )
    if options.model != "thermal":
        return options._with(amplitude=amplitude, alpha=alpha)
    gas = _gas(options)
    return options._with(amplitude=amplitude, temperature=gas.temperature, beta=gas.beta)


def _gas(options: MapOptions) -> Thermal:
    beta = Thermal.beta if options.beta is None else options.beta
    return Thermal(1.0, options.temperature or Thermal.temperature, beta)


def _alpha(options: MapOptions) -> float:
    return _gas(options).alpha if options.model == "thermal" else options.alpha or ALPHA


def _mean_flux(options: MapOptions, survey: Survey) -> float:
    if options.mean_flux is not None:
        return options.mean_flux
    if survey.frame is None:
        raise InputError("without redshifts the mean flux is not known: give --mean-flux")
    return float(estimates.absorbing_mean_flux(survey.frame.reference_redshift))
