"""The options of sampling, which ``map`` and ``spectrum`` share."""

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
