"""The model, the prior, the noise and the grid that a map's options stand for."""

import dataclasses
import functools
import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mfinv._support import Floats, counted, require_memory
from mfinv.analysis.validation import OWN, crowded_part, learn, with_noise
from mfinv.errors import InputError, MfinvWarning, option
from mfinv.grid import Grid
from mfinv.io import points_of, read_catalogue
from mfinv.io.maps import Setting
from mfinv.mapping import _estimates as estimates
from mfinv.mapping._estimates import prepare, redshift_of
from mfinv.mapping._options import KERNELS, MapOptions, layers_of, rounded, stacks_of
from mfinv.mapping._velocity import LinearTheory
from mfinv.models import AnyModel, Gravity, Instrument, Linear, LowResolution, Thermal
from mfinv.noise import CorrelatedNoise
from mfinv.parallel import ALONE, Team
from mfinv.priors import ForestPrior, InitialConditions, Prior, SeparablePrior
from mfinv.survey import Overview, Survey, Tracers, in_order, joined, pixel_spacing, usable_tracers

# The option that holds each parameter that can be learned.
_NOISE = {"noise": "noise_scale"} | {name: name for name in OWN}
_LEARNED = {
    "forest": {"bias": "bias", "beta": "kaiser", "nonlinearity": "nonlinearity", **_NOISE},
    "separable": {"sigma": "prior_sigma", "along": "length_along", "across": "length", **_NOISE},
}
# Options that decide what is made of a fit, and not the fit itself.
_NOT_SETTINGS = {"voxel", "smoothing", "samples", "rng", "save", "checkpoint", "decimal", "tracers"}


@dataclass(frozen=True, eq=False)
class Plan:
    """This rank's data as the model needs them, and the options with which they will be fitted.

    Attributes
    ----------
    tracers : Tracers or None
        Those of the whole survey.
    detection : float or None
        By how many standard deviations the data show a signal.
    relative_errors : dict
        Those of the options that were learned.
    """

    survey: Survey
    whole: Overview
    options: MapOptions
    team: Team
    tracers: Tracers | None
    detection: float | None
    relative_errors: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, part: Survey, options: MapOptions, team: Team) -> "Plan":
        """With every estimate made, but nothing learned yet."""
        part, options, detected = prepare(part, options, team)
        whole = Overview.of(part, team)
        if options.check and len(whole.xy) < 2:
            raise InputError(f"{option('check')} predicts sightlines from others, so it needs two")
        tracers = _tracers_of(part, options, team)
        if tracers is not None:
            tracers = usable_tracers(tracers, whole.ends)
        return cls(part, whole, options, team, tracers, detected)

    def require_memory(self) -> None:
        """Refuse a map that would not fit, naming the option that makes it so large."""
        options, n_voxels = self.options, math.prod(map(float, self.grid.shape))
        # Without errors or samples, a map is made slab by slab, and only its columns are held.
        n_maps = 4 if options.errors or options.samples else 0
        n_stacks = len(stacks_of(options)) + bool(options.smoothing)
        if options._is_sampled:
            n_maps, n_stacks = 8 + 2 * len(layers_of(options)), len(stacks_of(options)) + 1
        voxels = "{} × {} × {} voxels".format(*self.grid.shape)
        n_bytes = 8 * n_voxels * (n_maps + 8 / self.grid.shape[2])
        require_memory(n_bytes, f"a grid of {voxels}", f"use a larger {option('voxel')}")
        if options.samples:
            n_bytes += 8 * n_voxels * options.samples * n_stacks
            what = f"a stack of {counted(options.samples, 'sample')} of {voxels}"
            require_memory(n_bytes, what, f"ask for fewer {option('samples')}")

    def part_to_check(self) -> "Plan":
        """The same plan for the most crowded part of the survey, which every rank then holds."""
        if self.options.model == "gravity":  # whose fields are small
            part = joined(self.team.gather(self.survey))
        else:
            part = crowded_part(self.survey, self.prior.attached(self.survey), self.team)
        return dataclasses.replace(self, survey=part, team=ALONE)

    def learned(self) -> "Plan":
        """With the options that maximise the evidence, if there are any to learn."""
        options, plan, names = self.options, self, self._to_learn()
        # A density's prior mean follows from its σ, so it is learned again about the new mean.
        for _ in range(0 if not names else 1 if options.model == "linear" else 2):
            scale = plan.options.noise_scale or 1.0
            rescaled, _ = with_noise(self.survey, {"noise": scale})
            found = learn(
                rescaled,
                plan.model,
                plan.prior,
                list(names),
                own=plan._own,
                robust=options.robust,
                team=self.team,
            )
            values = found.values | {"noise": found.values["noise"] * scale}
            changes: dict[str, Any] = {
                names[name]: rounded(values[name], 3) for name in found.relative_errors
            }
            errors = {names[name]: error for name, error in found.relative_errors.items()}
            learned = dataclasses.replace(plan.options, **changes)
            plan = dataclasses.replace(plan, options=learned, relative_errors=errors)
        return plan

    @property
    def data_and_noise(self) -> tuple[Survey, CorrelatedNoise | None]:
        """The survey with its σ rescaled, and what each sightline has to itself."""
        options = self.options
        if options.own_sigma and options.own_length is None:
            raise InputError(
                f"{option('own_sigma')} needs {option('own_length')} too, or "
                f"{option('fit_prior')} to learn it"
            )
        if not (self._own or options.noise_scale):
            return self.survey, None
        values = self._own | {"noise": options.noise_scale or 1.0}
        return with_noise(self.survey, values, options.robust)

    @property
    def instrument(self) -> Instrument | None:
        """The spectrograph, if the prior is one that allows for it."""
        if self.options.fwhm is None:
            return None
        pixel = pixel_spacing(self.whole.sample) * self.survey.kms_per_mpc
        return Instrument(self.options.fwhm, rounded(pixel, 3))

    @property
    def model(self) -> AnyModel:
        """The forward model."""
        options, frame = self.options, self.survey.frame
        if options.model == "gravity":
            return Gravity(self.instrument, options.mean_flux)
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
        if options.model == "gravity":
            # The map reaches a little beyond the sightlines, and must lie within the volume.
            cell = options.cell or InitialConditions.cell
            beyond = (estimates.voxel_of(self.grid) * self.grid.shape - self.whole.extent).max()
            padding = max(InitialConditions.padding, float(beyond) + cell)
            return InitialConditions(redshift_of(self.survey, options), cell=cell, padding=padding)
        if options.prior == "forest":
            middle = self.whole.corner[2] + self.whole.extent[2] / 2
            return ForestPrior(
                redshift_of(self.survey, options),
                options.bias,
                options.kaiser,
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
        return estimates.grid_around(self.whole, *self._lengths, self.options.voxel)

    def warn_of_wide_voxels(self) -> None:
        """Warn if the grid cannot show what the prior can."""
        if max(estimates.voxel_of(self.grid)[::2] / self._lengths) > 1.5:
            warnings.warn(
                "the voxels are wider than the prior's length, so structure falls between them; "
                f"use a smaller {option('voxel')}, or map a smaller region",
                MfinvWarning,
                stacklevel=1,
            )

    @property
    def _lengths(self) -> tuple[float, float]:
        """The finest scales that the map can show, across and along the line of sight."""
        across = self.options.length or estimates.correlation_length(self.whole)
        return across, self.options.length_along or across

    @property
    def settings(self) -> dict[str, Setting]:
        """The options that give this same fit again, with nothing estimated or learned."""
        settings: dict[str, Setting] = {}
        for name, value in vars(self.options).items():
            if name not in _NOT_SETTINGS and value is not None and not isinstance(value, bool):
                settings[name] = value if isinstance(value, float | int | str) else str(value)
        if hasattr(self.options.galaxies, "colnames"):
            settings["galaxies"] = "a table"
        return settings | ({"use_sources": True} if self.options.use_sources else {})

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


def _tracers_of(part: Survey, options: MapOptions, team: Team) -> Tracers | None:
    """Those that the options name, if any."""
    if options.use_sources:
        points = _sources_of(part, team)
    elif options.galaxies is None:
        return options.tracers
    elif hasattr(options.galaxies, "colnames"):
        points = points_of(options.galaxies, part.frame)
    else:
        points = points_of(read_catalogue(options.galaxies, decimal=options.decimal), part.frame)
    is_known = np.isfinite(points).all(axis=1)
    if not is_known.any():
        raise InputError(f"no row of {option('galaxies')} has a position and a redshift")
    notes = []
    if not is_known.all():
        notes.append(
            f"left out {counted(int((~is_known).sum()), 'tracer')}: no position or redshift"
        )
    sigma = options.galaxy_sigma or Tracers.sigma
    return Tracers(points[is_known], sigma, options.galaxy_bias, notes=tuple(notes))


def _sources_of(part: Survey, team: Team) -> Floats:
    """The x, y and z of the source of every rank's spectra; NaN where it is not known."""
    z = np.full(part.n_sightlines, np.nan)
    if part.source_redshift is not None and part.frame is not None:
        is_known = np.isfinite(part.source_redshift)
        z[is_known] = part.frame.z(part.source_redshift[is_known])
    points = np.concatenate(team.gather(np.column_stack([part.xy, z])))
    if np.isnan(points[:, 2]).all():
        raise InputError(
            f"{option('use_sources')} needs the redshifts of the spectra's sources, which these "
            f"files do not give: pass their catalogue as {option('galaxies')} instead"
        )
    return np.asarray(points[in_order(points[:, :2])])
