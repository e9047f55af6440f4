"""From the evidence's peak to the temperature of gas that is neither Gaussian nor at rest.

Infall sharpens strong lines and expansion widens weak ones. The fit mistakes that for a low β, so
its β says almost nothing about the true one. But with β held, there is one optical depth, the
pivot's, at which the fitted temperature is a fixed fraction of the true one whatever the true β is.
Fits to mocks of known temperature give that depth and that fraction.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfinv._support import Floats
from mfinv.analysis.eos._defaults import (
    default_amplitude,
    mean_flux,
    noise_in_5_kms,
    pixel_width,
    usual_prior,
)
from mfinv.analysis.eos._estimate import (
    PHYSICAL_BETA,
    Estimate,
    Measurement,
    Pivot,
    is_physical,
    lognormal,
)
from mfinv.analysis.eos._skewers import Skewers, with_mean_flux
from mfinv.errors import InputError, option
from mfinv.inference import Posterior
from mfinv.kernels import is_exponential
from mfinv.models import Thermal
from mfinv.survey import Survey

USUAL_BETA, _BETA_ERROR = 0.2, 0.1
_ALPHA = Thermal(1.0, beta=USUAL_BETA).alpha

# examples/calibrate_temperature.py measures these, on three thermal histories in RAMSES boxes.
_REFERENCE_FLUX, _REFERENCE_NOISE = 0.755, 0.027
_FACTOR, _ROBUST_FACTOR, _PIVOT_DEPTH = 0.566, 0.611, 3.5
_LOG_ERRORS = (0.022, 0.19)  # of the factor and of the depth
_SCATTER = 2.1
# How their logarithms rise with that of −ln(mean flux), on the same gas under other amplitudes.
_SLOPES = np.array([0.09, 0.61])
# Noise hides the narrowest features, so the fit is hotter: the slope of ln factor with ln noise.
_NOISE_SLOPE = 0.094
# The spread of the three histories about the relation, in ln T.
_SYSTEMATIC = 0.03
# The true amplitude over that of the usual prior, whose mean flux ignores the lines' broadening.
_AMPLITUDE_FACTOR = 0.65
# The mean flux cannot tell smooth gas from clumpy gas, so the amplitude that it gives errs by about
# this much on particle-mesh gas from redshift 2 to 4.5.
_LOG_AMPLITUDE_ERROR = 0.6

# The data for which the built-in calibration holds.
_MEAN_FLUX = (0.6, 0.9)
_TEMPERATURE = (3e3, 3e4)  # K
_MOST_NOISE, _SHORTEST_PATH = 0.06, 2000.0  # of flux in 5 km/s; km/s
_WIDEST_BLUR = 5.0  # km/s, for any calibration

_FEWEST_MOCKS = 4
_USUAL_WEIGHT = 6  # a dozen mocks can be lucky, so the built-in scatter counts as this many more


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """How the temperature that is fitted with β held at 0.2 relates to the true one.

    Attributes
    ----------
    mean : ndarray, shape (2,)
        The logarithms of ``factor`` and of ``pivot_depth``.
    covariance : ndarray, shape (2, 2)
        That of their errors.
    scatter : float
        The scatter of mocks about this relation, over the width of their evidence.
    source : str
        What it was measured on, and where it holds.
    """

    mean: Floats
    covariance: Floats
    scatter: float
    source: str

    @property
    def factor(self) -> Measurement:
        """The fitted temperature over the true one, at the pivot."""
        return lognormal(self.mean[0], math.sqrt(self.covariance[0, 0]))

    @property
    def pivot_depth(self) -> Measurement:
        """The optical depth ``A ρ^α`` of the gas at the pivot, with the α of β = 0.2."""
        return lognormal(self.mean[1], math.sqrt(self.covariance[1, 1]))

    def __repr__(self) -> str:
        return (
            f"factor {self.factor} at an optical depth of {self.pivot_depth}, with a scatter of "
            f"{self.scatter:.1f} times the evidence's width; {self.source}"
        )


class MockFit(NamedTuple):
    """A mock's estimate with β held at 0.2, its true T̄ and β, and the amplitude that was used."""

    estimate: Estimate
    temperature: float
    beta: float
    amplitude: float


def built_in(flux: float, noise: float, robust: bool) -> Calibration:
    """The calibration that mfinv's own simulations give at this mean flux and noise in 5 km/s."""
    mean = np.log([_ROBUST_FACTOR if robust else _FACTOR, _PIVOT_DEPTH])
    mean += _SLOPES * math.log(math.log(flux) / math.log(_REFERENCE_FLUX))
    mean[0] += _NOISE_SLOPE * math.log(noise / _REFERENCE_NOISE)
    source = (
        "built in, for gas like that of small boxes at redshift 2.7. Other simulations imply gas a "
        "fifth cooler, and three real forests came out over a third hotter than published, which "
        f"no interval includes: calibrate on your own with {option('skewers')}"
    )
    return Calibration(mean, np.diag(np.square(_LOG_ERRORS)), _SCATTER, source)


def from_mocks(fits: Sequence[MockFit], default: Calibration) -> Calibration:
    """Fit the factor, the pivot and the scatter to mocks, by weighted least squares.

    At the pivot, ``ln(T_fit / T) = ln factor``. At the mean density, that is

        ln(T̄_fit / T̄) = ln factor + lever × ln(pivot depth / A),   lever = 2 (β − 0.2) / α.

    Only histories of different β can place the pivot, so the default's counts as one more datum.
    """
    if len(fits) < _FEWEST_MOCKS:
        raise InputError(
            f"only {len(fits)} mocks had a clear peak of the evidence, too few to calibrate on: "
            "check the skewers' optical depths and kms_per_cell"
        )
    histories = [(fit.temperature, fit.beta) for fit in fits]
    levers = np.array([_lever(fit.beta) for fit in fits])
    ratios = np.array([fit.estimate.mean[0] - math.log(fit.temperature) for fit in fits])
    ratios += levers * np.log([fit.amplitude for fit in fits])
    widths = np.sqrt([fit.estimate.covariance[0, 0] for fit in fits])
    design = np.column_stack([np.ones(len(fits)), levers])

    # Mocks of one history share its departure from the relation, which more of them cannot reveal.
    same_history = np.array([[one == other for one in histories] for other in histories])
    scatter = _scatter_within(same_history, ratios, widths, default.scatter)
    noise = np.diag((scatter * widths) ** 2) + _SYSTEMATIC**2 * same_history
    weighted = np.linalg.solve(noise, design).T
    prior_precision = np.diag([0, 1 / default.covariance[1, 1]])
    covariance = np.linalg.inv(weighted @ design + prior_precision)
    mean = covariance @ (weighted @ ratios + prior_precision @ default.mean)

    betas = sorted(beta for _, beta in set(histories))
    source = f"from {len(fits)} mocks of gas with β = {', '.join(f'{b:.2f}' for b in betas)}"
    if covariance[1, 1] > default.covariance[1, 1] / 2:
        source += ", which leave the pivot mostly to the built-in calibration"
    return Calibration(mean, covariance, scatter, source)


def _scatter_within(same_history: Floats, ratios: Floats, widths: Floats, usual: float) -> float:
    """The mocks' scatter about their histories' means, in widths, pooled with the usual one."""
    weights = same_history / widths**2
    misses = (ratios - weights @ ratios / weights.sum(axis=1)) / widths
    freedom = len(ratios) - len(np.unique(same_history, axis=0))
    return math.sqrt((misses @ misses + _USUAL_WEIGHT * usual**2) / (freedom + _USUAL_WEIGHT))


def _lever(beta: float) -> float:
    """How the true ln T rises with ln τ, less the rise that the fit assumes."""
    return 2 * (beta - USUAL_BETA) / _ALPHA


def calibrate(
    held: Estimate, calibration: Calibration, amplitude: Measurement, beta: float | None
) -> Estimate:
    """The temperature at the pivot, and the T̄ that follows for a known β or for the usual one."""
    beta, beta_error = (USUAL_BETA, _BETA_ERROR) if beta is None else (beta, 0.0)
    log_factor, log_depth = calibration.mean
    log_density = (log_depth - math.log(amplitude.value)) / _ALPHA
    density_error = math.log(amplitude.high / amplitude.value) / _ALPHA
    log_temperature = held.mean[0] + 2 * USUAL_BETA * log_density - log_factor

    # A misplaced pivot matters only as far as β differs from that of the mocks.
    design = np.array([1, _lever(beta)])
    variance = design @ calibration.covariance @ design
    variance += (2 * beta_error / _ALPHA) ** 2 * calibration.covariance[1, 1]
    variance += calibration.scatter**2 * held.covariance[0, 0] + _SYSTEMATIC**2
    pivot = Pivot(
        lognormal(log_temperature, math.sqrt(variance)), lognormal(log_density, density_error)
    )

    # ln T̄ = ln T − 2β ln ρ, and the errors of the pivot's T, of its ρ and of β are independent.
    jacobian = np.array([[1, -2 * beta, -2 * log_density], [0, 0, 1]])
    covariance = jacobian @ np.diag([variance, density_error**2, beta_error**2]) @ jacobian.T
    mean = np.array([log_temperature - 2 * beta * log_density, beta])
    return Estimate(mean, covariance, pivot=pivot)


def amplitude_of_gas(survey: Survey, beta: float, simulations: Sequence[Skewers]) -> float:
    """The A that gives simulated gas the survey's mean flux: the user's gas, if it states its A."""
    usual = _AMPLITUDE_FACTOR * default_amplitude(survey, usual_prior(survey), beta)
    stated = [with_mean_flux(gas, mean_flux(survey)).amplitude for gas in simulations]
    known = [amplitude for amplitude in stated if amplitude is not None]
    return float(np.exp(np.log(known).mean())) if known else usual


def amplitude_interval(amplitude: float, is_known: bool) -> Measurement:
    """An amplitude, with the error that it has if it came from the mean flux."""
    factor = 1 if is_known else math.exp(_LOG_AMPLITUDE_ERROR)
    return Measurement(amplitude, amplitude / factor, amplitude * factor)


def unlike_the_mocks(fit: Posterior, is_built_in: bool = True) -> str:
    """Why no calibration holds for this fit; empty if one does."""
    survey, model = fit.survey, fit.model
    assert isinstance(model, Thermal)
    pixel = pixel_width(survey)
    blur = max(model.instrument.blur if model.instrument else 0.0, pixel / 2)
    faults = {
        "the velocities are in the model": model.velocity is not None,
        "the data are not flux": survey.quantity != "flux",
        "the lines are not resolved": blur > _WIDEST_BLUR,
        f"the spectra cover under {_SHORTEST_PATH:,.0f} km/s": (
            pixel * survey.n_pixels < _SHORTEST_PATH
        ),
    }
    remedy = ""
    if is_built_in:
        if not any(faults.values()):
            remedy = f", but {option('skewers')} can calibrate such data"
        noise = noise_in_5_kms(survey)
        flux = mean_flux(survey)
        faults |= {
            "the prior is not exponential": not is_exponential(fit.prior.along),
            f"the noise in 5 km/s is {noise:.2g}, over {_MOST_NOISE}": noise > _MOST_NOISE,
            "the mean flux of {:.2f} is outside {} to {}".format(flux, *_MEAN_FLUX): (
                not _MEAN_FLUX[0] <= flux <= _MEAN_FLUX[1]
            ),
            "the fitted temperature is outside {:,.0f} to {:,.0f} K".format(*_TEMPERATURE): (
                not _TEMPERATURE[0] <= model.temperature <= _TEMPERATURE[1]
            ),
            "β is held outside {:g} to {:g}".format(*PHYSICAL_BETA): not is_physical(model.beta),
        }
    found = "; ".join(fault for fault, applies in faults.items() if applies)
    return found + remedy if found else ""
