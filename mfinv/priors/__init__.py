"""What is believed before the data: the mean M_0 and the covariance C_0."""

from mfinv.priors._constrained import ConstrainedPrior
from mfinv.priors._power_spectrum import PowerSpectrumPrior
from mfinv.priors._protocol import (
    DENSITY as DENSITY,
    EXACT as EXACT,
    VELOCITY as VELOCITY,
    Accuracy,
    Prior,
)
from mfinv.priors._separable import SeparablePrior, independent_kernel as independent_kernel

__all__ = ["Accuracy", "ConstrainedPrior", "PowerSpectrumPrior", "Prior", "SeparablePrior"]
