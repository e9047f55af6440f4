"""Figures. Each function returns a matplotlib figure, to show, change or :func:`save`."""

from mfinv.plot._comparison import comparison
from mfinv.plot._diagnostics import chains, convergence, resolution
from mfinv.plot._equation_of_state import equation_of_state
from mfinv.plot._figure import picture_format as picture_format, save
from mfinv.plot._sightline import (
    add_band as add_band,
    add_velocity as add_velocity,
    sampled_sightline as sampled_sightline,
)
from mfinv.plot._slices import slices, stack
from mfinv.plot._spectrum import spectrum
from mfinv.plot._survey import continua as continua, coverage
from mfinv.plot.viewer import write_viewer

__all__ = [
    "chains",
    "comparison",
    "convergence",
    "coverage",
    "equation_of_state",
    "resolution",
    "save",
    "slices",
    "spectrum",
    "stack",
    "write_viewer",
]
