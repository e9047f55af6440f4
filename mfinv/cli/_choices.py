"""The options of the fit behind ``mfinv map``. Each is one of :class:`MapOptions`."""

import argparse
import dataclasses

from mfinv.cli._sampling import add_gravity_arguments, add_sampling_arguments
from mfinv.cli._velocity import add_velocity_arguments
from mfinv.mapping import ALPHA, KERNELS, MODELS, PRIORS, MapOptions
from mfinv.models import Thermal


def add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of the model, the prior, the noise, the solver and the errors."""
    fit = parser.add_argument_group(
        "fit (what is not given is learned or estimated from the data, and printed)"
    )
    fit.add_argument(
        "--model",
        choices=MODELS,
        default="linear",
        help="a Wiener filter of the flux contrast (default), or the log density behind the flux, "
        "without or with thermal broadening; or, more slowly, all that gravity makes of them",
    )
    fit.add_argument(
        "--prior-kind",
        dest="prior",
        choices=PRIORS,
        help="the forest's own power spectrum, or a product of two kernels (default: the forest's, "
        "if the redshift is known and no kernel, length or sigma is given)",
    )
    fit.add_argument(
        "--fit-prior",
        action="store_true",
        help="learn a separable prior too, and take any values that are given only as a start",
    )
    _add_number(fit, "--mean-flux", "F", "in place of the law of redshift")
    fit.add_argument("--tol", type=float, default=1e-4, help="the solver's (default: 1e-4)")
    fit.add_argument(
        "--checkpoint", metavar="FILE", help="save progress here, and carry on from it if it exists"
    )
    _add_prior_arguments(parser)
    _add_noise_arguments(parser)

    gas = parser.add_argument_group("gas, for the models of density")
    _add_number(gas, "--amplitude", "A", "in tau = A rho^alpha, at mid-survey")
    _add_number(gas, "--alpha", "ALPHA", f"low-resolution (default: {ALPHA})")
    _add_number(gas, "--temperature", "T", f"thermal (default: {Thermal.temperature:g} K)")
    _add_number(gas, "--beta", "BETA", f"thermal (default: {Thermal.beta})")
    add_velocity_arguments(parser)
    add_gravity_arguments(parser)

    errors = parser.add_argument_group("uncertainty")
    errors.add_argument("--errors", action="store_true", help="add each voxel's standard deviation")
    errors.add_argument("--samples", type=int, metavar="N", help="add N constrained realisations")
    errors.add_argument(
        "--rng", type=int, default=0, metavar="SEED", help="of the samples (default: 0)"
    )
    add_sampling_arguments(errors)


def options_of(arguments: argparse.Namespace) -> MapOptions:
    """The library's options, checked."""
    return MapOptions(
        **{f.name: getattr(arguments, f.name) for f in dataclasses.fields(MapOptions)}
    )


def _add_prior_arguments(parser: argparse.ArgumentParser) -> None:
    forest = parser.add_argument_group("the forest's prior")
    _add_number(forest, "--reference-redshift", "Z", "half-way along a file of x, y, z")
    _add_number(forest, "--bias", "B", "of the flux, at the reference redshift")
    _add_number(forest, "--kaiser", "BETA", "the flux's distortion by infall")
    _add_number(forest, "--nonlinearity", "Q", "a factor on the growth of small scales")
    _add_number(forest, "--fwhm", "KMS", "the resolution (default: the files', or two pixels)")
    forest.add_argument(
        "--matter", action="store_true", help="add the linear density contrast in real space"
    )

    separable = parser.add_argument_group("the separable prior")
    separable.add_argument("--kernel", choices=KERNELS, help="(default: gaussian)")
    _add_number(separable, "--length", "L", "the prior's length, in Mpc/h")
    _add_number(separable, "--length-along", "L", "if it differs along z")
    _add_number(separable, "--prior-sigma", "S", "the rms of the mapped field")


def _add_noise_arguments(parser: argparse.ArgumentParser) -> None:
    noise = parser.add_argument_group("noise")
    _add_number(noise, "--noise-scale", "K", "multiply every sigma by this")
    _add_number(noise, "--own-sigma", "S", "the rms of what each sightline has to itself")
    _add_number(noise, "--own-length", "L", "its Gaussian correlation length, in Mpc/h")
    _add_number(noise, "--broad-sigma", "S", "the rms of its own wiggles over 20 Mpc/h")
    noise.add_argument(
        "--continuum-sigma",
        type=_number_or_free,
        metavar="S",
        help="the rms error of each continuum: 0 if it is exact, and free or inf if it is not "
        "measured (default: as the files say)",
    )
    noise.add_argument("--keep-impossible", action="store_true", help="keep impossible pixels too")
    noise.add_argument("--robust", action="store_true", help="give the noise heavy tails")


def _add_number(group: argparse._ArgumentGroup, flag: str, metavar: str, help: str) -> None:
    group.add_argument(flag, type=float, metavar=metavar, help=help)


def _number_or_free(text: str) -> float | str:
    try:
        return text if text == "free" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'free'") from None
