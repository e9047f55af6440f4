"""Are sampled means unbiased and their errors honest? On mocks drawn from the prior.

python examples/benchmark_sampling.py                 # both parts: about three minutes
python examples/benchmark_sampling.py floating --max-steps 40000

Exits with status 1 if a target is missed. The targets must be met whether or not the chains have
converged, so stopping them early makes the test no easier.
"""

import argparse
import sys
import time
import warnings

import numpy as np

import mfinv
from mfinv import simulate

MOST_BIAS, MOST_ERROR_RATIO = 0.05, 0.9
COVERAGE, FLOATING_COVERAGE = (0.62, 0.78), (0.58, 0.78)


def sample(survey, model, prior, arguments):
    start = time.process_time()
    ensemble = mfinv.sample_posterior(survey, model, prior, max_steps=arguments.max_steps)
    print(f"{ensemble.message}; {time.process_time() - start:.0f} s of CPU")
    return ensemble


def observed(xy, z, flux, sigma, rng):
    return mfinv.Survey.from_arrays(xy, z, rng.normal(flux, sigma), sigma)


def low_resolution(arguments):
    rng, z, sigma = np.random.default_rng(0), 0.5 * np.arange(256), 0.05
    xy, model = 40 * rng.random((64, 2)), mfinv.LowResolution(0.5)
    prior = mfinv.SeparablePrior(1.0, mfinv.Exponential(1.0), mfinv.Gaussian(2.0))
    truth = prior.draw(mfinv.Lines(xy, z), rng=rng)
    survey = observed(xy, z, mfinv.forward(model, z, truth), sigma, rng)
    ensemble, truth = sample(survey, model, prior, arguments), truth.ravel()
    mode, mean = (fit.on_pixels() - truth for fit in (mfinv.invert(survey, model, prior), ensemble))
    is_covered = abs(mean) < ensemble.std(survey.points)
    # Pixels are chosen by their data. Chosen by the truth, even a perfect mean would look biased.
    flux = survey.values
    kinds = {"saturated": flux < sigma, "empty": flux > 1 - sigma, "all": np.isfinite(flux)}
    for name, chosen in kinds.items():
        bias, coverage = mean[chosen].mean(), is_covered[chosen].mean()
        ratio = np.linalg.norm(mean[chosen]) / np.linalg.norm(mode[chosen])
        print(
            f"  {name} ({chosen.sum():,}): bias {bias:+.3f}, against the mode's "
            f"{mode[chosen].mean():+.3f}; within 1σ {coverage:.0%}; rms error {ratio:.2f} of the "
            "mode's"
        )
        yield abs(bias) <= MOST_BIAS and COVERAGE[0] <= coverage <= COVERAGE[1]
    yield ratio <= MOST_ERROR_RATIO  # that of all the pixels


def floating(arguments):
    linear, rng = simulate.Universe().linear_power(2.0), np.random.default_rng(0)
    prior = mfinv.PowerSpectrumPrior(
        lambda k: 0.5 * linear(k) * np.exp(-((0.15 * k) ** 2)), mean=-0.3
    )
    xy = np.column_stack([500.0 * np.arange(20), np.zeros(20)])  # far enough to be independent
    lines, seen = mfinv.Lines(xy, np.arange(-64, 128) / 10), slice(64, 128)
    draws = prior.draw_jointly([(lines, "log_density"), (lines, "velocity")], 1, rng)
    density, velocity, z = draws[0][0] + prior.mean, draws[1][0], lines.z[seen]
    still, moving = mfinv.Thermal(0.3, 2e4), mfinv.Thermal(0.3, 2e4, velocity="floating")
    flux = mfinv.forward(still, lines.z, density, velocity=velocity, pixels=z)
    survey = observed(xy, z, flux, 0.05, rng)
    ensemble = sample(survey, moving, prior, arguments)
    for field, truth in (("log_density", density), ("velocity", velocity)):
        miss = abs(ensemble.on_pixels(field) - truth[:, seen].ravel())
        coverage = np.mean(miss < ensemble.std(survey.points, field))
        print(f"  {field} within 1σ: {coverage:.0%}")
        yield FLOATING_COVERAGE[0] <= coverage <= FLOATING_COVERAGE[1]
    fits = {
        "the mean": ensemble,
        "the mode": mfinv.invert(survey, moving, prior),
        "velocities ignored": mfinv.invert(survey, still, prior),
    }
    true = density[:, seen].ravel()
    scores = {name: np.corrcoef(fit.on_pixels(), true)[0, 1] for name, fit in fits.items()}
    for name, r in scores.items():
        print(f"  {name}: log density correlates with the truth at {r:.2f}")
    yield max(scores, key=scores.get) == "the mean"


def main():
    parts = {"low-resolution": low_resolution, "floating": floating}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"among {', '.join(parts)}")
    parser.add_argument("--max-steps", type=int, default=10_000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mfinv.ConvergenceWarning)  # the message is printed
    are_met = [met for part in arguments.parts or parts for met in parts[part](arguments)]
    print("every target was met" if all(are_met) else "a target was missed")
    return int(not all(are_met))


if __name__ == "__main__":
    sys.exit(main())
