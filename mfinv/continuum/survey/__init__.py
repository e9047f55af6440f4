"""From the raw forests of a survey to their flux contrast."""

from mfinv.continuum.survey._checks import SAME_REDSHIFT, consistent, find_interlopers
from mfinv.continuum.survey._fit import Continua, fit_continua
from mfinv.continuum.survey._forest import Exposure, Forest, merged
from mfinv.continuum.survey._noise import NoiseCheck
from mfinv.continuum.survey._stack import cell_of
from mfinv.continuum.survey._template import REDDEST

__all__ = [
    "REDDEST",
    "SAME_REDSHIFT",
    "Continua",
    "Exposure",
    "Forest",
    "NoiseCheck",
    "cell_of",
    "consistent",
    "find_interlopers",
    "fit_continua",
    "merged",
]
