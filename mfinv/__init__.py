"""Matrix-free Bayesian inversion of the Lyman-α forest (Pichon et al. 2001).

Every regime is one call, ``invert(survey, model, prior)``.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mfinv._version import __version__

if TYPE_CHECKING:
    from mfinv import io, models, operators, plot, priors, simulate, solvers
    from mfinv._threads import get_threads, set_threads
    from mfinv.errors import ConvergenceWarning, InputError, MfinvWarning, TooLargeError
    from mfinv.grid import Grid
    from mfinv.inference import Posterior, invert, load
    from mfinv.io import read
    from mfinv.kernels import Exponential, Gaussian, Kernel, Matern
    from mfinv.lines import Lines
    from mfinv.models import Instrument, Linear, LowResolution, Thermal, flux_noise, forward
    from mfinv.priors import SeparablePrior
    from mfinv.sky import SkyFrame
    from mfinv.survey import Survey

__all__ = [
    "ConvergenceWarning",
    "Exponential",
    "Gaussian",
    "Grid",
    "InputError",
    "Instrument",
    "Kernel",
    "Linear",
    "Lines",
    "LowResolution",
    "Matern",
    "MfinvWarning",
    "Posterior",
    "SeparablePrior",
    "SkyFrame",
    "Survey",
    "Thermal",
    "TooLargeError",
    "__version__",
    "flux_noise",
    "forward",
    "get_threads",
    "invert",
    "io",
    "load",
    "models",
    "operators",
    "plot",
    "priors",
    "read",
    "set_threads",
    "simulate",
    "solvers",
]

# PyLops, astropy and matplotlib each take a second or so to import, so every name is fetched on
# first use: from the first of these modules that has it, the lightest first.
_HOMES = (
    "errors",
    "_threads",
    "grid",
    "survey",
    "lines",
    "kernels",
    "sky",
    "models",
    "priors",
    "inference",
    "io",
)
_PACKAGES = ("io", "models", "operators", "plot", "priors", "simulate", "solvers")


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"mfinv.{name}")
    if name in __all__:
        for home in _HOMES:
            if hasattr(module := importlib.import_module(f"mfinv.{home}"), name):
                globals()[name] = getattr(module, name)
                return globals()[name]
    raise AttributeError(f"module 'mfinv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
