"""From a survey, a model and a prior to the posterior."""

from mfinv.inference._invert import invert
from mfinv.inference._posterior import Posterior
from mfinv.inference._storage import load

__all__ = ["Posterior", "invert", "load"]
