"""The paper's velocity filter, its quality factor and its fit in two steps (§5.4)."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import LENGTH, Floats, finite_floats, non_negative, positive, require_memory
from mfinv.errors import InputError
from mfinv.inference import Posterior, invert
from mfinv.lines import Lines
from mfinv.models import Linear, Thermal
from mfinv.parallel import serial_blas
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
    prior, step = _require_spectrum(prior), positive(step, "step", LENGTH)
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


def _require_spectrum(prior: Any) -> PowerSpectrumPrior:
    """Refuse a prior that does not follow from a spectrum."""
    if not isinstance(prior, PowerSpectrumPrior):
        raise InputError(f"the prior must be a PowerSpectrumPrior, not {type(prior).__name__}")
    return prior


@dataclass(frozen=True, eq=False, repr=False)
class Quality:
    """The quality factor of equation (32): the rms velocity over the error of its best guess.

    Attributes
    ----------
    predicted : float
        Over the whole bundle, from the prior alone. It is 1 if nothing is learned.
    predicted_by_sightline : ndarray, shape (n_sightlines,)
        The same on each sightline.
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
        It says how density and velocity vary together.
    sightlines : array_like of shape (L, 2), Survey, or Mock
        The prediction is for log density known exactly along endless sightlines at these
        positions. A mock, from ``simulate.observe(box, Linear(), xy)``, is also inverted.

    Examples
    --------
    Closer sightlines fix their velocities better:

    >>> prior = mfinv.PowerSpectrumPrior(lambda k: 3 * np.exp(-(k**2) / 4) * k / (0.3 + k), 0.5)
    >>> near, far = (mfinv.simulate.regular_sightlines(20.0, step, n=3) for step in (1.0, 5.0))
    >>> mfinv.quality_factor(prior, near).predicted > mfinv.quality_factor(prior, far).predicted
    True
    """
    prior = _require_spectrum(prior)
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
        The flux.
    model : Thermal
        With ``velocity="strong"``.
    prior : PowerSpectrumPrior
        It ties the velocity to the density.
    restraint : float
        The factor on the prior's σ in the first step. The default is the ratio of the paper's two.
        The second step has the full σ, about the density of the first.
    """
    prior = _require_spectrum(prior)
    scale = positive(restraint, "restraint") ** 2
    if not (isinstance(model, Thermal) and np.array_equal(model.velocity, "strong")):
        raise InputError(f'the model must be Thermal(..., velocity="strong"), not {model!r:.60}')
    # Only the tied velocity is used, and its filter does not depend on the spectrum's amplitude.
    first = invert(
        survey, model, dataclasses.replace(prior, power=(prior.power.k, scale * prior.power.values))
    )
    held = dataclasses.replace(model, velocity=first.on_pixels(VELOCITY))
    return TwoStep(first, invert(survey, held, dataclasses.replace(prior, mean=first.on_pixels())))
