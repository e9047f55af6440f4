"""From a survey, a model, a prior and noise to the posterior."""

from mfinv.inference._gauss_newton import (
    Fit as Fit,
    find_mode as find_mode,
    start_near as start_near,
)
from mfinv.inference._invert import invert, load
from mfinv.inference._posterior import Posterior, fit_behind as fit_behind, laplace_of as laplace_of
from mfinv.inference._problem import (
    Problem,
    Settings as Settings,
    check_kinds as check_kinds,
    problem_of as problem_of,
    require_separate_sightlines as require_separate_sightlines,
)
from mfinv.inference._ranks import (
    is_replicated as is_replicated,
    made_common as made_common,
    share_out as share_out,
)
from mfinv.inference._targets import Mapper as Mapper, Targets as Targets, Where as Where
from mfinv.inference.sampling import Ensemble, prior_ensemble as prior_ensemble, sample_posterior

__all__ = ["Ensemble", "Posterior", "Problem", "invert", "load", "sample_posterior"]
