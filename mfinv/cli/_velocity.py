"""The options of every command that can recover velocities, and the prior that they describe."""

import argparse
import math
from collections.abc import Callable

import numpy as np

from mfinv._support import Floats, positive
from mfinv.cli._defaults import rounded
from mfinv.cli._flags import flag_of
from mfinv.errors import InputError
from mfinv.priors import PowerSpectrumPrior
from mfinv.survey import Survey

_GAS_WINDOW = 0.05  # h⁻¹ Mpc: pressure smooths the gas on about this scale
_USUAL_REDSHIFT = 2.5
# The forest's flux contrast on large scales (du Mas des Bourboux et al. 2020).
_FLUX_BIAS, _FLUX_KAISER, _BIAS_REDSHIFT, _BIAS_EVOLUTION = -0.117, 1.67, 2.334, 2.9


def add_velocity_arguments(parser: argparse.ArgumentParser) -> None:
    """Add ``--fit-velocity`` and the options of its prior."""
    group = parser.add_argument_group("peculiar velocities")
    group.add_argument(
        "--fit-velocity",
        dest="velocity",
        choices=("strong", "floating"),
        help="recover the gas's velocity too: the most likely one given the density, or one "
        "that may depart from it",
    )
    group.add_argument(
        "--power",
        metavar="FILE",
        help="a table of the linear matter spectrum at the data's redshift (default: Planck18's)",
    )
    group.add_argument(
        "--window",
        type=float,
        metavar="L",
        help="smooth that spectrum's field by a Gaussian of this sigma, in Mpc/h "
        f"(default: half a pixel, and at least {_GAS_WINDOW:g})",
    )
    group.add_argument(
        "--growth-rate", type=float, metavar="F", help="(default: Planck18's at that redshift)"
    )


def check_velocity_arguments(arguments: argparse.Namespace) -> None:
    """Refuse options that are out of range, or that would do nothing."""
    for name in ("power", "window", "growth_rate"):
        value, option = getattr(arguments, name), flag_of(name)
        if value is not None and not arguments.velocity:
            raise InputError(
                f"{option} belongs to --fit-velocity strong or --fit-velocity floating"
            )
        if isinstance(value, float):
            positive(value, option)


def density_prior(
    survey: Survey, arguments: argparse.Namespace, sigma: float | None = None
) -> PowerSpectrumPrior:
    """A prior on log density and velocity for the survey's redshift and resolution.

    It has the linear spectrum's shape and velocities. The rms of log density is ``sigma``, or by
    default that of a lognormal field with the linear variance.
    """
    power, growth_rate = _linear_theory(survey, arguments)
    linear_sigma = float(PowerSpectrumPrior(power).sigma_on(survey))
    sigma = sigma or math.sqrt(math.log1p(linear_sigma**2))
    bias = sigma / linear_sigma
    return PowerSpectrumPrior(
        lambda k: bias**2 * power(k),
        growth_rate / bias,
        -(sigma**2) / 2,  # so that ⟨ρ⟩ = 1
        kms_per_mpc=survey.kms_per_mpc,
    )


def contrast_prior(survey: Survey, arguments: argparse.Namespace) -> PowerSpectrumPrior:
    """A prior on flux contrast in redshift space, from which a Wiener filter gets velocities."""
    power, growth_rate = _linear_theory(survey, arguments)
    bias = _FLUX_BIAS * ((1 + _redshift(survey)) / (1 + _BIAS_REDSHIFT)) ** _BIAS_EVOLUTION
    return PowerSpectrumPrior(
        lambda k: bias**2 * power(k),
        growth_rate / bias,
        kaiser=_FLUX_KAISER,
        kms_per_mpc=survey.kms_per_mpc,
    )


def velocity_settings(survey: Survey, arguments: argparse.Namespace) -> dict[str, str | float]:
    """The options that would give the same prior again, for a report or a file's header."""
    given = {name: getattr(arguments, name) for name in ("velocity", "power", "growth_rate")}
    settings = {name: value for name, value in given.items() if value is not None}
    return {**settings, "window": _window(survey, arguments)} if arguments.velocity else {}


def _linear_theory(
    survey: Survey, arguments: argparse.Namespace
) -> tuple[Callable[[Floats], Floats], float]:
    from mfinv.io import read_power
    from mfinv.simulate import Universe

    universe, redshift = Universe("Planck18"), _redshift(survey)
    linear = universe.linear_power(redshift)
    if arguments.power is not None:
        linear = read_power(arguments.power, getattr(arguments, "decimal", None))
    window = _window(survey, arguments)
    growth_rate = arguments.growth_rate or float(universe.growth_rate(redshift))
    return lambda k: linear(k) * np.exp(-((k * window) ** 2)), growth_rate


def _redshift(survey: Survey) -> float:
    if survey.frame is None:
        return _USUAL_REDSHIFT
    return float(survey.frame.redshift(np.median(survey.z)))


def _window(survey: Survey, arguments: argparse.Namespace) -> float:
    spacings = np.diff(survey.z)[np.diff(survey.sightline) == 0]
    pixel = float(np.median(spacings)) if len(spacings) else 0.0
    return float(arguments.window or rounded(max(pixel / 2, _GAS_WINDOW)))
