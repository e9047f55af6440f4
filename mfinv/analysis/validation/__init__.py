"""Let the data judge the prior: learn it, test it on held-out sightlines, or plan a survey."""

from mfinv.analysis.validation._cross_validate import (
    CrossValidation,
    Skill as Skill,
    check_map as check_map,
    cross_validate,
)
from mfinv.analysis.validation._family import OWN as OWN, with_noise as with_noise
from mfinv.analysis.validation._forecast import forecast
from mfinv.analysis.validation._learn import FittedPrior, fit_prior, learn as learn
from mfinv.analysis.validation._part import crowded_part as crowded_part

__all__ = ["CrossValidation", "FittedPrior", "cross_validate", "fit_prior", "forecast"]
