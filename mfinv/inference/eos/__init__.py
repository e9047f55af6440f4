"""The temperature of the gas: its equation of state, ``T = T̄ ρ^(2β)``, from resolved lines."""

from mfinv.inference.eos._estimate import Estimate, Measurement
from mfinv.inference.eos._fit import EquationOfState, fit_equation_of_state
from mfinv.inference.eos._scan import Scan, scan_equation_of_state

__all__ = [
    "EquationOfState",
    "Estimate",
    "Measurement",
    "Scan",
    "fit_equation_of_state",
    "scan_equation_of_state",
]
