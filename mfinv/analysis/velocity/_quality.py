"""How well the density on a bundle of sightlines fixes their velocities."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mfinv._support import Floats
from mfinv.analysis.velocity._filter import require_spectrum
from mfinv.errors import InputError
from mfinv.inference import invert
from mfinv.lines import Lines
from mfinv.models import Linear
from mfinv.parallel import serial_blas
from mfinv.priors import VELOCITY, PowerSpectrumPrior
from mfinv.survey import Survey


@dataclass(frozen=True, eq=False, repr=False)
class Quality:
    """The quality factor of equation (32): the rms velocity over the error of its best guess.

    Attributes
    ----------
    predicted : float
        Over the whole bundle, from the prior alone. It is 1 if nothing is learned.
    predicted_by_sightline : ndarray, shape (n_sightlines,)
    measured, measured_by_sightline : float and ndarray, or None
        The same against a mock's true velocities.
    """

    predicted: float
    predicted_by_sightline: Floats
    measured: float | None = None
    measured_by_sightline: Floats | None = None

    def __repr__(self) -> str:
        each = self.predicted_by_sightline
        measured = "" if self.measured is None else f"; measured {self.measured:.3g}"
        return (
            f"Quality(predicted {self.predicted:.3g}, from {each.min():.3g} to {each.max():.3g} "
            f"over {len(each):,} sightlines{measured})"
        )


def quality_factor(prior: PowerSpectrumPrior, sightlines: Any) -> Quality:
    """Predict the quality factor Q of a bundle and, given the truth, measure it (§5.4.1).

    Parameters
    ----------
    prior : PowerSpectrumPrior
    sightlines : array_like of shape (L, 2), Survey, or Mock
        The prediction is for log density known exactly along endless sightlines at these
        positions. A mock, from ``simulate.observe(box, Linear(), xy)``, is also inverted.

    Examples
    --------
    >>> quality_factor(prior, simulate.regular_sightlines(box, spacing=2.5, n=11)).predicted
    """
    prior = require_spectrum(prior)
    is_mock = hasattr(sightlines, "survey") and hasattr(sightlines, "velocity")
    if is_mock and (sightlines.velocity is None or sightlines.survey.quantity != "log_density"):
        raise InputError("the mock must hold log density and velocity: observe a box with Linear()")
    survey = sightlines.survey if is_mock else sightlines
    if isinstance(survey, Survey):
        prior, lines = prior.attached(survey), Lines(survey.xy, [0.0], survey.frame)
    else:
        lines = Lines(sightlines, [0.0])
    variance = float(prior.sigma_on(lines, VELOCITY).max()) ** 2
    if not (variance and len(lines.xy)):
        raise InputError("Q needs at least one sightline, and a growth_rate that is not zero")
    with serial_blas():
        left = variance - np.square(prior.tied_to(lines).sigma_on(lines, VELOCITY)[:, 0])
    predicted = float(np.sqrt(variance / left.mean())), np.sqrt(variance / left)
    if not is_mock:
        return Quality(*predicted)
    truth = sightlines.velocity
    found = invert(survey, Linear(), prior).mean(Lines(survey.xy, sightlines.z), VELOCITY)
    power, error = np.square(truth).mean(axis=1), np.square(found - truth).mean(axis=1)
    return Quality(*predicted, float(np.sqrt(power.sum() / error.sum())), np.sqrt(power / error))
