"""The fit behind ``mfinv map``: its options, and what the data suggest for those left open."""

import argparse
import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mfinv._support import positive
from mfinv.cli import _defaults, _velocity
from mfinv.cli._flags import flag_of
from mfinv.cli._overview import Overview
from mfinv.errors import InputError
from mfinv.io import convert
from mfinv.io.maps import Setting
from mfinv.io.surveys import average_flux, with_noted_floor
from mfinv.kernels import Exponential, Gaussian, Kernel
from mfinv.models import AnyModel, Linear, LowResolution, Thermal
from mfinv.parallel import Team
from mfinv.priors import Prior, SeparablePrior
from mfinv.survey import Survey

_KERNELS: dict[str, Callable[[float], Kernel]] = {"gaussian": Gaussian, "exponential": Exponential}
_ALPHA = 1.7
_OPTIONS_OF_MODEL = {
    "linear": ("velocity",),
    "low-resolution": ("amplitude", "alpha"),
    "thermal": ("amplitude", "temperature", "beta", "velocity"),
}


@dataclass(frozen=True)
class Choices:
    """What goes into the fit, whether given or estimated. Each is an option of the same name."""

    model: str
    kernel: str
    length: float
    length_along: float
    prior_sigma: float
    sigma_floor: float
    tol: float
    mean_flux: float | None = None
    amplitude: float | None = None
    alpha: float | None = None
    temperature: float | None = None
    beta: float | None = None
    noise_scale: float | None = None

    def settings(self) -> dict[str, Setting]:
        """Those that apply."""
        return {name: value for name, value in vars(self).items() if value is not None}


def add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of the model, the prior and the solver."""
    fit = parser.add_argument_group(
        "fit (what is not given is estimated from the data and printed)"
    )
    fit.add_argument(
        "--model",
        choices=_OPTIONS_OF_MODEL,
        default="linear",
        help="a Wiener filter of the flux contrast (default), or the log density behind the flux, "
        "without or with thermal broadening",
    )
    fit.add_argument("--kernel", choices=_KERNELS, default="gaussian", help="(default: gaussian)")
    fit.add_argument("--length", type=float, metavar="L", help="the prior's length, in Mpc/h")
    fit.add_argument("--length-along", type=float, metavar="L", help="if it differs along z")
    fit.add_argument("--prior-sigma", type=float, metavar="S", help="the rms of the mapped field")
    fit.add_argument("--noise-scale", type=float, metavar="K", help="multiply every sigma by this")
    fit.add_argument("--mean-flux", type=float, metavar="F", help="in place of the law of redshift")
    fit.add_argument(
        "--amplitude", type=float, metavar="A", help="in tau = A rho^alpha, at mid-survey"
    )
    fit.add_argument("--alpha", type=float, help=f"low-resolution (default: {_ALPHA})")
    fit.add_argument(
        "--temperature",
        type=float,
        metavar="T",
        help=f"thermal (default: {Thermal.temperature:g} K)",
    )
    fit.add_argument("--beta", type=float, help=f"thermal (default: {Thermal.beta})")
    fit.add_argument("--keep-impossible", action="store_true", help="keep impossible pixels too")
    fit.add_argument("--robust", action="store_true", help="give the noise heavy tails")
    fit.add_argument("--tol", type=float, default=1e-4, help="the solver's (default: 1e-4)")
    fit.add_argument(
        "--checkpoint", metavar="FILE", help="save progress here, and carry on from it if it exists"
    )
    _velocity.add_velocity_arguments(parser)


def check_fit_arguments(arguments: argparse.Namespace) -> None:
    """Refuse options that are out of range, or that belong to another model."""
    scales = ("length", "length_along", "prior_sigma", "noise_scale")
    for name in (*scales, "amplitude", "alpha", "temperature"):
        if (value := getattr(arguments, name)) is not None:
            positive(value, flag_of(name))
    for name in ("amplitude", "alpha", "temperature", "beta", "velocity"):
        owners = [model for model, names in _OPTIONS_OF_MODEL.items() if name in names]
        if getattr(arguments, name) is not None and arguments.model not in owners:
            raise InputError(f"{flag_of(name)} belongs to --model {' or '.join(owners)}")
    _velocity.check_velocity_arguments(arguments)


def prepare(part: Survey, arguments: argparse.Namespace, team: Team) -> tuple[Survey, Choices]:
    """This rank's data as the model needs them, and every choice that the options left open."""
    if part.quantity == "optical_depth":
        flux = np.exp(-part.values.clip(-10, 100))
        part = part.with_values(flux, part.sigma * flux, "flux")
        part = part.with_notes("optical depth was converted to flux")
    # The estimates need values that scatter about zero, as a contrast does.
    mean_flux = arguments.mean_flux
    if part.quantity == "flux":
        if mean_flux is None and part.frame is None:
            mean_flux = _defaults.rounded(average_flux(Overview.of(part, team).sample), digits=4)
        part = convert(part, "delta", mean_flux)
    if not arguments.keep_impossible:
        part = _defaults.without_impossible(part, team)
    overview = Overview.of(part, team)
    length = arguments.length or _defaults.correlation_length(overview)
    along = arguments.length_along or length
    rms = _defaults.field_sigma(overview.sample, along)
    if (floor := arguments.sigma_floor) is None:
        floor = _defaults.unresolved_sigma(overview.sample, rms)
    if floor:
        part = with_noted_floor(part, floor, team)
    sigma = arguments.prior_sigma or rms
    choices = Choices(
        arguments.model, arguments.kernel, length, along, sigma, floor, arguments.tol, mean_flux
    )
    choices = dataclasses.replace(choices, noise_scale=arguments.noise_scale)
    if arguments.model == "linear":
        return part, choices
    part = convert(part, "flux", mean_flux)
    return part, _for_absorption(choices, part, arguments)


def with_scaled_noise(survey: Survey, choices: Choices) -> Survey:
    """The data with every σ multiplied by the chosen scale, if there is one."""
    if choices.noise_scale is None:
        return survey
    return dataclasses.replace(survey, sigma=survey.sigma * choices.noise_scale)


def model_of(choices: Choices, survey: Survey, arguments: argparse.Namespace) -> AnyModel:
    """The forward model."""
    if choices.amplitude is None:
        return Linear()
    model: LowResolution | Thermal
    if choices.alpha is not None:
        model = LowResolution(choices.amplitude, choices.alpha)
    else:
        assert choices.temperature is not None and choices.beta is not None
        model = Thermal(choices.amplitude, choices.temperature, choices.beta, arguments.velocity)
    if survey.frame is None or choices.mean_flux is not None:
        return model
    evolving = _defaults.evolving(choices.amplitude, survey.frame, model.alpha, choices.prior_sigma)
    return dataclasses.replace(model, amplitude=evolving)


def prior_of(choices: Choices, sample: Survey, arguments: argparse.Namespace) -> Prior:
    """The prior: separable, unless velocities call for a power spectrum."""
    if arguments.velocity and choices.model == "linear":
        return _velocity.contrast_prior(sample, arguments)
    if arguments.velocity:
        return _velocity.density_prior(sample, arguments, choices.prior_sigma)
    kernel, sigma = _KERNELS[choices.kernel], choices.prior_sigma
    mean = 0.0 if choices.model == "linear" else -(sigma**2) / 2  # so that ⟨ρ⟩ = 1
    return SeparablePrior(sigma, kernel(choices.length_along), kernel(choices.length), mean)


def _for_absorption(choices: Choices, survey: Survey, arguments: argparse.Namespace) -> Choices:
    """Add the gas's laws, with the amplitude that gives the mean flux at the reference redshift."""
    if choices.model == "thermal":
        beta = Thermal.beta if arguments.beta is None else arguments.beta
        gas = Thermal(1.0, arguments.temperature or Thermal.temperature, beta)
        alpha, choices = (
            gas.alpha,
            dataclasses.replace(choices, temperature=gas.temperature, beta=beta),
        )
    else:
        alpha = arguments.alpha or _ALPHA
        choices = dataclasses.replace(choices, alpha=alpha)
    mean_flux = choices.mean_flux
    if mean_flux is None:
        assert survey.frame is not None  # or the flux could not have been converted
        mean_flux = float(_defaults.absorbing_mean_flux(survey.frame.reference_redshift))
    # To first order δ = −α τ Δln ρ. Saturation flattens that, hence the cap.
    slope = alpha * max(-math.log(mean_flux), 1e-3)
    sigma = arguments.prior_sigma or _defaults.rounded(min(choices.prior_sigma / slope, 1.0))
    amplitude = arguments.amplitude or _defaults.rounded(
        _defaults.lognormal_amplitude(mean_flux, alpha, sigma), digits=3
    )
    return dataclasses.replace(choices, prior_sigma=sigma, amplitude=amplitude)
