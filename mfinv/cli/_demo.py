"""``mfinv demo``: simulate a universe, observe it, and reconstruct it."""

import argparse
import math

import mfinv
from mfinv import simulate
from mfinv._support import count, expanded, positive
from mfinv.cli._outputs import check_outputs
from mfinv.plot import comparison, picture_format, save

EXAMPLE = "  mfinv demo\n  mfinv demo --n-sightlines 100 --snr 5 --output sparse.png"

_SHAPE, _SIZE = (40, 112, 168), (7.5, 21.0, 31.5)  # cells, and h⁻¹ Mpc
_JEANS_LENGTH = 0.15  # pressure smooths the gas on this scale


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", default="mfinv-demo.png", metavar="FILE", help="default: %(default)s")
    add(
        "--n-sightlines",
        dest="sightlines",
        type=int,
        default=900,
        metavar="N",
        help="default: %(default)s",
    )
    add("--snr", type=float, default=25, help="signal to noise in a pixel (default: %(default)s)")
    add("--rng", type=int, default=3, metavar="SEED", help="another seed gives another universe")


def run(arguments: argparse.Namespace) -> None:
    picture_format(arguments.output)
    check_outputs(arguments, "output")
    snr = positive(arguments.snr, "--snr")
    xy = simulate.random_sightlines(
        _SIZE[:2], count(arguments.sightlines, "--n-sightlines"), arguments.rng
    )

    print(f"Simulating {math.prod(_SHAPE):,} particles to redshift 2 ...", flush=True)
    dark_matter = simulate.particle_mesh(_SHAPE, _SIZE, 2.0, arguments.rng, n_steps=12)
    box = dark_matter.smoothed(_JEANS_LENGTH)
    model = mfinv.LowResolution(amplitude=0.22, alpha=1.7)
    survey = simulate.observe(box, model, xy, snr=snr, rng=arguments.rng).survey

    apart = math.sqrt(_SIZE[0] * _SIZE[1] / len(xy))
    print(f"Inverting {len(xy):,} noisy spectra, about {apart:.2g} Mpc/h apart ...", flush=True)
    prior = mfinv.SeparablePrior(
        sigma=0.85, along=mfinv.Matern(0.7), across=mfinv.Matern(0.8), mean=-0.5
    )
    posterior = mfinv.invert(survey, model, prior, tol=1e-3)
    print(f"{posterior.message}; reduced chi-squared {posterior.reduced_chi2:.2f}")
    log_density = posterior.mean(box.grid)

    print("\nThe 3D map of log density against the truth:")
    print(simulate.score(log_density, box, smoothing=[0, 0.5, 1, 2]))
    save(comparison(log_density, box, survey, thickness=0.9), arguments.output)
    print(f"\nThe picture is in {expanded(arguments.output).resolve()}")
