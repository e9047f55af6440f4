"""Settle whatever a map's options left open, from the data."""

import dataclasses
import functools
import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mfinv.analysis.validation import OWN, learn, own_noise
from mfinv.errors import InputError, MfinvWarning
from mfinv.grid import Grid
from mfinv.io import convert
from mfinv.io.maps import Setting
from mfinv.io.surveys import average_flux, with_noted_floor
from mfinv.mapping import _estimates as estimates
from mfinv.mapping._estimates import rounded
from mfinv.mapping._information import detection
from mfinv.mapping._options import KERNELS, MapOptions
from mfinv.mapping._velocity import LinearTheory
from mfinv.models import AnyModel, Instrument, Linear, LowResolution, Thermal
from mfinv.noise import CorrelatedNoise
from mfinv.parallel import Team
from mfinv.priors import FOREST_REDSHIFTS, ForestPrior, Prior, SeparablePrior
from mfinv.survey import Overview, Survey

ALPHA = 1.7

# No real pixel is better known, and the instrument's blur leaves no room for exact ones.
_FOREST_FLOOR = 0.01
# Spectrographs put two or three pixels across a line, but deltas are often binned more coarsely.
_PIXELS_IN_FWHM, _WIDEST_GUESS = 2, 200.0
# The option that holds each parameter that can be learned.
_NOISE = {"noise": "noise_scale"} | {name: name for name in OWN}
_LEARNED = {
    "forest": {"bias": "bias", "beta": "kaiser", "nonlinearity": "nonlinearity", **_NOISE},
    "separable": {"sigma": "prior_sigma", "along": "length_along", "across": "length", **_NOISE},
}
# Options that decide what is made of a fit, and not the fit itself.
_NOT_SETTINGS = {"voxel", "smoothing", "samples", "rng", "save", "checkpoint", "decimal"}


@dataclass(frozen=True, eq=False)
class Plan:
    """This rank's data as the model needs them, and the options with which they will be fitted.

    Attributes
    ----------
    detection : float or None
        By how many standard deviations the data show a signal.
    relative_errors : dict
        Those of the options that were learned.
    """

    survey: Survey
    whole: Overview
    options: MapOptions
    team: Team
    detection: float | None
    relative_errors: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, part: Survey, options: MapOptions, team: Team) -> "Plan":
        """With every estimate made, but nothing learned yet."""
        part, options = _as_contrast(part, options, team)
        if not options.keep_impossible:
            part = estimates.without_impossible(part, team)
        part = _with_continuum(part, options.continuum_sigma, team)
        whole = Overview.of(part, team)
        if obstacle := _obstacle_to_forest(part, options):
            if asked := options._asks_for("forest"):
                raise InputError(f"{asked} is for the forest's prior, but {obstacle}")
            if not options._asks_for("separable"):
                part = part.with_notes(f"the prior is separable, since {obstacle}")
        if obstacle or options._asks_for("separable"):
            options = _for_separable(options, whole)
        else:
            options = _for_forest(options, whole)
        if options.sigma_floor:
            part = with_noted_floor(part, options.sigma_floor, team)
        if options.model != "linear":
            part, options = convert(part, "flux", options.mean_flux), _for_absorption(options, part)
        return cls(part, Overview.of(part, team), options, team, detection(whole.sample))

    def learned(self) -> "Plan":
        """With the options that maximise the evidence, if there are any to learn."""
        options, plan, names = self.options, self, self._to_learn()
        # A density's prior mean follows from its σ, so it is learned again about the new mean.
        for _ in range(0 if not names else 1 if options.model == "linear" else 2):
            found = learn(
                *(plan.data, plan.model, plan.prior, list(names)),
                own=plan._own,
                robust=options.robust,
                team=self.team,
            )
            values = found.values | {
                "noise": found.values["noise"] * (plan.options.noise_scale or 1)
            }
            changes = {names[name]: rounded(values[name], 3) for name in found.relative_errors}
            errors = {names[name]: error for name, error in found.relative_errors.items()}
            plan = dataclasses.replace(
                plan, options=plan.options._with(**changes), relative_errors=errors
            )
        return plan

    @property
    def data(self) -> Survey:
        """The survey, with its σ rescaled."""
        if (scale := self.options.noise_scale) is None:
            return self.survey
        return dataclasses.replace(self.survey, sigma=self.survey.sigma * scale)

    @property
    def model(self) -> AnyModel:
        """The forward model."""
        options, frame = self.options, self.survey.frame
        if options.fwhm is not None:
            pixel = estimates.pixel_spacing(self.whole.sample) * self.survey.kms_per_mpc
            return Linear(Instrument(options.fwhm, rounded(pixel, 3)))
        if options.amplitude is None:
            return Linear()
        model: LowResolution | Thermal
        if options.alpha is not None:
            model = LowResolution(options.amplitude, options.alpha)
        else:
            assert options.temperature is not None and options.beta is not None
            model = Thermal(options.amplitude, options.temperature, options.beta, options.velocity)
        if frame is None or options.mean_flux is not None:
            return model
        assert options.prior_sigma is not None
        evolving = estimates.evolving(options.amplitude, frame, model.alpha, options.prior_sigma)
        return dataclasses.replace(model, amplitude=evolving)

    @property
    def prior(self) -> Prior:
        """The prior. Velocities call for a power spectrum in place of a separable one."""
        options: Any = self.options
        if options.prior == "forest":
            middle = self.whole.corner[2] + self.whole.extent[2] / 2
            return ForestPrior(
                *(_redshift(self.survey, options), options.bias, options.kaiser),
                nonlinearity=1.0 if options.nonlinearity is None else options.nonlinearity,
                at_z=middle if self.survey.frame is None else None,
            )
        if options.velocity:
            sample = self.whole.sample
            theory = LinearTheory(
                sample, options.power, options.window, options.growth_rate, options.decimal
            )
            if options.model == "linear":
                return theory.contrast_prior()
            return theory.density_prior(options.prior_sigma)
        kernel, sigma = KERNELS[options.kernel], options.prior_sigma
        mean = 0.0 if options.model == "linear" else -(sigma**2) / 2  # so that ⟨ρ⟩ = 1
        return SeparablePrior(sigma, kernel(options.length_along), kernel(options.length), mean)

    @property
    def noise(self) -> CorrelatedNoise | None:
        """What each sightline has to itself."""
        if self.options.own_sigma and self.options.own_length is None:
            raise InputError("--own-sigma needs --own-length too, or --fit-prior to learn it")
        return own_noise(self._own)

    @functools.cached_property
    def grid(self) -> Grid:
        """Where the map is evaluated."""
        across = self.options.length or estimates.correlation_length(self.whole)
        along = self.options.length_along or across
        grid = estimates.grid_around(self.whole, across, along, self.options.voxel)
        if max(estimates.voxel_of(grid)[::2] / [across, along]) > 1.5:
            warnings.warn(
                "the voxels are wider than the prior's length, so structure falls between them; "
                "use a smaller --voxel, or map a smaller region",
                MfinvWarning,
                stacklevel=1,
            )
        return grid

    @property
    def settings(self) -> dict[str, Setting]:
        """The options that give this same fit again, with nothing estimated or learned."""
        return {
            name: value if isinstance(value, float | int | str) else str(value)
            for name, value in vars(self.options).items()
            if name not in _NOT_SETTINGS and value is not None and not isinstance(value, bool)
        }

    @property
    def _own(self) -> dict[str, float]:
        return {name: getattr(self.options, name) for name in self.options._given(*OWN)}

    def _to_learn(self) -> dict[str, str]:
        """The parameters to learn, each with the option that holds it."""
        options = self.options
        if not (options.fit_prior or options.prior == "forest"):
            return {}
        # A factor cannot move a zero, and noise that is added to a flux could make it negative.
        fixed = {name for name, value in vars(options).items() if value == 0}
        fixed |= set(OWN) if options.model != "linear" else set()
        fixed |= {"own_length"} if "own_sigma" in fixed else set()
        if not options.fit_prior:
            fixed |= set(options._given(*vars(options)))
        return {
            n: option for n, option in _LEARNED[str(options.prior)].items() if option not in fixed
        }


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


def _redshift(survey: Survey, options: MapOptions) -> Any:
    if survey.frame is None:
        return options.reference_redshift
    if options.reference_redshift is not None:
        raise InputError("--reference-redshift is for files of x, y, z: these give their redshifts")
    return survey.frame.reference_redshift


def _obstacle_to_forest(survey: Survey, options: MapOptions) -> str:
    """Why the forest's prior cannot describe these data, if it cannot."""
    (low, high), redshift = FOREST_REDSHIFTS, _redshift(survey, options)
    if survey.quantity != "delta":
        return f"the data are {survey.quantity}, not flux"
    if redshift is None:
        return "the redshift is not known (see --reference-redshift)"
    if not low <= redshift <= high:
        return f"the forest's power is known from redshift {low:g} to {high:g}, not at {redshift:g}"
    return ""


def _for_forest(options: MapOptions, whole: Overview) -> MapOptions:
    sample, fwhm, floor = whole.sample, options.fwhm, options.sigma_floor
    if fwhm is None and sample.fwhm is not None and not np.isnan(sample.fwhm).all():
        fwhm = rounded(float(np.nanmedian(sample.fwhm)), 3)
    elif fwhm is None:
        pixel = estimates.pixel_spacing(sample) * sample.kms_per_mpc
        fwhm = rounded(min(_PIXELS_IN_FWHM * pixel, _WIDEST_GUESS))
    if floor is None:
        floor = _FOREST_FLOOR if whole.least_sigma < _FOREST_FLOOR else 0.0
    return options._with(prior="forest", fwhm=fwhm, sigma_floor=floor)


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
