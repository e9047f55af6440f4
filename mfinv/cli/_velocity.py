"""The options of every command that can recover velocities, and the prior that they describe."""

import argparse
from typing import TYPE_CHECKING

from mfinv._support import positive
from mfinv.cli._flags import flag_of
from mfinv.errors import InputError
from mfinv.survey import Survey

if TYPE_CHECKING:
    from mfinv.mapping import LinearTheory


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
        "(default: half a pixel, and at least 0.05)",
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


def theory_of(survey: Survey, arguments: argparse.Namespace) -> "LinearTheory":
    """The linear theory that the options describe."""
    from mfinv.mapping import LinearTheory  # slow to load

    decimal = getattr(arguments, "decimal", None)
    return LinearTheory(survey, arguments.power, arguments.window, arguments.growth_rate, decimal)


def velocity_settings(survey: Survey, arguments: argparse.Namespace) -> dict[str, str | float]:
    """The options that would give the same prior again, for a report or a file's header."""
    given = {name: getattr(arguments, name) for name in ("velocity", "power", "growth_rate")}
    settings = {name: value for name, value in given.items() if value is not None}
    return settings | {"window": theory_of(survey, arguments).chosen_window}
