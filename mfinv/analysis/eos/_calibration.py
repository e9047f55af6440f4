"""From the evidence's peak to the temperature of gas that is neither Gaussian nor at rest.

Infall sharpens strong lines and expansion widens weak ones. The fit mistakes that for a low β, so
its β says almost nothing about the true one. But if β is held, the fitted temperature is too low by
a nearly constant factor, however smooth the gas is. The numbers here were measured on particle-mesh
gas, by examples/calibrate_temperature.py.
"""

import math

import numpy as np

from mfinv.analysis.eos._defaults import mean_flux, pixel_width
from mfinv.analysis.eos._estimate import Estimate, Measurement
from mfinv.inference import Posterior
from mfinv.kernels import is_exponential
from mfinv.models import Thermal

# Photoionised gas has 0 < β < 0.31 (the paper's §2.1).
_PHYSICAL_BETA = (0.0, 0.31)
USUAL_BETA, _BETA_ERROR = 0.2, 0.1

_LOG_BIAS, _ROBUST_LOG_BIAS = -0.41, -0.32  # of the fitted over the true temperature
# The mocks scatter by 0.13 where the evidence's width is 0.043. They cannot show how much of that
# more data would remove, so most of it is taken to stay.
_SYSTEMATIC, _EXCESS_SCATTER = 0.11, 1.5
_PIVOT_DEPTH = 1.7  # the optical depth of the gas whose fitted temperature does not depend on β
# The mean flux cannot tell smooth gas from clumpy gas, so the amplitude that it gives errs by 0.5
# in mocks from redshift 2 to 4.5. They are all of one kind, so this is rounded up.
_LOG_AMPLITUDE_ERROR = 0.6

# Even on lognormal gas Laplace's peak is off by this much in (ln T̄, β), with β free and held.
_LAPLACE_ERROR, _HELD_LAPLACE_ERROR = (0.07, -0.025), (0.03, 0.0)

# The data for which the calibration holds.
_MEAN_FLUX = (0.6, 0.9)
_TEMPERATURE = (4e3, 2e4)  # K
_MOST_NOISE, _WIDEST_BLUR, _SHORTEST_PATH = 0.06, 5.0, 2000.0  # of flux in 5 km/s; km/s; km/s


def with_laplace_error(peak: Estimate) -> Estimate:
    """Widen the peak by the error of Laplace's approximation, which varies too much to remove."""
    error = _LAPLACE_ERROR if peak.covariance[1, 1] else _HELD_LAPLACE_ERROR
    return Estimate(peak.mean, peak.covariance + np.outer(error, error))


def with_physical_range(peak: Estimate) -> Estimate:
    """Flag a fitted β that photoionised gas cannot have.

    If its whole interval is unphysical, the model is wrong for this gas and the evidence's width
    means nothing. The interval is then stretched along its ridge, over every physical β.
    """
    beta, variance = peak.beta, peak.covariance[1, 1]
    if not variance or _is_physical(beta.value):
        return peak
    caveat = "β is outside the {:g} to {:g} of photoionised gas".format(*_PHYSICAL_BETA)
    if beta.high >= _PHYSICAL_BETA[0] and beta.low <= _PHYSICAL_BETA[1]:
        return Estimate(peak.mean, peak.covariance, caveat)
    reach = max(abs(end - beta.value) for end in _PHYSICAL_BETA)
    ridge = peak.covariance[1] / variance  # how (ln T̄, β) moves for each unit of β
    return Estimate(
        peak.mean,
        peak.covariance + reach**2 * np.outer(ridge, ridge),
        f"{caveat}, as when the gas moves or is not lognormal, so this is no measurement and its "
        "interval was widened to hold that range",
    )


def amplitude_interval(amplitude: float, is_known: bool) -> Measurement:
    """An amplitude, with the error that it has if it came from the mean flux."""
    factor = 1 if is_known else math.exp(_LOG_AMPLITUDE_ERROR)
    return Measurement(amplitude, amplitude / factor, amplitude * factor)


def calibrate(
    held: Estimate, amplitude: float, robust: bool, beta_is_known: bool, amplitude_is_known: bool
) -> Estimate:
    """Correct an estimate at a held β, and widen it by what the mocks and β leave open."""
    beta = held.beta.value
    alpha = Thermal(amplitude, beta=beta).alpha
    variance = _EXCESS_SCATTER**2 * held.covariance[0, 0] + _SYSTEMATIC**2
    if not amplitude_is_known:
        variance += (2 * beta / alpha * _LOG_AMPLITUDE_ERROR) ** 2
    covariance = np.diag([variance, 0.0])
    if not beta_is_known:
        ridge = _BETA_ERROR * np.array([-2 * math.log(_PIVOT_DEPTH / amplitude) / alpha, 1])
        covariance += np.outer(ridge, ridge)
    return Estimate(held.mean - [_ROBUST_LOG_BIAS if robust else _LOG_BIAS, 0], covariance)


def unlike_the_mocks(fit: Posterior) -> str:
    """Why the calibration does not hold for this fit; empty if it does."""
    survey, model = fit.survey, fit.model
    assert isinstance(model, Thermal)
    pixel = pixel_width(survey)
    noise = float(np.median(survey.sigma)) * math.sqrt(pixel / 5)
    blur = max(model.instrument.blur if model.instrument else 0.0, pixel / 2)
    flux = mean_flux(survey)
    faults = {
        "the velocities are in the model": model.velocity is not None,
        "the prior is not exponential": not is_exponential(fit.prior.along),
        "the data are not flux": survey.quantity != "flux",
        "the lines are not resolved": blur > _WIDEST_BLUR,
        f"the noise in 5 km/s is {noise:.2g}, over {_MOST_NOISE}": noise > _MOST_NOISE,
        f"the spectra cover under {_SHORTEST_PATH:,.0f} km/s": (
            pixel * survey.n_pixels < _SHORTEST_PATH
        ),
        "the mean flux of {:.2f} is outside {} to {}".format(flux, *_MEAN_FLUX): (
            not _MEAN_FLUX[0] <= flux <= _MEAN_FLUX[1]
        ),
        "the fitted temperature is outside {:,.0f} to {:,.0f} K".format(*_TEMPERATURE): (
            not _TEMPERATURE[0] <= model.temperature <= _TEMPERATURE[1]
        ),
        "β is held outside {:g} to {:g}".format(*_PHYSICAL_BETA): not _is_physical(model.beta),
    }
    return "; ".join(fault for fault, applies in faults.items() if applies)


def _is_physical(beta: float) -> bool:
    return _PHYSICAL_BETA[0] <= beta <= _PHYSICAL_BETA[1]
