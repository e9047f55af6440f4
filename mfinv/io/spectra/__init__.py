"""The spectrum of one source, as its file has it."""

from mfinv.io.spectra._resolution import FWHM_IN_SIGMAS, resolution
from mfinv.io.spectra._spectrum import Spectrum
from mfinv.io.spectra._spectrum_table import read_spectrum, spectrum_of
from mfinv.io.spectra._wavelengths import wavelengths

__all__ = [
    "FWHM_IN_SIGMAS",
    "Spectrum",
    "read_spectrum",
    "resolution",
    "spectrum_of",
    "wavelengths",
]
