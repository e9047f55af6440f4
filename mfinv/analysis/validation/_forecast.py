"""What a survey would measure, before it has any data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import LENGTH, finite_floats, is_list_of_rows
from mfinv.inference import Fit, Posterior, Problem
from mfinv.models import AnyModel, as_model
from mfinv.noise import AnyNoise
from mfinv.priors import Prior
from mfinv.survey import Survey

if TYPE_CHECKING:
    from mfinv.sky import SkyFrame


def forecast(
    xy: ArrayLike,
    z: Any,
    sigma: Any,
    model: AnyModel,
    prior: Prior,
    *,
    noise: AnyNoise = None,
    kms_per_mpc: float = 100.0,
    frame: SkyFrame | None = None,
) -> Posterior:
    """The posterior that a planned survey would give, from its positions and noise alone.

    Parameters
    ----------
    xy, z, sigma, kms_per_mpc, frame
        As for :meth:`Survey.from_arrays`. ``sigma`` is the noise of the flux, or with
        :class:`Linear` that of the field itself.
    model, prior, noise
        As for :func:`invert`.

    Returns
    -------
    Posterior
        Its ``std``, ``errors_of`` and ``resolving_kernel`` are the forecast; its mean is the
        prior's. For a linear model these do not depend on the data. For any other they are those
        of gas at the prior's mean, and real errors are larger where lines saturate.
    """
    n_sightlines = len(np.atleast_2d(finite_floats(xy, "xy", LENGTH)))
    rows = z if is_list_of_rows(z) or np.ndim(z) == 2 else [z] * n_sightlines
    blank = [np.ones(np.size(row)) for row in rows]
    quantity = "delta" if as_model(model).is_linear else "flux"
    survey = Survey.from_arrays(xy, z, blank, sigma, quantity, kms_per_mpc, frame)
    planned = Problem(survey, model, prior, noise)
    dual = np.zeros(planned.shape)
    prediction, sigma = planned.forward(dual).prediction, survey.sigma
    tails = planned.likelihood.tails
    if tails is not None:
        # A pixel that misses by nothing has more weight than one does on average.
        sigma = sigma / np.sqrt(tails.mean_weight)
    problem = planned.replace(survey=survey.with_values(prediction, sigma))
    return Posterior(problem, Fit(dual, prediction, True, "a forecast, without data", ()))
