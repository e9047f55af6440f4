import numpy as np
import pytest

import mfinv


@pytest.fixture(scope="session")
def prior():
    return mfinv.SeparablePrior(0.8, mfinv.Exponential(1.0), mean=-0.5)


@pytest.fixture(scope="session")
def mock(prior):
    """Makes spectra of gas drawn from the prior, with T̄ = 10⁴ K and β = 0.2."""

    def make(n_pixels, seed=0, snr=50):
        rng, z = np.random.default_rng(seed), np.arange(-80, 2 * n_pixels + 80) * 0.025
        gas, pixels = prior.draw(mfinv.Lines([0, 0], z), rng=rng), np.arange(n_pixels) * 0.05
        flux = mfinv.forward(mfinv.Thermal(0.7, 1e4, 0.2), z, gas, pixels=pixels)
        sigma = mfinv.flux_noise(flux, snr)
        return mfinv.Survey.from_arrays([0, 0], pixels, rng.normal(flux, sigma), sigma)

    return make
