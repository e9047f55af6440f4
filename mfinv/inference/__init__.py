"""From a survey, a model, a prior and noise to the posterior."""

from mfinv.inference._gauss_newton import Fit as Fit, find_mode as find_mode
from mfinv.inference._invert import invert, load
from mfinv.inference._mapping import Mapper as Mapper
from mfinv.inference._mode import fit_behind as fit_behind
from mfinv.inference._posterior import Posterior, laplace_of as laplace_of
from mfinv.inference._problem import Problem, check_kinds as check_kinds
from mfinv.inference._restart import start_near as start_near
from mfinv.inference._result import problem_of as problem_of
from mfinv.inference._settings import Settings as Settings
from mfinv.inference._sharing import (
    is_replicated as is_replicated,
    made_common as made_common,
    share_out as share_out,
)
from mfinv.inference._targets import Targets as Targets, Where as Where
from mfinv.inference.sampling import Ensemble, prior_ensemble as prior_ensemble, sample_posterior

__all__ = ["Ensemble", "Posterior", "Problem", "invert", "load", "sample_posterior"]
