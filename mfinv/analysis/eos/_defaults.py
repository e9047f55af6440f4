"""What is assumed of the gas, and read off a survey, where the user says nothing."""

import math
import warnings

import numpy as np

from mfinv.errors import InputError, MfinvWarning, option
from mfinv.kernels import Exponential
from mfinv.models import Thermal, amplitude_for, require_absorption
from mfinv.priors import Prior, SeparablePrior
from mfinv.survey import Survey

_LEAST_ABSORPTION = 0.02  # about the error of a good continuum
_THIN_FOREST = 1.5  # the redshift below which the forest absorbs only a few per cent


def usual_prior(survey: Survey) -> SeparablePrior:
    """About what the evidence chooses for simulated gas at redshifts 2 to 3."""
    return SeparablePrior(1.1, Exponential(80 / survey.kms_per_mpc), None, -1.0)


def mean_flux(survey: Survey) -> float:
    """The mean of a survey of flux or optical depth, less any pixels that are mostly noise."""
    flux, sigma = survey.values, survey.sigma
    if survey.quantity == "optical_depth":
        return float(np.exp(-flux.clip(-1)).mean())
    return float(flux[sigma <= 5 * np.median(sigma)].mean())


def default_amplitude(survey: Survey, prior: Prior, beta: float) -> float:
    """The A that gives the prior's gas this survey's mean flux."""
    model = Thermal(1.0, beta=beta)
    require_absorption(model, survey)
    flux = mean_flux(survey)
    if not 0 < flux < 1:
        raise InputError(
            f"the mean flux is {flux:.3g}, which sets no amplitude: {_why_so_little(survey, flux)}"
        )
    if flux > 1 - _LEAST_ABSORPTION:
        message = f"the mean flux is {flux:.3f}, which sets the amplitude poorly: "
        warnings.warn(message + _why_so_little(survey, flux), MfinvWarning, stacklevel=2)
    return amplitude_for(prior, mean_flux=flux, alpha=model.alpha)


def _why_so_little(survey: Survey, flux: float) -> str:
    redshift = survey.frame.redshift(np.median(survey.z)) if survey.frame else np.inf
    if flux <= 0:
        cause = "no light gets through, so choose another range"
    elif redshift < _THIN_FOREST:
        cause = (
            f"at a redshift as low as {redshift:.2f} the forest absorbs no more than a continuum "
            "errs, so check the wavelengths' unit"
        )
    else:
        cause = "there is next to no absorption, so check the continuum and that this is forest"
    return f"{cause}, or give {option('amplitude')}"


def pixel_width(survey: Survey) -> float:
    """The usual distance between pixels, in km/s."""
    gaps = np.diff(survey.z)[np.diff(survey.sightline) == 0]
    return float(np.median(gaps)) * survey.kms_per_mpc if len(gaps) else 0.0


def noise_in_5_kms(survey: Survey) -> float:
    """The usual error of the mean of the pixels in 5 km/s."""
    return float(np.median(survey.sigma)) * math.sqrt(pixel_width(survey) / 5)
