"""How good is the map? Prints both tables of the challenge, and times the default command.

python examples/benchmark_challenge.py                   # everything: about ten minutes
python examples/benchmark_challenge.py mock --seeds 1
python examples/benchmark_challenge.py clamato time --shared FOLDER

FOLDER holds challenge/ and data/. Exits with status 1 if a target is missed.
"""

import argparse
import importlib
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import mfinv
from mfinv.mapping import MapOptions, Plan
from mfinv.parallel import ALONE

FOREST = "ForestPrior, learned"
SEPARABLE = {"separable": {}, "separable, learned": {"fit_prior": True}}
# The least worth of the flux and of the matter map.
LEAST_WORTH = {"clamato": (1.2, 1.15), "sparse": (1.35, 1.15)}
COVERAGE, LEAST_FALL, SCALE, AT_GALAXIES = (0.63, 0.73), 1250, (0.85, 1.15), 0.83
MAP_SECONDS, ERROR_SECONDS = 20, 30


def fit(method, survey, constants, noise=None):
    """The posterior, from the spectra, their redshift and their resolution alone."""
    if method == FOREST:
        model = mfinv.Linear(mfinv.Instrument(constants.FWHM_KMS))
        prior = mfinv.ForestPrior(constants.REDSHIFT)
        return mfinv.fit_prior(survey, model, prior, noise=noise).posterior
    plan = Plan.of(survey, MapOptions(prior="separable", **SEPARABLE[method]), ALONE).learned()
    data, own = plan.data_and_noise
    return mfinv.invert(data, plan.model, plan.prior, 1e-4, noise=own)


def score_on_mock(challenge, box, method, design, seed):
    spectra, grid = challenge.observe(box, design, seed), mfinv.Grid(*[challenge.CENTRES] * 3)
    survey = mfinv.Survey.from_arrays(
        spectra.xy, challenge.CENTRES, spectra.delta, spectra.sigma, "delta", challenge.KMS_PER_MPC
    )
    posterior = fit(method, survey, challenge, mfinv.ContinuumNoise(spectra.continuum_sigma))
    flux, coverage = posterior.mean(grid), np.nan
    matter = -flux
    if method == FOREST:
        matter, edge = posterior.mean(grid, "matter"), challenge.EDGE
        inner = mfinv.Grid(*[challenge.CENTRES[edge:-edge]] * 3)
        miss = challenge.smoothed(flux - box["delta"], "delta")
        coverage = np.mean(abs(miss) < posterior.smoothed(challenge.SMOOTHING).errors(inner).std)
    # The score takes a logarithm of the smoothed density, which must therefore stay positive.
    density = 1 + 0.01 * matter
    scores = [challenge.correlation(m, box, f) for m, f in ((flux, "delta"), (density, "density"))]
    return *scores, coverage


def mock(arguments):
    challenge = importlib.import_module("challenge")
    box = challenge.load()
    print("| Prior | Design | Flux: r, worth | Matter: r, worth | Flux within 1σ |")
    print("|---|---|---|---|---|")
    for method in arguments.methods:
        for design, least in LEAST_WORTH.items():
            seeds = range(arguments.seeds)
            scores = [score_on_mock(challenge, box, method, design, seed) for seed in seeds]
            flux, matter, coverage = np.mean(scores, axis=0)
            worths = (
                challenge.worth(flux, design, "delta"),
                challenge.worth(matter, design, "density"),
            )
            cells = [
                f"{r:.3f}, {worth:.2f}" for r, worth in zip((flux, matter), worths, strict=True)
            ]
            cells.append("" if np.isnan(coverage) else f"{coverage:.0%}")
            print(f"| {method} | {design} | {' | '.join(cells)} |", flush=True)
            if method == FOREST:
                yield (
                    all(np.greater_equal(worths, least)) and COVERAGE[0] <= coverage <= COVERAGE[1]
                )


def clamato(arguments):
    field = importlib.import_module("clamato")
    grid = mfinv.Grid.of_cells(field.SHAPE, field.SHAPE)

    def map_of(rows, method):
        x, y, z, sigma, delta = rows.T
        survey = mfinv.Survey.from_pixels(x, y, z, delta, sigma, "delta", field.KMS_PER_MPC)
        return fit(method, survey, field).mean(grid)

    print("| Prior | Sum of the fall in χ² | Best scale | At galaxies |\n|---|---|---|---|")
    for method in arguments.methods:
        scores = []
        for seen, unseen in map(field.split, range(5)):
            cube = map_of(seen, method)
            scores.append([*field.prediction(cube, unseen), field.absorption_at_galaxies(cube)])
        fall, scale, galaxies = np.mean(scores, axis=0) * [5, 1, 1]
        print(f"| {method} | {fall:+,.0f} | {scale:.2f} | {galaxies:.2f} |", flush=True)
        if method == FOREST:
            yield fall >= LEAST_FALL and SCALE[0] <= scale <= SCALE[1] and galaxies >= AT_GALAXIES


def timing(arguments):
    pixels = arguments.shared / "data/clamato2017/pixel_data.bin"
    command = [sys.executable, "-m", "mfinv", "map", pixels, "--reference-redshift", "2.3"]

    def seconds(*options):
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            subprocess.run([*command, *options], cwd=folder, check=True, stdout=subprocess.DEVNULL)
            return time.perf_counter() - start

    seconds("--errors")  # compiles the loops, which only the very first run has to do
    alone = seconds()
    print(f"mfinv map on CLAMATO, with learning and the picture: {alone:.1f} s")
    yield alone <= MAP_SECONDS
    for options in (["--errors"], ["--errors", "--smooth-map", "2"]):
        more = seconds(*options) - alone
        print(f"  {' '.join(options)}: {more:.1f} s more")
        yield more <= ERROR_SECONDS


def main():
    parts = {"mock": mock, "clamato": clamato, "time": timing}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"among {', '.join(parts)}")
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--methods", nargs="+", default=[*SEPARABLE, FOREST])
    arguments = parser.parse_args()
    arguments.shared = arguments.shared.resolve()
    sys.path.append(str(arguments.shared / "challenge"))
    warnings.filterwarnings("ignore", "the voxels are wider")
    are_met = [met for part in arguments.parts or parts for met in parts[part](arguments)]
    print("every target was met" if all(are_met) else "a target was missed")
    return int(not all(are_met))


if __name__ == "__main__":
    sys.exit(main())
