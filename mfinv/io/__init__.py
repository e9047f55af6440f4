"""Files in and out, one module a format."""

from mfinv.io._bare_map import read_bare_map
from mfinv.io._catalogues import (
    catalogue_format as catalogue_format,
    points_of as points_of,
    read_catalogue,
    write_catalogue,
)
from mfinv.io._power_table import read_power
from mfinv.io._skewers import read_skewers
from mfinv.io.maps import Map, read_map, write_map
from mfinv.io.spectra import Spectrum, read_spectrum
from mfinv.io.surveys import convert, read, write_survey
from mfinv.survey import becker_mean_flux

__all__ = [
    "Map",
    "Spectrum",
    "becker_mean_flux",
    "convert",
    "read",
    "read_bare_map",
    "read_catalogue",
    "read_map",
    "read_power",
    "read_skewers",
    "read_spectrum",
    "write_catalogue",
    "write_map",
    "write_survey",
]
