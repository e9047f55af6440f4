"""The spectrum of one source, as its file has it."""

from mfinv.io.spectra._spectrum import Spectrum
from mfinv.io.spectra._spectrum_table import read_spectrum, spectrum_of, wavelengths

__all__ = ["Spectrum", "read_spectrum", "spectrum_of", "wavelengths"]
