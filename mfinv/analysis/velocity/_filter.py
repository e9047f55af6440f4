"""The filter that turns one sightline's density into its most likely velocity."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import LENGTH, Floats, finite_floats, non_negative, positive, require_memory
from mfinv.errors import InputError
from mfinv.inference import invert
from mfinv.lines import Lines
from mfinv.models import Linear
from mfinv.priors import VELOCITY, PowerSpectrumPrior
from mfinv.survey import Survey

_MARGIN = 300  # correlation lengths of sightline beyond the furthest separation


def velocity_filter(
    prior: PowerSpectrumPrior, separation: ArrayLike, step: float, sigma: float = 0.0
) -> Floats:
    """The paper's K^(v), with which ``v(z) = ∫ K(z − z') δ(z') dz'``, in km/s per h⁻¹ Mpc.

    Parameters
    ----------
    prior : PowerSpectrumPrior
        Its ``kms_per_mpc`` sets the scale.
    separation : array_like
        Values of ``z − z'``. The filter is odd, and negative ahead: gas falls back.
    step : float
        The distance between the samples of δ. Between its multiples the filter rings.
    sigma : float
        Their noise, which smooths the filter.

    Notes
    -----
    It is the constrained field of one long sightline whose data are an impulse.
    """
    prior, step = require_spectrum(prior), positive(step, "step", LENGTH)
    separation = finite_floats(separation, "separation", LENGTH)
    n = math.ceil((np.abs(separation).max(initial=0) + _MARGIN * prior.along.length) / step)
    require_memory(4096.0 * n, f"a sightline of {2 * n:,} samples", "use a larger step")
    line = Lines([0.0, 0.0], step * np.arange(-n, n + 1))
    values = prior.mean_on(line) + (line.z[None] == 0) / step
    survey = Survey.from_arrays(
        line.xy, line.z, values, non_negative(sigma, "sigma"), "log_density", prior.kms_per_mpc
    )
    points = separation[..., None] * [0.0, 0.0, 1.0]
    return invert(survey, Linear(), prior).mean(points, VELOCITY)


def require_spectrum(prior: Any) -> PowerSpectrumPrior:
    """Refuse a prior that does not follow from a spectrum."""
    if not isinstance(prior, PowerSpectrumPrior):
        raise InputError(f"the prior must be a PowerSpectrumPrior, not {type(prior).__name__}")
    return prior
