"""Files in and out, one module a format."""

from mfinv.io._map import Map
from mfinv.io._map_files import read_map, write_map
from mfinv.io._mean_flux import becker_mean_flux, convert
from mfinv.io._power_table import read_power
from mfinv.io._read import read
from mfinv.io._spectrum import Spectrum
from mfinv.io._spectrum_table import read_spectrum
from mfinv.io._survey_hdf5 import write_survey

__all__ = [
    "Map",
    "Spectrum",
    "becker_mean_flux",
    "convert",
    "read",
    "read_map",
    "read_power",
    "read_spectrum",
    "write_map",
    "write_survey",
]
