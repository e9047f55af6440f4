"""The schedule by which the paper made its strong prior converge (§5.4.2)."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from mfinv._support import positive
from mfinv.analysis.velocity._filter import require_spectrum
from mfinv.errors import InputError
from mfinv.inference import Posterior, invert
from mfinv.models import Thermal
from mfinv.priors import VELOCITY, PowerSpectrumPrior
from mfinv.survey import Survey


@dataclass(frozen=True, eq=False)
class TwoStep:
    """The two fits: take the velocity from ``first``, and the density from ``second``."""

    first: Posterior
    second: Posterior


def invert_in_two_steps(
    survey: Survey, model: Thermal, prior: PowerSpectrumPrior, restraint: float = 0.0175 / 0.2
) -> TwoStep:
    """Find the velocity under a tight strong prior, then hold it and free the density.

    A single :func:`mfinv.invert` with ``velocity="strong"`` converges without this.

    Parameters
    ----------
    survey : Survey
    model : Thermal
        With ``velocity="strong"``.
    prior : PowerSpectrumPrior
    restraint : float
        The factor on the prior's σ in the first step. The default is the ratio of the paper's two.
        The second step has the full σ, about the density of the first.
    """
    prior, scale = require_spectrum(prior), positive(restraint, "restraint") ** 2
    if not (isinstance(model, Thermal) and np.array_equal(model.velocity, "strong")):
        raise InputError(f'the model must be Thermal(..., velocity="strong"), not {model!r:.60}')
    # Only the tied velocity is used, and its filter does not depend on the spectrum's amplitude.
    first = invert(
        survey, model, dataclasses.replace(prior, power=(prior.power.k, scale * prior.power.values))
    )
    held = dataclasses.replace(model, velocity=first.on_pixels(VELOCITY))
    return TwoStep(first, invert(survey, held, dataclasses.replace(prior, mean=first.on_pixels())))
