"""What is gravity worth? Scores the challenge's mocks and real CLAMATO, and times them.

python examples/benchmark_gravity.py                      # everything: about 45 minutes
python examples/benchmark_gravity.py mock --designs clamato --seeds 0
python examples/benchmark_gravity.py field folds --folds 0 --shared FOLDER

FOLDER holds challenge/ and data/. Exits with status 1 if a target is missed.
"""

import argparse
import importlib
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import mfinv

FIELDS = "delta", "density", "velocity"
LEAST_WORTH, COVERAGE, LEAST_VELOCITY_COVERAGE = (1.5, 2.2), (0.62, 0.74), 0.55
MOCK_SECONDS, FIELD_SECONDS, MOST_CONTRAST = 120, 600, 0.02


def sample(survey, constants, arguments, noise=None, galaxies=None):
    """The ensemble and its seconds, from the spectra, their redshift and their resolution alone."""
    model = mfinv.Gravity(
        mfinv.Instrument(constants.FWHM_KMS),
        getattr(constants, "MEAN_FLUX", None),
        galaxies=galaxies,
    )
    wall, cpu = time.perf_counter(), time.process_time()
    prior = mfinv.InitialConditions(constants.REDSHIFT)
    ensemble = mfinv.sample_posterior(survey, model, prior, noise, max_steps=arguments.max_steps)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"  {ensemble.message}; {wall:.0f} s ({cpu:.0f} s of CPU)")
    laws = (f"{name} {v.mean():.3f} ± {v.std():.3f}" for name, v in ensemble.parameters.items())
    print(f"  {', '.join(laws)}", flush=True)
    return ensemble, wall


def score_on_mock(challenge, box, design, seed, arguments):
    spectra, grid = challenge.observe(box, design, seed), mfinv.Grid(*[challenge.CENTRES] * 3)
    survey = mfinv.Survey.from_arrays(
        spectra.xy, challenge.CENTRES, spectra.delta, spectra.sigma, "delta", challenge.KMS_PER_MPC
    )
    noise = mfinv.ContinuumNoise(spectra.continuum_sigma)
    ensemble, seconds = sample(survey, challenge, arguments, noise)
    scores = []
    for field in FIELDS:
        samples = ensemble.sample(grid, ensemble.n_draws, 0, field)
        r = challenge.correlation(samples.mean(axis=0), box, field)
        scores += [r, challenge.coverage(samples, box, field)[0]]
    print(f"  {design}, seed {seed}: r and coverage by field {np.round(scores, 3)}", flush=True)
    return *scores, seconds


def mock(arguments):
    challenge = importlib.import_module("challenge")
    box = challenge.load()
    for design in arguments.designs:
        rows = [score_on_mock(challenge, box, design, seed, arguments) for seed in arguments.seeds]
        *scores, seconds = np.mean(rows, axis=0)
        r, coverage = scores[::2], scores[1::2]
        worths = [challenge.worth(r[i], design, FIELDS[i]) for i in range(2)]
        print(
            f"{design}: flux r {r[0]:.3f}, worth {worths[0]:.2f}; density r {r[1]:.3f}, worth "
            f"{worths[1]:.2f}; velocity r {r[2]:.3f}; within 1σ "
            f"{', '.join(f'{share:.0%}' for share in coverage)}; {seconds:.0f} s"
        )
        if design == "clamato":
            yield all(np.greater_equal(worths, LEAST_WORTH)) and seconds <= MOCK_SECONDS
            yield all(COVERAGE[0] <= share <= COVERAGE[1] for share in coverage[:2])
            yield coverage[2] >= LEAST_VELOCITY_COVERAGE


def survey_of(rows, clamato):
    x, y, z, sigma, delta = rows.T
    return mfinv.Survey.from_pixels(x, y, z, delta, sigma, "delta", clamato.KMS_PER_MPC)


def field(arguments):
    clamato = importlib.import_module("clamato")
    ensemble, seconds = sample(survey_of(np.vstack(clamato.split()), clamato), clamato, arguments)
    cube = ensemble.mean(mfinv.Grid.of_cells(clamato.SHAPE, clamato.SHAPE))
    at_galaxies = clamato.absorption_at_galaxies(cube)
    print(f"CLAMATO: mean flux contrast {cube.mean():+.3f}; at galaxies {at_galaxies:.2f}")
    yield seconds <= FIELD_SECONDS and abs(cube.mean()) <= MOST_CONTRAST


def folds(arguments):
    clamato = importlib.import_module("clamato")
    grid, falls = mfinv.Grid.of_cells(clamato.SHAPE, clamato.SHAPE), np.zeros(2)
    linear = mfinv.Linear(mfinv.Instrument(clamato.FWHM_KMS)), mfinv.ForestPrior(clamato.REDSHIFT)
    for fold in arguments.folds:
        seen, unseen = clamato.split(fold)
        survey = survey_of(seen, clamato)
        galaxies = clamato.galaxies() if arguments.galaxies else None
        ensemble, _ = sample(survey, clamato, arguments, galaxies=galaxies)
        fits = ensemble, mfinv.fit_prior(survey, *linear).posterior
        for i, name in enumerate(("Gravity", "ForestPrior")):
            cube = fits[i].mean(grid)
            fall, scale = clamato.prediction(cube, unseen)
            falls[i] += fall
            print(
                f"fold {fold}, {name}: χ² falls by {fall:.0f}; best scale {scale:.2f}; mean "
                f"{cube.mean():+.3f}; at galaxies {clamato.absorption_at_galaxies(cube):.2f}",
                flush=True,
            )
    yield falls[0] >= falls[1]


def main():
    parts = {"mock": mock, "field": field, "folds": folds}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"among {', '.join(parts)}")
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    parser.add_argument("--designs", nargs="+", default=["clamato", "sparse", "dense"])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(4))
    parser.add_argument("--folds", type=int, nargs="+", default=range(5))
    parser.add_argument("--galaxies", action="store_true", help="gravity fits them in the folds")
    parser.add_argument("--max-steps", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mfinv.ConvergenceWarning)  # the message is printed
    sys.path.append(str(arguments.shared.resolve() / "challenge"))
    are_met = [met for part in arguments.parts or parts for met in parts[part](arguments)]
    print("every target was met" if all(are_met) else "a target was missed")
    return int(not all(are_met))


if __name__ == "__main__":
    sys.exit(main())
