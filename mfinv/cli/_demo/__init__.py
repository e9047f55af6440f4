"""``mfinv demo``: simulate a universe, observe it, and map it in two ways."""

import argparse
import dataclasses
import math
import warnings

import numpy as np

import mfinv
from mfinv._support import Floats, count, counted, expanded, generator, positive
from mfinv.cli._demo._maps import SMOOTHING, Maps
from mfinv.cli._demo._mock import INSTRUMENT, MEAN_FLUX, REDSHIFT, Truth
from mfinv.cli._demo._picture import side_by_side
from mfinv.cli._outputs import check_outputs
from mfinv.plot import picture_format, save

EXAMPLE = "  mfinv demo\n  mfinv demo --n-sightlines 80 --snr 5 --output sparse.png"

_SIZE = (24, 44, 64)  # h⁻¹ Mpc
_N_EFFECTIVE = 40  # enough for a mean; errors would need more


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", default="mfinv-demo.png", metavar="FILE", help="default: %(default)s")
    add(
        "--n-sightlines",
        dest="sightlines",
        type=int,
        default=183,
        metavar="N",
        help="default: %(default)s, which lie as close together as CLAMATO's",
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
    picture_format(arguments.output)
    check_outputs(arguments, "output")
    snr, rng = positive(arguments.snr, "--snr"), generator(arguments.rng)
    n_sightlines = count(arguments.sightlines, "--n-sightlines")
    max_steps = count(arguments.chain_steps, "--chain-steps")
    separation = math.sqrt(_SIZE[0] * _SIZE[1] / n_sightlines)

    sides = " × ".join(map(str, _SIZE))
    print(f"Simulating {sides} Mpc/h of universe at redshift {REDSHIFT} ...", flush=True)
    truth = Truth.simulated(_SIZE, rng)
    survey = truth.observed(n_sightlines, snr, rng)
    spectra = counted(n_sightlines, "spectrum", "spectra")
    observed = f"{spectra}, {separation:.2g} Mpc/h apart, at a median S/N of {snr:g}"
    print(f"Mapping it from {observed} ...", flush=True)
    usual = _usual_wiener_map(survey, separation, truth.grid)
    ensemble = _under_gravity(survey, max_steps)
    print(ensemble.message)
    if not ensemble.converged:
        observed += " (mfinv's chains had not converged)"

    real = Maps.of("the truth", truth.delta, truth.density)
    wiener = Maps.of_flux("the usual Wiener filter", usual, real)
    fields = (ensemble.mean(truth.grid, field) for field in ("delta", "density"))
    best = Maps.of("mfinv, with gravity", *fields)
    print(f"\nCorrelation with the truth, after smoothing by {SMOOTHING:g} Mpc/h (1 is perfect):")
    print(f"{'':25}{'flux':>8}{'matter':>8}")
    for maps in (wiener, best):
        print(f"{maps.name:25}" + "".join(f"{r:8.3f}" for r in maps.correlations(real)))
    save(side_by_side(real, [wiener, best], survey, observed), arguments.output)
    print(f"\nThe picture is in {expanded(arguments.output).resolve()}")


def _usual_wiener_map(survey: mfinv.Survey, separation: float, grid: mfinv.Grid) -> Floats:
    """With CLAMATO's own settings, in which the continuum's error counts as more noise."""
    assert survey.continuum_sigma is not None
    sigma = np.hypot(survey.sigma, np.repeat(survey.continuum_sigma, np.diff(survey.offsets)))
    data = dataclasses.replace(survey, sigma=sigma, continuum_sigma=None).with_sigma_floor(0.2)
    prior = mfinv.SeparablePrior(0.05**0.5, mfinv.Gaussian(2.0), mfinv.Gaussian(separation))
    return mfinv.invert(data, mfinv.Linear(), prior, tol=1e-3).mean(grid)


def _under_gravity(survey: mfinv.Survey, max_steps: int) -> mfinv.Ensemble:
    model, prior = mfinv.Gravity(INSTRUMENT, MEAN_FLUX), mfinv.InitialConditions(REDSHIFT)
    # The sampled volume must reach the box's faces, however far from them the sightlines are.
    gap = max(*survey.xy.min(axis=0), *(_SIZE[:2] - survey.xy.max(axis=0)))
    prior = dataclasses.replace(prior, padding=max(prior.padding, 2 * (gap + prior.cell)))
    with warnings.catch_warnings():
        # A short chain is no failure of the demo, which prints and draws how sampling ended.
        warnings.simplefilter("ignore", mfinv.ConvergenceWarning)
        return mfinv.sample_posterior(
            survey, model, prior, n_effective=_N_EFFECTIVE, max_steps=max_steps
        )
