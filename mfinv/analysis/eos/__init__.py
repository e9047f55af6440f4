"""The temperature of the gas: its equation of state, ``T = T̄ ρ^(2β)``, from resolved lines."""

from mfinv.analysis.eos._defaults import (
    default_amplitude as default_amplitude,
    pixel_width as pixel_width,
    usual_prior as usual_prior,
)
from mfinv.analysis.eos._estimate import Estimate, Measurement
from mfinv.analysis.eos._fit import EquationOfState, fit_equation_of_state
from mfinv.analysis.eos._scan import Scan, scan_equation_of_state

__all__ = [
    "EquationOfState",
    "Estimate",
    "Measurement",
    "Scan",
    "fit_equation_of_state",
    "scan_equation_of_state",
]
