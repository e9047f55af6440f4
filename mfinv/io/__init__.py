"""Files in and out, one module a format."""

from mfinv.io._dachshund import dachshund_survey, read_dachshund_pixels, write_dachshund_map
from mfinv.io._map import Map
from mfinv.io._map_files import read_map, write_map
from mfinv.io._mean_flux import becker_mean_flux, convert
from mfinv.io._read import read
from mfinv.io._spectrum import Spectrum
from mfinv.io._spectrum_table import read_spectrum

__all__ = [
    "Map",
    "Spectrum",
    "becker_mean_flux",
    "convert",
    "dachshund_survey",
    "read",
    "read_dachshund_pixels",
    "read_map",
    "read_spectrum",
    "write_dachshund_map",
    "write_map",
]
