"""From files of many sightlines to one survey."""

from mfinv.io.surveys._cuts import Cuts, with_noted_floor
from mfinv.io.surveys._dachshund import (
    DachshundConfig,
    read_dachshund_config,
    read_dachshund_pixels,
)
from mfinv.io.surveys._forest import FOREST
from mfinv.io.surveys._mean_flux import average_flux, convert
from mfinv.io.surveys._pixel_table import write_survey
from mfinv.io.surveys._read import read
from mfinv.io.surveys._reader import extract_deltas

__all__ = [
    "FOREST",
    "Cuts",
    "DachshundConfig",
    "average_flux",
    "convert",
    "extract_deltas",
    "read",
    "read_dachshund_config",
    "read_dachshund_pixels",
    "with_noted_floor",
    "write_survey",
]
