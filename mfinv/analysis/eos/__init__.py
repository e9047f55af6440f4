"""The temperature of the gas: its equation of state, ``T = T̄ ρ^(2β)``, from resolved lines."""

from mfinv.analysis.eos._calibration import Calibration
from mfinv.analysis.eos._defaults import (
    default_amplitude as default_amplitude,
    pixel_width as pixel_width,
    usual_prior as usual_prior,
)
from mfinv.analysis.eos._estimate import Estimate, Measurement, Pivot
from mfinv.analysis.eos._fit import EquationOfState, fit_equation_of_state
from mfinv.analysis.eos._scan import Scan, scan_equation_of_state
from mfinv.analysis.eos._skewers import Skewers

__all__ = [
    "Calibration",
    "EquationOfState",
    "Estimate",
    "Measurement",
    "Pivot",
    "Scan",
    "Skewers",
    "fit_equation_of_state",
    "scan_equation_of_state",
]
