"""``mfinv spectrum``: the density along one resolved spectrum, and its picture."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

import numpy as np

from mfinv._support import count, positive
from mfinv.cli import _lines, _velocity
from mfinv.cli._flags import flag_of
from mfinv.cli._lines import Resolved, read_resolved
from mfinv.cli._reading import add_range, add_reading_arguments, describe, report
from mfinv.cli._record import record_of
from mfinv.cli._sampling import add_sampling_arguments
from mfinv.errors import InputError
from mfinv.survey import Survey

if TYPE_CHECKING:  # these are slow to load, so each function imports what it runs
    from mfinv.inference import Ensemble, Posterior
    from mfinv.models import Amplitude, Thermal
    from mfinv.priors import Prior

EXAMPLE = """\
  mfinv spectrum quasar.fits --quasar-redshift 2.77 --fwhm 6.6
  mfinv spectrum flux.fits --error-file error.fits --wavelength 4000 4500 -o density.csv
  mfinv spectrum quasar.fits --wavelength 4200 4250 --fit-velocity strong"""

_UNITS = {"wavelength": "Angstrom", "temperature": "K", "velocity": "km/s", "velocity_std": "km/s"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    out = _lines.add_output_arguments(parser, "density.fits")
    add_range(out, "--span", "draw only this range, in Å (in Mpc/h for a file of x, y, z)")
    gas = parser.add_argument_group("gas and lines (every value that is used is printed)")
    gas.add_argument(
        "--temperature",
        type=float,
        default=1e4,
        metavar="T",
        help="at the mean density, in K (default: %(default)g)",
    )
    gas.add_argument(
        "--beta", type=float, default=0.2, help="T goes as rho^(2 beta) (default: 0.2)"
    )
    _lines.add_line_arguments(gas)
    gas.add_argument(
        "--amplitude-exponent",
        type=float,
        default=0.0,
        metavar="N",
        help="A goes as (1 + redshift)^N about the spectrum's middle; about 4.5 (default: 0)",
    )
    fit = parser.add_argument_group("fit")
    fit.add_argument("--length", type=float, metavar="L", help="in Mpc/h (default: 80 km/s)")
    fit.add_argument("--prior-sigma", type=float, metavar="S", help="of log density (default: 1.1)")
    fit.add_argument("--prior-mean", type=float, metavar="M", help="of log density (default: -1)")
    fit.add_argument(
        "--continuum-sigma",
        type=float,
        metavar="S",
        help="the relative error of the continuum's level, such as 0.005 "
        "(default: what the file states, or 0)",
    )
    fit.add_argument("--tol", type=float, default=1e-4, help="the solver's (default: 1e-4)")
    fit.add_argument("--max-steps", type=int, default=500, metavar="N", help="(default: 500)")
    _velocity.add_velocity_arguments(parser)
    errors = parser.add_argument_group("uncertainty")
    errors.add_argument(
        "--errors", action="store_true", help="add each pixel's standard deviation, and draw a band"
    )
    add_sampling_arguments(errors)
    errors.add_argument("--rng", type=int, default=0, metavar="SEED", help="(default: 0)")
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from mfinv.inference import invert, sample_posterior
    from mfinv.noise import ContinuumNoise

    _check_arguments(arguments)
    data = read_resolved(arguments)
    survey = data.survey
    if survey.n_sightlines > 1:
        raise InputError(
            f"there are {survey.n_sightlines:,} sightlines: choose one, as with --keep-sightlines 0"
        )
    _check_span(survey, arguments.span)
    report(describe(survey), survey.notes)
    prior, prior_settings = _prior(survey, arguments)
    model, settings = _model(survey, prior, arguments)
    settings |= {**prior_settings, "tol": arguments.tol, "max_steps": arguments.max_steps}
    noise = None
    if arguments.continuum_sigma is not None:
        noise = ContinuumNoise(arguments.continuum_sigma)
        settings["continuum_sigma"] = arguments.continuum_sigma
    report({"options": _lines.as_options(settings)})

    fit = invert(
        survey,
        model,
        prior,
        arguments.tol,
        noise=noise,
        robust=arguments.robust,
        max_steps=arguments.max_steps,
    )
    _report_fit(fit, arguments.robust)
    gas: Posterior | Ensemble = fit
    if arguments.sample_posterior:
        effort = {"n_chains": arguments.chains, "max_steps": arguments.chain_steps}
        gas = sample_posterior(
            survey, model, prior, noise, arguments.rng, robust=arguments.robust, **effort
        )
        settings |= {"sample_posterior": True, "rng": arguments.rng}
        report({"samples": gas.message})
    if arguments.save:
        gas.save(arguments.save)
        report({"wrote": arguments.save})
    # A FITS header cannot hold an infinite number.
    outcome = {"converged": gas.converged, "reduced_chi2": min(fit.reduced_chi2, 1e300)}
    header = {"input": arguments.files[0], **settings, **outcome, **record_of(arguments)}
    columns = _columns(fit, gas, data, arguments)
    _lines.write_table(arguments.output, columns, _UNITS, header)
    report({"wrote": arguments.output})
    if arguments.picture:
        _draw(fit, gas, data, columns, arguments)
        report({"wrote": arguments.picture})


def _check_arguments(arguments: argparse.Namespace) -> None:
    """Refuse bad options before any file is read."""
    _lines.check_arguments(arguments)
    _velocity.check_velocity_arguments(arguments)
    for name in ("length", "prior_sigma"):
        value = getattr(arguments, name)
        if value is not None:
            positive(value, flag_of(name))
    if arguments.velocity and (arguments.length is not None or arguments.prior_mean is not None):
        raise InputError("with --fit-velocity, the spectrum sets the prior's length and mean")
    sigma = arguments.continuum_sigma
    if sigma is not None and not sigma >= 0:
        raise InputError(f"--continuum-sigma must be 0 or more, not {sigma:g}")
    for name in ("chains", "chain_steps"):
        value = getattr(arguments, name)
        if value is not None:
            count(value, flag_of(name), 2)
            if not arguments.sample_posterior:
                raise InputError(f"{flag_of(name)} belongs to --sample-posterior")


def _report_fit(fit: Posterior, robust: bool) -> None:
    lines = {"fit": f"{fit.message}; χ² per pixel {fit.reduced_chi2:.3f}"}
    if robust:
        lines["set aside"] = f"{fit.outliers.sum():,} of {fit.survey.n_pixels:,} pixels, not in χ²"
    shift = fit.shared_noise.sum() / fit.prediction.sum()
    if shift:
        lines["continuum"] = f"moved by {shift:+.1%} in the fit"
    report(lines)


def _draw(
    fit: Posterior,
    gas: Posterior | Ensemble,
    data: Resolved,
    columns: dict[str, Any],
    arguments: argparse.Namespace,
) -> None:
    from mfinv import plot

    figure = plot.spectrum(fit, span=arguments.span, source=data.source, troughs=data.troughs)
    if "log_density_std" in columns:
        plot.add_band(figure, fit.survey, columns["log_density"], columns["log_density_std"])
    if arguments.velocity:
        plot.add_velocity(figure, gas)
    plot.save(figure, arguments.picture)


def _check_span(survey: Survey, span: list[float] | None) -> None:
    at = survey.z if survey.frame is None else survey.frame.wavelength(survey.z)
    if span and not ((at >= span[0]) & (at <= span[1])).any():
        raise InputError(f"--span holds no pixel: the spectrum covers {at[0]:g} to {at[-1]:g}")


def _prior(survey: Survey, arguments: argparse.Namespace) -> tuple[Prior, dict[str, Any]]:
    from mfinv.analysis.eos import usual_prior
    from mfinv.kernels import Exponential
    from mfinv.mapping import rounded
    from mfinv.priors import SeparablePrior

    usual = usual_prior(survey)
    sigma = arguments.prior_sigma or usual.sigma
    if arguments.velocity:
        settings = {"prior_sigma": sigma, **_velocity.velocity_settings(survey, arguments)}
        return _velocity.theory_of(survey, arguments).density_prior(sigma), settings
    length = arguments.length or rounded(usual.along.length)
    mean = usual.mean if arguments.prior_mean is None else arguments.prior_mean
    settings = {"length": length, "prior_sigma": sigma, "prior_mean": mean}
    return SeparablePrior(sigma, Exponential(length), None, mean), settings


def _model(
    survey: Survey, prior: Prior, arguments: argparse.Namespace
) -> tuple[Thermal, dict[str, Any]]:
    from mfinv.analysis.eos import default_amplitude
    from mfinv.mapping import rounded
    from mfinv.models import Amplitude, Thermal

    amplitude = arguments.amplitude or rounded(default_amplitude(survey, prior, arguments.beta), 3)
    instrument, exponent = _lines.instrument_of(survey, arguments), arguments.amplitude_exponent
    settings = {
        "temperature": arguments.temperature,
        "beta": arguments.beta,
        "amplitude": amplitude,
        "amplitude_exponent": exponent,
        **_lines.line_settings(instrument, arguments),
    }
    strength: float | Amplitude = amplitude
    if exponent:
        if survey.frame is None:
            raise InputError("--amplitude-exponent needs wavelengths or redshifts, not x, y and z")
        strength = Amplitude(amplitude, survey.frame.reference_redshift, exponent)
    model = Thermal(
        strength,
        arguments.temperature,
        arguments.beta,
        arguments.velocity,
        arguments.profile,
        instrument,
    )
    return model, settings


def _columns(
    fit: Posterior, gas: Posterior | Ensemble, data: Resolved, arguments: argparse.Namespace
) -> dict[str, Any]:
    survey, log_density = fit.survey, gas.on_pixels()
    frame, source = survey.frame, data.source
    columns = {}
    if frame is not None:
        columns = {"wavelength": frame.wavelength(survey.z), "redshift": frame.redshift(survey.z)}
    columns |= {
        "z": survey.z,
        survey.quantity: survey.values,
        "sigma": survey.sigma,
        "prediction": fit.prediction + fit.shared_noise,
        "outliers": fit.outliers.astype(np.int16),
        "log_density": log_density,
        "density": np.exp(log_density),
        "temperature": gas.on_pixels("temperature"),
    }
    if arguments.velocity:
        columns["velocity"] = gas.on_pixels("velocity")
    if arguments.errors or arguments.sample_posterior:
        for field in ("log_density", "velocity") if arguments.velocity else ("log_density",):
            columns[f"{field}_std"] = gas.std(survey.points, field)
    if source is not None and source.continuum is not None:
        columns["continuum"] = np.interp(columns["wavelength"], source.wavelength, source.continuum)
    return {**columns, "wings": data.wings} if (data.wings < 1).any() else columns
