"""What is assumed of the gas, and read off a survey, where the user says nothing."""

import numpy as np

from mfinv.errors import InputError
from mfinv.kernels import Exponential
from mfinv.models import Thermal, amplitude_for, require_absorption
from mfinv.priors import Prior, SeparablePrior
from mfinv.survey import Survey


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
    if not 0 < (flux := mean_flux(survey)) < 1:
        raise InputError(f"the mean flux is {flux:.3g}, which sets no amplitude: give one")
    return amplitude_for(prior, mean_flux=flux, alpha=model.alpha)


def pixel_width(survey: Survey) -> float:
    """The usual distance between pixels, in km/s."""
    gaps = np.diff(survey.z)[np.diff(survey.sightline) == 0]
    return float(np.median(gaps)) * survey.kms_per_mpc if len(gaps) else 0.0
