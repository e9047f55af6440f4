"""``mfinv map``: from a survey's files to a map and its picture."""

import argparse
import dataclasses
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mfinv._atomic import check_writable
from mfinv._checks import positive
from mfinv.cli import _defaults
from mfinv.cli._reading import (
    add_reading_arguments,
    describe,
    read_survey,
    refuse_overwriting,
    report,
)
from mfinv.errors import InputError, MfinvWarning
from mfinv.grid import Grid
from mfinv.inference import Posterior, invert
from mfinv.io import Map, convert, write_map
from mfinv.io._cuts import with_noted_floor
from mfinv.io._map import Setting
from mfinv.io._map_files import require_room, writer_for
from mfinv.io._mean_flux import average_flux
from mfinv.kernels import Exponential, Gaussian, Kernel
from mfinv.models import Linear, LowResolution
from mfinv.models._absorption import Amplitude
from mfinv.priors import SeparablePrior
from mfinv.survey import Survey

EXAMPLE = """\
  mfinv map deltas/ -o map.fits
  mfinv map deltas/ --redshift 2.1 2.6 --length 13 --prior-sigma 0.1 --smooth 13
  mfinv map pixels.csv --model low-resolution -o density.h5 --save fit.h5"""

_KERNELS: dict[str, Callable[[float], Kernel]] = {"gaussian": Gaussian, "exponential": Exponential}
_ALPHA = 1.7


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

    def settings(self) -> dict[str, Setting]:
        return {
            name: value for name, value in dataclasses.asdict(self).items() if value is not None
        }


def add_arguments(parser: argparse.ArgumentParser) -> None:
    out = parser.add_argument_group("output")
    out.add_argument(
        "-o",
        "--output",
        default="map.fits",
        metavar="MAP",
        help=".fits, .h5, .npy, or dachshund's .bin (default: map.fits)",
    )
    picture = out.add_mutually_exclusive_group()
    picture.add_argument(
        "--picture", metavar="FILE", help="the slices (default: the map's name.png)"
    )
    picture.add_argument("--no-picture", action="store_true", help="draw nothing")
    out.add_argument("--save", metavar="FILE", help="also save the fit, for mfinv.load")
    out.add_argument(
        "--voxel", type=float, metavar="L", help="in Mpc/h (default: half of --length)"
    )
    out.add_argument("--smooth", type=float, metavar="L", help="by a Gaussian of this sigma, Mpc/h")

    fit = parser.add_argument_group(
        "fit (what is not given is estimated from the data and printed)"
    )
    fit.add_argument(
        "--model",
        choices=("linear", "low-resolution"),
        default="linear",
        help="a Wiener filter of the flux contrast (default), or the log density behind the flux",
    )
    fit.add_argument("--kernel", choices=_KERNELS, default="gaussian", help="(default: gaussian)")
    fit.add_argument("--length", type=float, metavar="L", help="the prior's length, in Mpc/h")
    fit.add_argument("--length-along", type=float, metavar="L", help="if it differs along z")
    fit.add_argument("--prior-sigma", type=float, metavar="S", help="the rms of the mapped field")
    fit.add_argument("--mean-flux", type=float, metavar="F", help="in place of the law of redshift")
    fit.add_argument(
        "--amplitude", type=float, metavar="A", help="in tau = A rho^alpha, at mid-survey"
    )
    fit.add_argument("--alpha", type=float, help=f"(default: {_ALPHA})")
    fit.add_argument("--keep-outliers", action="store_true", help="keep impossible pixels too")
    fit.add_argument("--tol", type=float, default=1e-4, help="the solver's (default: 1e-4)")
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    picture = _checked_outputs(arguments)
    # The floor is on the error of δ, so it waits until any flux has been converted.
    survey, choices = _prepare(read_survey(arguments, with_floor=False), arguments)
    report(describe(survey), survey.notes)
    grid = _defaults.grid_around(survey, choices.length, choices.length_along, arguments.voxel)
    _report_choices(choices, grid)
    require_room(arguments.output, grid)

    posterior = _fit(survey, choices)
    report({"fit": f"{posterior.message}; χ² per pixel {posterior.reduced_chi2:.3f}"})
    if arguments.save:
        posterior.save(arguments.save)
        report({"wrote": arguments.save})
    map = _map_of(posterior, grid, choices, arguments)
    write_map(arguments.output, map)
    report({"wrote": arguments.output})
    if picture:
        from mfinv import plot

        plot.save(plot.slices(map), picture)
        report({"wrote": picture})


def _checked_outputs(arguments: argparse.Namespace) -> str | None:
    """Refuse now whatever would fail after the fit, and return the picture's name."""
    writer_for(arguments.output)
    picture = arguments.picture or str(Path(arguments.output).with_suffix(".png"))
    if arguments.no_picture:
        picture = None
    else:
        from mfinv.plot._figure import picture_format

        picture_format(picture)
    if arguments.save:
        check_writable(arguments.save)
    refuse_overwriting(arguments, arguments.output, picture, arguments.save)
    for name in ("smooth", "voxel", "length", "length_along", "prior_sigma", "amplitude", "alpha"):
        if (value := getattr(arguments, name)) is not None:
            positive(value, f"--{name.replace('_', '-')}")
    return picture


def _prepare(survey: Survey, arguments: argparse.Namespace) -> tuple[Survey, Choices]:
    """The survey as the model needs it, and every choice that the options left open."""
    is_linear = arguments.model == "linear"
    if is_linear and (arguments.amplitude or arguments.alpha):
        raise InputError("--amplitude and --alpha belong to --model low-resolution")
    # The estimates need values that scatter about zero, as a contrast does.
    if survey.quantity == "optical_depth":
        survey = _as_flux(survey)
    contrast = survey
    if survey.quantity == "flux":
        contrast = convert(survey, "delta", arguments.mean_flux)
    if not arguments.keep_outliers:
        contrast = _defaults.without_outliers(contrast)
    length = arguments.length or _defaults.correlation_length(contrast)
    along = arguments.length_along or length
    rms = _defaults.field_sigma(contrast, along)
    if (floor := arguments.sigma_floor) is None:
        floor = _defaults.unresolved_sigma(contrast, rms)
    if floor:
        contrast = with_noted_floor(contrast, floor)
    sigma = arguments.prior_sigma or rms
    choices = Choices(
        arguments.model,
        arguments.kernel,
        length,
        along,
        sigma,
        floor,
        arguments.tol,
        arguments.mean_flux,
    )
    return (contrast, choices) if is_linear else _prepare_flux(survey, contrast, choices, arguments)


def _prepare_flux(
    given: Survey, contrast: Survey, choices: Choices, arguments: argparse.Namespace
) -> tuple[Survey, Choices]:
    """The flux, and the amplitude that gives its mean at the reference redshift."""
    constant = arguments.mean_flux
    if constant is None and given.frame is None and given.quantity == "flux":
        constant = average_flux(given)
    survey = convert(contrast, "flux", constant)
    mean_flux = constant
    if constant is None and given.frame is not None:
        mean_flux = float(_defaults.absorbing_mean_flux(given.frame.reference_redshift))
    alpha = arguments.alpha or _ALPHA
    # To first order δ = −α τ Δln ρ. Saturation flattens that, hence the cap.
    slope = alpha * max(-math.log(mean_flux), 1e-3)
    sigma = arguments.prior_sigma or _defaults.rounded(min(choices.prior_sigma / slope, 1.0))
    amplitude = arguments.amplitude or _defaults.rounded(
        _defaults.amplitude_for(mean_flux, alpha, sigma), digits=3
    )
    return survey, dataclasses.replace(choices, prior_sigma=sigma, amplitude=amplitude, alpha=alpha)


def _as_flux(survey: Survey) -> Survey:
    flux = np.exp(-survey.values.clip(-10, 100))
    converted = survey.with_values(flux, survey.sigma * flux, "flux")
    return converted.with_notes("optical depth was converted to flux")


def _report_choices(choices: Choices, grid: Grid) -> None:
    options = [f"--{name.replace('_', '-')} {value}" for name, value in choices.settings().items()]
    steps = [float(a[1] - a[0]) if len(a) > 1 else 0.0 for a in (grid.x, grid.y, grid.z)]
    voxels = "{} × {} × {} voxels of {:.3g} × {:.3g} × {:.3g} Mpc/h".format(*grid.shape, *steps)
    report({"options": " ".join(options), "grid": voxels})
    if max(steps[0] / choices.length, steps[2] / choices.length_along) > 1.5:
        warnings.warn(
            "the voxels are wider than the prior's length, so structure falls between them; "
            "use a smaller --voxel, or map a smaller region",
            MfinvWarning,
            stacklevel=1,
        )


def _fit(survey: Survey, choices: Choices) -> Posterior:
    kernel = _KERNELS[choices.kernel]
    prior = SeparablePrior(
        choices.prior_sigma, kernel(choices.length_along), kernel(choices.length)
    )
    if choices.amplitude is None or choices.alpha is None:
        return invert(survey, Linear(), prior, choices.tol)
    prior = dataclasses.replace(prior, mean=-(choices.prior_sigma**2) / 2)  # so that ⟨ρ⟩ = 1
    amplitude: Amplitude = choices.amplitude
    if survey.frame is not None and choices.mean_flux is None:
        amplitude = _defaults.evolving(choices.amplitude, survey.frame, choices.alpha, prior.sigma)
    return invert(survey, LowResolution(amplitude, choices.alpha), prior, choices.tol)


def _map_of(
    posterior: Posterior, grid: Grid, choices: Choices, arguments: argparse.Namespace
) -> Map:
    survey = posterior.survey
    settings: dict[str, Setting] = {
        **choices.settings(),
        "input": " ".join(arguments.files[:5]) + " ..." * (len(arguments.files) > 5),
        "n_sightlines": survey.n_sightlines,
        "n_pixels": survey.n_pixels,
        "converged": posterior.converged,
        "reduced_chi2": round(posterior.reduced_chi2, 4),
    }
    quantity = survey.quantity if choices.model == "linear" else "log_density"
    map = Map.of_survey(survey, grid, {"mean": posterior.mean}, quantity, settings)
    return map if arguments.smooth is None else map.smoothed(arguments.smooth)
