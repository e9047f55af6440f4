"""Find the lines that are too narrow for hydrogen.

Robust noise keeps a metal line out of the density, but colder gas still fits it a little better. A
real forest has enough of them to make the evidence choose cold gas, so they must be masked.
"""

import dataclasses

import numpy as np

from mfinv._support import Bools, Floats
from mfinv.analysis.eos._trials import Trial
from mfinv.inference import Settings
from mfinv.models import Thermal
from mfinv.noise import ROBUST
from mfinv.priors import Prior
from mfinv.survey import Survey

_COLDEST_HYDROGEN, _METALS = 6000.0, 1500.0  # K: lines with b of 10 and 5 km/s
_HALF_WINDOW = 25.0  # km/s
_SIGNIFICANT = 20.0  # gain in χ²; noise alone gives about 5


def narrow_lines(survey: Survey, model: Thermal, prior: Prior, settings: Settings) -> Bools:
    """The pixels near any place that narrow lines fit far better than the coldest hydrogen does.

    The test does not use the fitted temperature, so a wrong one cannot confirm itself.
    """

    def misfit(temperature: float) -> Floats:
        gas = dataclasses.replace(model, temperature=temperature, beta=0.0)
        squares = np.square(Trial.first(survey, gas, prior, settings).posterior.residuals)
        return ROBUST._misfit(squares)

    u = survey.z * survey.kms_per_mpc
    # The sightlines are laid end to end, too far apart for a window to hold two of them.
    u += survey.sightline * (np.ptp(u) + 4 * _HALF_WINDOW)
    low, high = np.searchsorted(u, [u - _HALF_WINDOW, u + _HALF_WINDOW])

    def in_windows(values: Floats | Bools) -> Floats:
        running = np.append(0, np.cumsum(values))
        return np.asarray(running[high] - running[low])

    gain = in_windows(misfit(_COLDEST_HYDROGEN) - misfit(_METALS))
    return in_windows(gain > _SIGNIFICANT) > 0
