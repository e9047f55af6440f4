"""Matrix-free Bayesian inversion of the Lyman-α forest (Pichon et al. 2001).

Every regime is one call, ``invert(survey, model, prior)``.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mfinv._version import __version__

if TYPE_CHECKING:
    from mfinv import (
        continuum as continuum,
        discovery as discovery,
        io as io,
        mapping as mapping,
        models as models,
        noise as noise,
        operators as operators,
        plot as plot,
        priors as priors,
        simulate as simulate,
        solvers as solvers,
    )
    from mfinv.analysis.eos import (
        fit_equation_of_state as fit_equation_of_state,
        scan_equation_of_state as scan_equation_of_state,
    )
    from mfinv.analysis.validation import (
        cross_validate as cross_validate,
        fit_prior as fit_prior,
        forecast as forecast,
    )
    from mfinv.analysis.velocity import (
        invert_in_two_steps as invert_in_two_steps,
        quality_factor as quality_factor,
        velocity_filter as velocity_filter,
    )
    from mfinv.discovery import (
        at_galaxies as at_galaxies,
        cosmic_web as cosmic_web,
        find_structures as find_structures,
        stack_galaxies as stack_galaxies,
    )
    from mfinv.errors import (
        ConvergenceWarning as ConvergenceWarning,
        InputError as InputError,
        MfinvWarning as MfinvWarning,
        TooLargeError as TooLargeError,
    )
    from mfinv.grid import Grid as Grid
    from mfinv.inference import (
        Ensemble as Ensemble,
        Posterior as Posterior,
        Problem as Problem,
        invert as invert,
        load as load,
        sample_posterior as sample_posterior,
    )
    from mfinv.io import read as read
    from mfinv.kernels import (
        Exponential as Exponential,
        Gaussian as Gaussian,
        Kernel as Kernel,
        Matern as Matern,
    )
    from mfinv.lines import Lines as Lines
    from mfinv.mapping import make_map as make_map
    from mfinv.models import (
        Gravity as Gravity,
        Instrument as Instrument,
        Linear as Linear,
        LowResolution as LowResolution,
        Thermal as Thermal,
        flux_noise as flux_noise,
        forward as forward,
    )
    from mfinv.noise import (
        ContinuumNoise as ContinuumNoise,
        CorrelatedNoise as CorrelatedNoise,
        StudentTNoise as StudentTNoise,
    )
    from mfinv.parallel import get_threads as get_threads, set_threads as set_threads
    from mfinv.priors import (
        ConstrainedPrior as ConstrainedPrior,
        ForestPrior as ForestPrior,
        InitialConditions as InitialConditions,
        PowerSpectrumPrior as PowerSpectrumPrior,
        SeparablePrior as SeparablePrior,
    )
    from mfinv.sky import SkyFrame as SkyFrame
    from mfinv.survey import Survey as Survey, Tracers as Tracers

# PyLops, astropy and matplotlib each take a second or so to import, so names load on first use.
_NAMES = {
    "parallel": ("get_threads", "set_threads"),
    "errors": ("ConvergenceWarning", "InputError", "MfinvWarning", "TooLargeError"),
    "grid": ("Grid",),
    "inference": ("Ensemble", "Posterior", "Problem", "invert", "load", "sample_posterior"),
    "analysis.eos": ("fit_equation_of_state", "scan_equation_of_state"),
    "analysis.validation": ("cross_validate", "forecast", "fit_prior"),
    "analysis.velocity": ("invert_in_two_steps", "quality_factor", "velocity_filter"),
    "discovery": ("at_galaxies", "cosmic_web", "find_structures", "stack_galaxies"),
    "io": ("read",),
    "kernels": ("Exponential", "Gaussian", "Kernel", "Matern"),
    "lines": ("Lines",),
    "mapping": ("make_map",),
    "models": (
        "Gravity",
        "Instrument",
        "Linear",
        "LowResolution",
        "Thermal",
        "flux_noise",
        "forward",
    ),
    "noise": ("ContinuumNoise", "CorrelatedNoise", "StudentTNoise"),
    "priors": (
        "ConstrainedPrior",
        "ForestPrior",
        "InitialConditions",
        "PowerSpectrumPrior",
        "SeparablePrior",
    ),
    "sky": ("SkyFrame",),
    "survey": ("Survey", "Tracers"),
}
_PACKAGES = (
    "continuum",
    "discovery",
    "io",
    "mapping",
    "models",
    "noise",
    "operators",
    "plot",
    "priors",
    "simulate",
    "solvers",
)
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
