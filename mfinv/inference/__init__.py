"""From a survey, a model and a prior to the posterior."""

from mfinv.inference._gauss_newton import Fit as Fit, find_mode as find_mode
from mfinv.inference._invert import check_kinds as check_kinds, invert
from mfinv.inference._mapping import Mapper as Mapper
from mfinv.inference._objective import (
    DEGREES_OF_FREEDOM as DEGREES_OF_FREEDOM,
    Objective as Objective,
)
from mfinv.inference._posterior import Posterior
from mfinv.inference._problem import Problem as Problem
from mfinv.inference._settings import Settings as Settings
from mfinv.inference._storage import load
from mfinv.inference._system import System as System
from mfinv.inference._targets import Targets as Targets

__all__ = ["Posterior", "invert", "load"]
