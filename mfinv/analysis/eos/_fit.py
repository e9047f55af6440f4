"""T̄ and β as parameters, as in equation (24), fitted together with the prior."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfinv._support import Bools, Progress, Seed, count, generator
from mfinv.analysis.eos import _calibration
from mfinv.analysis.eos._calibration import USUAL_BETA, Calibration, MockFit
from mfinv.analysis.eos._defaults import mean_flux, noise_in_5_kms, usual_prior
from mfinv.analysis.eos._estimate import (
    Estimate,
    Measurement,
    with_laplace_error,
    with_physical_range,
)
from mfinv.analysis.eos._search import BETA, Parameters, Peak, checked_prior, climb, climb_with_beta
from mfinv.analysis.eos._skewers import Skewers, checked_skewers, mocks_like
from mfinv.analysis.eos._trials import Trial, narrow_lines
from mfinv.continuum import cleared, troughs_in
from mfinv.errors import ConvergenceWarning, InputError, MfinvWarning, option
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
        **For real gas.** Its ``pivot`` is the temperature that the spectra measure, corrected for
        the bias found on simulated gas. T̄ follows for a β that is assumed, not measured. It is
        ``None`` for data unlike those simulations, and ``caveat`` then says how.
    peak : Estimate
        The peak of the evidence, with its width and the error of Laplace's approximation. It holds
        for gas that is lognormal, as the prior says, and at rest. For real gas it is biased by
        several times the evidence's width. If that makes β unphysical, ``peak.caveat`` says so,
        and the interval is widened to hold every physical β.
    posterior : Posterior
        The inversion at the peak. Its ``model`` and ``prior`` hold the fitted parameters.
    held : Posterior
        The same with β held.
    masked : ndarray of bool
        Which of the survey's pixels were left out, as metal lines or in damped troughs. The two
        fits have the rest.
    converged : bool
        Whether every search found a clear peak.
    caveat : str
        Why there is no ``calibrated`` estimate, if there is none.
    amplitude : Measurement
        The one that was used. Its error is in the pivot's density, and so in the calibrated T̄. It
        is not in the interval of ``peak``.
    calibration : Calibration or None
        The one that gave ``calibrated``.
    """

    calibrated: Estimate | None
    peak: Estimate
    posterior: Posterior
    held: Posterior
    masked: Bools
    converged: bool
    caveat: str
    amplitude: Measurement = _UNKNOWN
    calibration: Calibration | None = None

    def __repr__(self) -> str:
        pivot = ""
        if self.calibrated is not None:
            pivot = f"  pivot: {self.calibrated.pivot}\n  calibration: {self.calibration}\n"
        return (
            f"EquationOfState({'' if self.converged else 'not converged'}\n{pivot}"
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
    skewers: Skewers | Sequence[Skewers] = (),
    n_mocks: int = 12,
    rng: Seed = 0,
) -> EquationOfState:
    """Measure the gas's temperature from the widths of its lines.

    It maximises the evidence over T̄, β and the prior's σ, length and mean, and calibrates the
    result on simulated gas.

    Parameters
    ----------
    survey : Survey
        Resolved spectra, of flux or optical depth.
    prior : SeparablePrior, optional
        Where the search starts. The kind of kernel along, and the kernel across, are kept. By
        default it is exponential, and the sightlines are independent.
    amplitude : float, Amplitude or function of redshift, optional
        It says which optical depth belongs to the mean density, and the spectra cannot measure it.
        It sets the pivot's density, but not its temperature. By default it is that which gives
        simulated gas the survey's mean flux.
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
    skewers : Skewers or list of Skewers, optional
        Simulations to calibrate on, from :func:`mfinv.io.read_skewers`. They are given the survey's
        mean flux, pixels, resolution and noise, and are fitted as it is. By default the built-in
        calibration is used.
    n_mocks : int
        How many mock surveys to make of the skewers, each of up to about 10,000 km/s.
    rng : int or Generator
        For those mocks.
    """
    if not isinstance(survey, Survey):
        raise InputError(f"the first argument must be a Survey, not {survey!r:.60}")
    if isinstance(velocity, str):
        raise InputError("the velocity must be given, not fitted: it would stand in for the heat")
    prior = checked_prior(usual_prior(survey) if prior is None else prior)
    simulations = checked_skewers(skewers, count(n_mocks, option("n_mocks"), 4))
    rng = generator(rng)
    if step is None:  # velocities pull the nodes apart
        step = _STEP / survey.kms_per_mpc / (1 if velocity is None else 2)
    held_beta = USUAL_BETA if beta is None else beta
    model = Thermal(1.0, 1e4, held_beta, velocity, profile, instrument).attached(survey)
    method = _Method(model, prior, Settings(_TOL, step, robust=robust), drop_troughs, simulations)

    with serial_blas():
        parameters, held, masked = method.fit(survey, amplitude)
        free = climb_with_beta(parameters, held) if beta is None else held
        peaks = [held, free]
        held_fit = held.sample.state.posterior
        held_model = parameters.model(held.sample.x)
        used = _calibration.amplitude_interval(
            float(np.median(amplitude_at(held_model.amplitude, survey, survey.z))),
            is_known=amplitude is not None,
        )
        calibrated = calibration = None
        caveat = _calibration.unlike_the_mocks(held_fit, is_built_in=not simulations)
        if not caveat:
            parameters_there, usual = method.at_usual_beta(parameters, held)
            peaks.append(usual)
            clean = held_fit.survey
            calibration = _calibration.built_in(mean_flux(clean), noise_in_5_kms(clean), robust)
            if simulations:
                mocks = method.fit_mocks(clean, used.value, n_mocks, rng)
                calibration = _calibration.from_mocks(mocks, calibration)
            raw = parameters_there.estimate(usual.sample.x, usual.covariance)
            calibrated = _calibration.calibrate(raw, calibration, used, beta)

    peak = with_laplace_error(parameters.estimate(free.sample.x, free.covariance))
    peak = with_physical_range(peak)
    converged = all(each.found and each.sample.state.posterior.converged for each in peaks)
    if not converged:
        advice = "the data may be too few or too noisy"
        if held.found and not free.found:
            advice = f"hold {option('beta')}"
        message = f"the search found no clear peak of the evidence: {advice}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    _warn_of_unresolved(held_model, (method.settings.step or step) * survey.kms_per_mpc)
    fit = free.sample.state.posterior
    return EquationOfState(
        calibrated, peak, fit, held_fit, masked, converged, caveat, used, calibration
    )


@dataclass(frozen=True)
class _Method:
    """How spectra are fitted with β held. Real and mock ones must be treated alike."""

    model: Thermal
    prior: SeparablePrior
    settings: Settings
    drop_troughs: bool
    simulations: Sequence[Skewers]

    def fit(
        self, survey: Survey, amplitude: AnyAmplitude | None
    ) -> tuple[Parameters, Peak[Trial], Bools]:
        """Mask troughs and metals, and climb to the peak. Also returns the masked pixels."""
        masked = np.zeros(survey.n_pixels, dtype=bool)
        if self.drop_troughs and survey.quantity == "flux":
            survey, masked = _without_troughs(survey)
        if self.settings.robust:
            model = self._model_for(survey, amplitude)
            metals = narrow_lines(survey, model, usual_prior(survey), self.settings)
            if metals.all():
                raise InputError(
                    "every line is too narrow for hydrogen: check the errors and units"
                )
            masked[~masked] = metals
            survey = survey.where(~metals)
        model = self._model_for(survey, amplitude)
        parameters = Parameters(survey, model, self.prior)
        start = parameters.start[:BETA]
        trial = Trial.first(survey, model, parameters.prior(start), self.settings)
        guess = np.diag(parameters.errors[:BETA] ** 2)
        return parameters, climb(parameters, start, trial, guess), masked

    def at_usual_beta(
        self, parameters: Parameters, held: Peak[Trial]
    ) -> tuple[Parameters, Peak[Trial]]:
        """The same peak with β held where calibrations hold it, whatever the user's β is."""
        if self.model.beta == USUAL_BETA:
            return parameters, held
        start, near = held.sample.x, held.sample.state
        model = dataclasses.replace(parameters.model(start), temperature=1e4, beta=USUAL_BETA)
        usual = Parameters(near.posterior.survey, model, self.prior)
        trial = near.refit(usual.model(start), usual.prior(start))
        return usual, climb(usual, start, trial, held.covariance)

    def fit_mocks(
        self, survey: Survey, amplitude: float, n_mocks: int, rng: np.random.Generator
    ) -> list[MockFit]:
        """Observe the simulations as the survey was observed, and fit each mock."""
        method = dataclasses.replace(
            self,
            model=dataclasses.replace(self.model, beta=USUAL_BETA),
            prior=dataclasses.replace(self.prior, across=None),
        )
        mocks = mocks_like(survey, self.model.instrument, self.simulations, n_mocks, rng)
        fits = []
        quietly = warnings.catch_warnings(action="ignore", category=MfinvWarning)
        with quietly, Progress("calibrating", len(mocks), "mock") as progress:
            for gas, mock in mocks:
                # Gas with the survey's mean flux has about its amplitude too.
                strength = gas.amplitude or amplitude
                parameters, peak, _ = method.fit(mock, strength)
                if peak.found:
                    estimate = parameters.estimate(peak.sample.x, peak.covariance)
                    fits.append(MockFit(estimate, gas.mean_temperature, gas.beta, strength))
                progress.advance()
        return fits

    def _model_for(self, survey: Survey, amplitude: AnyAmplitude | None) -> Thermal:
        if amplitude is None:
            amplitude = _calibration.amplitude_of_gas(survey, self.model.beta, self.simulations)
        return dataclasses.replace(self.model, amplitude=amplitude)


def _without_troughs(survey: Survey) -> tuple[Survey, Bools]:
    """The survey less its damped lines, each told in a warning, and the pixels that it lost."""
    forest, divisor = cleared(survey, troughs_in(survey))
    for note in forest.notes[len(survey.notes) :]:
        warnings.warn(note, MfinvWarning, stacklevel=4)
    return forest, np.isnan(divisor)


def _warn_of_unresolved(model: Thermal, step: float) -> None:
    if model.doppler < 1.4 * step:
        warnings.warn(
            f"lines at {model.temperature:,.0f} K are barely wider than the lattice's step of "
            f"{step:.2g} km/s, so the gas may be colder still: pass a smaller step",
            MfinvWarning,
            stacklevel=3,
        )
