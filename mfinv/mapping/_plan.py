"""The model, the prior, the noise and the grid that a map's options stand for."""

import dataclasses
import functools
import warnings
from dataclasses import dataclass, field
from typing import Any

from mfinv.analysis.validation import OWN, learn, with_noise
from mfinv.errors import InputError, MfinvWarning
from mfinv.grid import Grid
from mfinv.io.maps import Setting
from mfinv.mapping import _estimates as estimates
from mfinv.mapping._choices import prepare, redshift_of
from mfinv.mapping._estimates import rounded
from mfinv.mapping._options import KERNELS, MapOptions
from mfinv.mapping._velocity import LinearTheory
from mfinv.models import AnyModel, Instrument, Linear, LowResolution, Thermal
from mfinv.noise import CorrelatedNoise
from mfinv.parallel import Team
from mfinv.priors import ForestPrior, Prior, SeparablePrior
from mfinv.survey import Overview, Survey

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
        part, options, detected = prepare(part, options, team)
        return cls(part, Overview.of(part, team), options, team, detected)

    def learned(self) -> "Plan":
        """With the options that maximise the evidence, if there are any to learn."""
        options, plan, names = self.options, self, self._to_learn()
        # A density's prior mean follows from its σ, so it is learned again about the new mean.
        for _ in range(0 if not names else 1 if options.model == "linear" else 2):
            scale = plan.options.noise_scale or 1.0
            rescaled, _ = with_noise(self.survey, {"noise": scale})
            found = learn(
                *(rescaled, plan.model, plan.prior, list(names)),
                own=plan._own,
                robust=options.robust,
                team=self.team,
            )
            values = found.values | {"noise": found.values["noise"] * scale}
            changes = {names[name]: rounded(values[name], 3) for name in found.relative_errors}
            errors = {names[name]: error for name, error in found.relative_errors.items()}
            plan = dataclasses.replace(
                plan, options=plan.options._with(**changes), relative_errors=errors
            )
        return plan

    @property
    def data_and_noise(self) -> tuple[Survey, CorrelatedNoise | None]:
        """The survey with its σ rescaled, and what each sightline has to itself."""
        options = self.options
        if options.own_sigma and options.own_length is None:
            raise InputError("--own-sigma needs --own-length too, or --fit-prior to learn it")
        if not (self._own or options.noise_scale):
            return self.survey, None
        values = self._own | {"noise": options.noise_scale or 1.0}
        return with_noise(self.survey, values, options.robust)

    @property
    def instrument(self) -> Instrument | None:
        """The spectrograph, if the prior is one that allows for it."""
        if self.options.fwhm is None:
            return None
        pixel = estimates.pixel_spacing(self.whole.sample) * self.survey.kms_per_mpc
        return Instrument(self.options.fwhm, rounded(pixel, 3))

    @property
    def model(self) -> AnyModel:
        """The forward model."""
        options, frame = self.options, self.survey.frame
        if options.amplitude is None:
            return Linear(self.instrument)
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
                *(redshift_of(self.survey, options), options.bias, options.kaiser),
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
