"""Do the error bars cover the truth, and does learning find the prior?

python examples/calibrate_errors.py coverage          # mocks drawn from the prior of §5.2.2
python examples/calibrate_errors.py learning          # the same, with the prior forgotten
python examples/calibrate_errors.py clamato [DATA]    # learned and published priors, on real data
"""

import argparse
from pathlib import Path

import numpy as np

import mfinv

CELL, STRIDE, N_PIXELS, N_MOCKS = 0.4, 3, 512, 3
AMPLITUDE, ALPHA, SNR = 0.22, 1.7, 25
TRUE = (1.0, 2 * CELL, 1.5 * STRIDE * CELL)  # σ, and the lengths along and across
GRID = mfinv.Grid(*(CELL * np.arange(n) for n in (8 * STRIDE + 1, 8 * STRIDE + 1, N_PIXELS)))
MODELS = {"Linear": mfinv.Linear(), "LowResolution": mfinv.LowResolution(AMPLITUDE, ALPHA)}
SIGHTLINES = np.s_[::STRIDE, ::STRIDE]


def exponential_prior(sigma, along, across):
    return mfinv.SeparablePrior(sigma, mfinv.Exponential(along), mfinv.Exponential(across))


def observe(model, seed):
    """A field drawn from the prior, and 9 × 9 spectra of it."""
    rng = np.random.default_rng(seed)
    truth = exponential_prior(*TRUE).draw(GRID, rng=rng)
    clean = mfinv.forward(model, GRID.z, truth[SIGHTLINES]).reshape(-1, N_PIXELS)
    sigma = 0.3 if isinstance(model, mfinv.Linear) else mfinv.flux_noise(clean, SNR)
    xy = GRID.xy.reshape(*GRID.shape[:2], 2)[SIGHTLINES].reshape(-1, 2)
    data = clean + sigma * rng.standard_normal(clean.shape)
    return truth, mfinv.Survey.from_arrays(xy, GRID.z, data, sigma)


def coverage():
    print(f"{'':42}{'voxels':>10}{'68.3%':>8}{'95%':>8}")
    for name, model in MODELS.items():
        truths, deviations = np.empty((2, N_MOCKS, *GRID.shape))
        for seed in range(N_MOCKS):
            truths[seed], survey = observe(model, seed)
            posterior = mfinv.invert(survey, model, exponential_prior(*TRUE))
            deviations[seed] = abs(truths[seed] - posterior.mean(GRID)) / posterior.errors(GRID).std
        is_seen = np.zeros(truths.shape, dtype=bool)
        is_seen[:, *SIGHTLINES] = True
        parts = {"everywhere": is_seen | True, "on sightlines": is_seen}
        if name == "LowResolution":
            depth = AMPLITUDE * np.exp(ALPHA * truths)
            parts["in pixels with τ > 4"] = is_seen & (depth > 4)
            parts["in pixels with τ < 0.04"] = is_seen & (depth < 0.04)
        for where, chosen in parts.items():
            shares = "".join(f"{np.mean(deviations[chosen] < k):8.1%}" for k in (1, 1.96))
            print(f"{name + ', ' + where:42}{chosen.sum():10,}{shares}")


def learning():
    print("the truth: sigma {:g}, along {:g} Mpc/h, across {:g} Mpc/h, noise × 1".format(*TRUE))
    for name, model in MODELS.items():
        for seed in range(N_MOCKS):
            survey = observe(model, seed)[1]
            print(name, mfinv.fit_prior(survey, model, exponential_prior(0.5, 2.0, 1.0)))


def clamato(data):
    survey, model = mfinv.read(data / "clamato2017" / "pixel_data.bin"), mfinv.Linear()
    published = mfinv.SeparablePrior(0.05**0.5, mfinv.Gaussian(2.0), mfinv.Gaussian(2.5))
    fits = {"the survey's settings": mfinv.invert(survey, model, published)}
    for name, parameters in (
        ("those, with the noise learned", ["noise"]),
        ("everything learned", ["sigma", "along", "across", "noise"]),
    ):
        print(name, learned := mfinv.fit_prior(survey, model, published, parameters))
        fits[name] = learned.posterior
    last = None
    for name, fit in fits.items():
        check = mfinv.cross_validate(fit.survey, model, fit.prior, n_folds=10)
        # Sightlines are nearly independent tests, so their scatter gives the error of a total.
        gains = check.log_scores - (last or check).log_scores
        last = check
        print(
            f"{name}: log evidence {fit.log_evidence:,.0f} ± {fit.log_evidence_error:.1f}; "
            f"whitened residuals {fit.whitened_residuals.std():.3f} rms\n"
            f"  {check}; gain on the last {gains.sum():.0f} ± {gains.std() * len(gains) ** 0.5:.0f}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("check", choices=("coverage", "learning", "clamato"))
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    parser.add_argument("data", nargs="?", type=Path, default=default)
    arguments = parser.parse_args()
    if arguments.check == "clamato":
        clamato(arguments.data)
    else:
        {"coverage": coverage, "learning": learning}[arguments.check]()


if __name__ == "__main__":
    main()
