"""``mfinv demo``: its options. The work is in ``_show``, which is slow to load."""

import argparse

from mfinv._support import count, generator, positive
from mfinv.cli._outputs import check_outputs
from mfinv.errors import InputError

EXAMPLE = "  mfinv demo\n  mfinv demo --n-sightlines 80 --snr 5 --output sparse.png"

_MOST_SIGHTLINES = 10_000  # over two for each column of the simulation's cells
_LEAST_SNR, _MOST_SNR = 1e-3, 1e6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", default="mfinv-demo.png", metavar="FILE", help="default: %(default)s")
    add(
        "--n-sightlines",
        dest="sightlines",
        type=int,
        default=183,
        metavar="N",
        help="default: %(default)s, which lie as close together as CLAMATO's; "
        f"at most {_MOST_SIGHTLINES:,}",
    )
    add(
        "--snr",
        type=float,
        default=2.4,
        help="the median signal to noise in a pixel (default: %(default)s)",
    )
    add("--rng", type=int, default=0, metavar="SEED", help="another seed gives another universe")
    add(
        "--chain-steps",
        type=int,
        default=5000,
        metavar="N",
        help="the most steps of each chain (default: %(default)s)",
    )


def run(arguments: argparse.Namespace) -> None:
    from mfinv.cli._demo._show import show
    from mfinv.plot import picture_format

    picture_format(arguments.output)
    check_outputs(arguments, "output")
    snr, rng = positive(arguments.snr, "--snr"), generator(arguments.rng)
    n_sightlines = count(arguments.sightlines, "--n-sightlines")
    if n_sightlines > _MOST_SIGHTLINES:
        raise InputError(
            f"--n-sightlines must be at most {_MOST_SIGHTLINES:,} in the demo's small box, not "
            f"{n_sightlines:,}"
        )
    if not _LEAST_SNR <= snr <= _MOST_SNR:
        raise InputError(f"--snr must lie between {_LEAST_SNR:g} and {_MOST_SNR:g}, not {snr:g}")
    max_steps = count(arguments.chain_steps, "--chain-steps")
    show(n_sightlines, snr, rng, max_steps, arguments.output)
