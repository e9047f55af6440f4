"""Are the errors honest when each forest has lost its mean and slope? In under a minute."""

import numpy as np

import mfinv

MODEL, PRIOR = mfinv.Linear(), mfinv.SeparablePrior(0.2, mfinv.Gaussian(13.0), mfinv.Gaussian(13.0))
FREE = mfinv.ContinuumNoise(np.inf, order=1)
SEPARATION, PIXEL, SIGMA, N_MOCKS = 14.0, 2.0, 0.2, 12


def report(n_forests, length, rng):
    xy, z = rng.uniform(0, SEPARATION * n_forests**0.5, (n_forests, 2)), np.arange(0, length, PIXEL)
    lines = mfinv.Lines(xy, z)
    mocks = [
        mfinv.simulate.mock_sightlines(PRIOR, MODEL, xy, z, snr=1 / SIGMA, noise=FREE, rng=rng)
        for _ in range(N_MOCKS)
    ]
    for name, noise in (("allowed for", FREE), ("ignored", mfinv.ContinuumNoise(0))):
        fits = [mfinv.invert(mock.survey, MODEL, PRIOR, noise=noise) for mock in mocks]
        std = fits[0].errors(lines).std  # which is the same for every mock
        within = [
            np.mean(abs(fit.mean(lines) - mock.log_density) < std)
            for fit, mock in zip(fits, mocks, strict=True)
        ]
        print(
            f"{n_forests} forests of {length} Mpc/h, loss {name}: {np.mean(within):.1%} ± "
            f"{np.std(within) / (N_MOCKS - 1) ** 0.5:.1%} within 1σ, in "
            f"{np.mean([fit.cg_iterations for fit in fits]):.0f} iterations"
        )


if __name__ == "__main__":
    for design in ((400, 100), (150, 400)):
        report(*design, np.random.default_rng(0))
