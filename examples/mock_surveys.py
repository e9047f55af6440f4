"""The mock surveys of the benchmarks, in any size."""

from dataclasses import dataclass

import numpy as np

import mfinv


@dataclass(frozen=True)
class Setup:
    model: object
    prior: mfinv.SeparablePrior
    tol: float
    separation: float  # between sightlines, in Mpc/h
    pixel: float
    voxel: float


SETUPS = {
    # The SDSS Stripe 82 map (Ravoux et al. 2020): noisy, ragged, and linear.
    "stripe82": Setup(
        mfinv.Linear(),
        mfinv.SeparablePrior(0.1, mfinv.Gaussian(13.0), mfinv.Gaussian(13.0)),
        tol=1e-3,
        separation=15.0,
        pixel=0.65,
        voxel=4.0,
    ),
    # Pichon et al. 2001, §5.2.2: lengths of two pixels and of one and a half separations.
    "paper": Setup(
        mfinv.LowResolution(0.22, 1.7),
        mfinv.SeparablePrior(1.0, mfinv.Exponential(0.8), mfinv.Exponential(1.8)),
        tol=1e-6,
        separation=1.2,
        pixel=0.4,
        voxel=0.6,
    ),
}
DEFAULT_PIXELS = {"stripe82": 389, "paper": 512}
DEFAULT_SNR = {"stripe82": 2.5, "paper": 25.0}


def mock_survey(name, n_sightlines, n_pixels, snr):
    """Sightlines at random in a square, with ``n_pixels`` each on average."""
    setup, rng = SETUPS[name], np.random.default_rng(0)
    xy = rng.uniform(0, setup.separation * n_sightlines**0.5, (n_sightlines, 2))
    if name == "paper":
        z = setup.pixel * np.arange(n_pixels)
        return mfinv.simulate.mock_sightlines(
            setup.prior, setup.model, xy, z, snr=snr, rng=rng
        ).survey
    depth = 3.3 * n_pixels * setup.pixel
    nodes = np.arange(-3, depth + 6, 3.0)
    field = setup.prior.draw(mfinv.Lines(xy, nodes), rng=rng)
    lengths = (n_pixels * rng.uniform(0.4, 1.6, n_sightlines)).round().clip(1).astype(int)
    starts = rng.uniform(0, depth - lengths * setup.pixel)
    z = [start + setup.pixel * np.arange(n) for start, n in zip(starts, lengths, strict=True)]
    # As in the real sample, where a tenth of the pixels have σ below 0.14 and a tenth above 1.1.
    sigma = (rng.lognormal(0, 0.8, n_sightlines) / snr).clip(0.25 / snr)
    values = [
        np.interp(row, nodes, truth) + noise * rng.standard_normal(len(row))
        for row, truth, noise in zip(z, field, sigma, strict=True)
    ]
    return mfinv.Survey.from_arrays(xy, z, values, sigma[:, None], "delta")


def grid_of(name, n_sightlines, depth):
    setup = SETUPS[name]
    size = np.array([setup.separation * n_sightlines**0.5] * 2 + [depth])
    return mfinv.Grid.of_cells(np.ceil(size / setup.voxel).astype(int).tolist(), size)
