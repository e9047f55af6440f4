"""The options of sampling, which ``map`` and ``spectrum`` share, and those of gravity."""

import argparse


def add_sampling_arguments(group: argparse._ArgumentGroup) -> None:
    """Add those of the chains."""
    group.add_argument(
        "--sample-posterior",
        action="store_true",
        help="give the true posterior's mean and errors, not its peak and a Gaussian round it: "
        "slower, but honest for a non-linear model",
    )
    group.add_argument("--chains", type=int, metavar="N", help="(default: 4, or 2 for gravity)")
    group.add_argument(
        "--chain-steps",
        type=int,
        metavar="N",
        help="the most for each chain (default: 40000, or 8000 for gravity)",
    )


def add_gravity_arguments(parser: argparse.ArgumentParser) -> None:
    """Add those of ``--model gravity``."""
    group = parser.add_argument_group("gravity (it also takes --fwhm and --reference-redshift)")
    group.add_argument("--cell", type=float, metavar="L", help="of its grid, Mpc/h (default: 1.25)")
    group.add_argument(
        "--galaxies", metavar="FILE", help="a catalogue with redshifts, to fit with the spectra"
    )
    group.add_argument(
        "--galaxy-sigma", type=float, metavar="KMS", help="their redshifts' error (default: 300)"
    )
