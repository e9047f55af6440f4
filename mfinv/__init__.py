"""Matrix-free Bayesian inversion of the Lyman-α forest (Pichon et al. 2001)."""

from mfinv._version import __version__
from mfinv.errors import ConvergenceWarning, InputError, MfinvWarning, TooLargeError
from mfinv.grid import Grid
from mfinv.survey import Survey

__all__ = [
    "ConvergenceWarning",
    "Grid",
    "InputError",
    "MfinvWarning",
    "Survey",
    "TooLargeError",
    "__version__",
]
