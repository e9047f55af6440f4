"""T̄ and β as parameters, as in equation (24), fitted together with the prior."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfinv._support import Bools, Floats
from mfinv.analysis.eos import _calibration
from mfinv.analysis.eos._defaults import default_amplitude, usual_prior
from mfinv.analysis.eos._estimate import Estimate, Measurement
from mfinv.analysis.eos._metals import narrow_lines
from mfinv.analysis.eos._parameters import BETA, Parameters, checked_prior
from mfinv.analysis.eos._peak import Peak, Sample, find_peak
from mfinv.analysis.eos._trials import Trial
from mfinv.continuum import cleared, troughs_in
from mfinv.errors import ConvergenceWarning, InputError, MfinvWarning
from mfinv.inference import Posterior, Settings
from mfinv.models import AnyAmplitude, Instrument, Thermal, amplitude_at
from mfinv.parallel import serial_blas
from mfinv.priors import SeparablePrior
from mfinv.survey import Survey

_STEP = 5.0  # km/s
_TOL = 1e-3  # the error that this leaves in the evidence is far smaller than its jumps
_UNKNOWN = Measurement(math.nan, math.nan, math.nan)


@dataclass(frozen=True, eq=False, repr=False)
class EquationOfState:
    """What the spectra say of T̄ and β, as returned by :func:`fit_equation_of_state`.

    Attributes
    ----------
    calibrated : Estimate or None
        **For real gas.** It is corrected for the bias found on simulated gas with peculiar
        velocities, and its interval includes what that leaves open. Its β is assumed, not measured.
        It is ``None`` for data unlike those mocks, and ``caveat`` then says how.
    peak : Estimate
        The peak of the evidence, with its width and the error of Laplace's approximation. It holds
        for gas that is lognormal, as the prior says, and at rest. For real gas it is biased by
        several times the evidence's width. If that makes β unphysical, ``peak.caveat`` says so,
        and the interval is widened to hold every physical β.
    posterior : Posterior
        The inversion at the peak. Its ``model`` and ``prior`` hold the fitted parameters.
    held : Posterior
        The same with β held, from which ``calibrated`` comes.
    masked : ndarray of bool
        Which of the survey's pixels were left out, as metal lines or in damped troughs. The two
        fits have the rest.
    converged : bool
    caveat : str
    amplitude : Measurement
        The one that was used. From the mean flux it is good only to a factor of 1.8, which is in
        the interval of ``calibrated``, but not in that of ``peak``.
    """

    calibrated: Estimate | None
    peak: Estimate
    posterior: Posterior
    held: Posterior
    masked: Bools
    converged: bool
    caveat: str
    amplitude: Measurement = _UNKNOWN

    def __repr__(self) -> str:
        return (
            f"EquationOfState({'' if self.converged else 'not converged'}\n"
            f"  calibrated, for real gas: {self.calibrated or f'none, since {self.caveat}'}\n"
            f"  peak, for lognormal gas at rest: {self.peak}\n"
            f"  amplitude: {self.amplitude}\n)"
        )


def fit_equation_of_state(
    survey: Survey,
    prior: SeparablePrior | None = None,
    amplitude: AnyAmplitude | None = None,
    *,
    beta: float | None = None,
    velocity: Any = None,
    profile: str = "gaussian",
    instrument: Instrument | None = None,
    robust: bool = False,
    step: float | None = None,
    drop_troughs: bool = True,
) -> EquationOfState:
    """Maximise the evidence over T̄, β and the prior's σ, length and mean.

    Parameters
    ----------
    survey : Survey
        Resolved spectra, of flux or optical depth.
    prior : SeparablePrior, optional
        Where the search starts. The kind of kernel along, and the kernel across, are kept. By
        default it is exponential, and the sightlines are independent.
    amplitude : float, Amplitude or function of redshift, optional
        It says which optical depth belongs to the mean density, and the spectra cannot measure it:
        T̄ goes as ``A^(2β/α)``. By default it is set from the mean flux, which is good to a
        factor of 1.8, or 15% in T̄.
    beta : float, optional
        Hold β at this value.
    velocity, profile, instrument
        As for :class:`Thermal`. A velocity must be given, not fitted.
    robust : bool
        Mask the lines with b under about 10 km/s, which are metals unless the gas is colder than
        6,000 K, and give the rest robust noise as :func:`invert` does. Real spectra need it.
    step : float, optional
        Of the lattice, in h⁻¹ Mpc. The default of 5 km/s suits gas above 3,000 K.
    drop_troughs : bool
        Take damped lines out of the flux, with a warning, as
        :func:`mfinv.continuum.without_troughs` does.
    """
    if not isinstance(survey, Survey):
        raise InputError(f"the first argument must be a Survey, not {survey!r:.60}")
    if isinstance(velocity, str):
        raise InputError("the velocity must be given, not fitted: it would stand in for the heat")
    usual = usual_prior(survey)
    prior = checked_prior(usual if prior is None else prior)
    if step is None:  # velocities pull the nodes apart
        step = _STEP / survey.kms_per_mpc / (1 if velocity is None else 2)
    settings = Settings(_TOL, step, robust=robust)

    def model_for(pixels: Survey) -> Thermal:
        slope = _calibration.USUAL_BETA if beta is None else beta
        strength = default_amplitude(pixels, usual, slope) if amplitude is None else amplitude
        return Thermal(strength, 1e4, slope, velocity, profile, instrument).attached(survey)

    forest, masked = survey, np.zeros(survey.n_pixels, dtype=bool)
    if drop_troughs and survey.quantity == "flux":
        forest, masked = _without_troughs(survey)
    with serial_blas():
        metals = np.zeros(forest.n_pixels, dtype=bool)
        if robust:
            metals = narrow_lines(forest, model_for(forest), usual, settings)
            masked[~masked] = metals
        if masked.all():
            raise InputError("every line is too narrow for hydrogen: check the errors and units")
        clean = forest.where(~metals)
        model = model_for(clean)
        parameters = Parameters(clean, model, prior)
        start = parameters.start[:BETA]
        trial = Trial.first(clean, model, parameters.prior(start), settings)
        held = _climb(parameters, start, trial, np.diag(parameters.errors[:BETA] ** 2))
        free = _climb_with_beta(parameters, held) if beta is None else held

    fit, held_fit = free.sample.state.posterior, held.sample.state.posterior
    strength = float(np.median(amplitude_at(model.amplitude, survey, survey.z)))
    calibrated, caveat = None, _calibration.unlike_the_mocks(held_fit)
    if not caveat:
        calibrated = _calibration.calibrate(
            parameters.estimate(held.sample.x, held.covariance),
            strength,
            robust,
            beta_is_known=beta is not None,
            amplitude_is_known=amplitude is not None,
        )
    peak = _calibration.with_laplace_error(parameters.estimate(free.sample.x, free.covariance))
    peak = _calibration.with_physical_range(peak)
    converged = held.found and free.found and fit.converged and held_fit.converged
    if not converged:
        advice = "hold beta" if held.found else "the data may be too few or too noisy"
        message = f"the search found no clear peak of the evidence: {advice}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    _warn_of_unresolved(
        parameters.model(held.sample.x), (settings.step or step) * survey.kms_per_mpc
    )
    used = _calibration.amplitude_interval(strength, is_known=amplitude is not None)
    return EquationOfState(calibrated, peak, fit, held_fit, masked, converged, caveat, used)


def _without_troughs(survey: Survey) -> tuple[Survey, Bools]:
    """The survey less its damped lines, each told in a warning, and the pixels that it lost."""
    forest, divisor = cleared(survey, troughs_in(survey))
    for note in forest.notes[len(survey.notes) :]:
        warnings.warn(note, MfinvWarning, stacklevel=3)
    return forest, np.isnan(divisor)


def _climb_with_beta(parameters: Parameters, held: Peak[Trial]) -> Peak[Trial]:
    """Go on from the peak at which β was held."""
    guess = np.diag(parameters.errors**2)
    guess[:BETA, :BETA] = held.covariance
    start = np.append(held.sample.x, parameters.start[BETA])
    return _climb(parameters, start, held.sample.state, guess)


def _climb(parameters: Parameters, start: Floats, trial: Trial, guess: Floats) -> Peak[Trial]:
    def scored(x: Floats, trial: Trial) -> Sample[Trial]:
        return Sample(x, trial.log_evidence + parameters.log_prior(x), trial)

    def evaluate(x: Floats, near: Trial) -> Sample[Trial]:
        return scored(x, near.refit(parameters.model(x), parameters.prior(x)))

    return find_peak(evaluate, scored(start, trial), guess, parameters.longest_moves[: len(start)])


def _warn_of_unresolved(model: Thermal, step: float) -> None:
    if model.doppler < 1.4 * step:
        warnings.warn(
            f"lines at {model.temperature:,.0f} K are barely wider than the lattice's step of "
            f"{step:.2g} km/s, so the gas may be colder still: pass a smaller step",
            MfinvWarning,
            stacklevel=3,
        )
