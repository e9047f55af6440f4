"""The spectrum of one source, as its file has it."""

from mfinv.io.spectra._reading import read_spectrum, spectrum_of
from mfinv.io.spectra._spectrum import Spectrum, sigma_of
from mfinv.io.spectra._wavelengths import FWHM_IN_SIGMAS, SDSS_FWHM, resolution, wavelengths

__all__ = [
    "FWHM_IN_SIGMAS",
    "SDSS_FWHM",
    "Spectrum",
    "read_spectrum",
    "resolution",
    "sigma_of",
    "spectrum_of",
    "wavelengths",
]
