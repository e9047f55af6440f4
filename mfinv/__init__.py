"""Matrix-free Bayesian inversion of the Lyman-α forest (Pichon et al. 2001).

Every regime is one call, ``invert(survey, model, prior)``.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mfinv._version import __version__

if TYPE_CHECKING:
    from mfinv import io as io
    from mfinv import models as models
    from mfinv import operators as operators
    from mfinv import plot as plot
    from mfinv import priors as priors
    from mfinv import simulate as simulate
    from mfinv import solvers as solvers
    from mfinv._threads import get_threads as get_threads
    from mfinv._threads import set_threads as set_threads
    from mfinv.errors import ConvergenceWarning as ConvergenceWarning
    from mfinv.errors import InputError as InputError
    from mfinv.errors import MfinvWarning as MfinvWarning
    from mfinv.errors import TooLargeError as TooLargeError
    from mfinv.grid import Grid as Grid
    from mfinv.inference import Posterior as Posterior
    from mfinv.inference import invert as invert
    from mfinv.inference import load as load
    from mfinv.inference.eos import fit_equation_of_state as fit_equation_of_state
    from mfinv.inference.eos import scan_equation_of_state as scan_equation_of_state
    from mfinv.inference.validation import cross_validate as cross_validate
    from mfinv.inference.validation import fit_prior as fit_prior
    from mfinv.inference.validation import forecast as forecast
    from mfinv.inference.velocity import invert_in_two_steps as invert_in_two_steps
    from mfinv.inference.velocity import quality_factor as quality_factor
    from mfinv.inference.velocity import velocity_filter as velocity_filter
    from mfinv.io import read as read
    from mfinv.kernels import Exponential as Exponential
    from mfinv.kernels import Gaussian as Gaussian
    from mfinv.kernels import Kernel as Kernel
    from mfinv.kernels import Matern as Matern
    from mfinv.lines import Lines as Lines
    from mfinv.models import Instrument as Instrument
    from mfinv.models import Linear as Linear
    from mfinv.models import LowResolution as LowResolution
    from mfinv.models import Thermal as Thermal
    from mfinv.models import flux_noise as flux_noise
    from mfinv.models import forward as forward
    from mfinv.priors import ConstrainedPrior as ConstrainedPrior
    from mfinv.priors import PowerSpectrumPrior as PowerSpectrumPrior
    from mfinv.priors import SeparablePrior as SeparablePrior
    from mfinv.sky import SkyFrame as SkyFrame
    from mfinv.survey import Survey as Survey

# PyLops, astropy and matplotlib each take a second or so to import, so names load on first use.
_NAMES = {
    "_threads": ("get_threads", "set_threads"),
    "errors": ("ConvergenceWarning", "InputError", "MfinvWarning", "TooLargeError"),
    "grid": ("Grid",),
    "inference": ("Posterior", "invert", "load"),
    "inference.eos": ("fit_equation_of_state", "scan_equation_of_state"),
    "inference.validation": ("cross_validate", "forecast", "fit_prior"),
    "inference.velocity": ("invert_in_two_steps", "quality_factor", "velocity_filter"),
    "io": ("read",),
    "kernels": ("Exponential", "Gaussian", "Kernel", "Matern"),
    "lines": ("Lines",),
    "models": ("Instrument", "Linear", "LowResolution", "Thermal", "flux_noise", "forward"),
    "priors": ("ConstrainedPrior", "PowerSpectrumPrior", "SeparablePrior"),
    "sky": ("SkyFrame",),
    "survey": ("Survey",),
}
_PACKAGES = ("io", "models", "operators", "plot", "priors", "simulate", "solvers")
_HOMES = {name: module for module, names in _NAMES.items() for name in names}

__all__ = ["__version__"]
__all__ += sorted([*_HOMES, *_PACKAGES])


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"mfinv.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"mfinv.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'mfinv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
