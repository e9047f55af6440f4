import functools

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from scipy.special import voigt_profile

import mfinv

C = 299_792.458


@pytest.fixture(scope="session")
def q0002(data):
    return mfinv.io.read_spectrum(data / "spectra" / "q0002m422.txt.gz")


@pytest.fixture(scope="session")
def forest():
    """Makes 40,000 km/s of lognormal forest at the usual mean flux, in pixels of 5 km/s."""

    @functools.cache
    def make(redshift, seed=0):
        u = np.arange(0, 40_000, 5.0)
        likeness, kicks = np.exp(-5 / 80), np.random.default_rng(seed).normal(size=len(u))
        gas = lfilter([np.sqrt(1 - likeness**2)], [1, -likeness], kicks)
        depth = gaussian_filter1d(np.exp(1.7 * gas), 3)
        mean = float(mfinv.io.becker_mean_flux(redshift))
        flux = np.exp(-mfinv.models.amplitude_for(depth, mean_flux=mean) * depth)
        return 1215.67 * (1 + redshift) * np.exp((u - u.mean()) / C), flux

    return make


@pytest.fixture(scope="session")
def observe():
    """Blurs such a spectrum over 2.3 pixels of the given width, and adds noise."""

    def through(wavelength, flux, pixel, sigma, seed=0):
        keep = slice(None, None, round(pixel / 5))
        blurred = gaussian_filter1d(flux, pixel / 5)[keep]
        sigma = np.broadcast_to(sigma, flux.shape)[keep]
        return wavelength[keep], np.random.default_rng(seed).normal(blurred, sigma), sigma

    return through


@pytest.fixture(scope="session")
def voigt():
    """The transmission of a full Lyman-α Voigt profile with b = 28.7 km/s, worked in frequency."""

    def transmission(wavelength, centre, log_column):
        rest = 2.99792458e18 / 1215.67
        shape = voigt_profile(
            rest * (centre / wavelength - 1), rest * 28.7 / C / np.sqrt(2), 6.265e8 / (4 * np.pi)
        )
        return np.exp(-(10**log_column) * 0.02654 * 0.4164 * shape)

    return transmission
