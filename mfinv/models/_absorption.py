"""What the models of absorbing gas share."""

import numpy as np

from mfinv._support import Floats
from mfinv.errors import InputError
from mfinv.survey import Survey

# A trial step may overshoot wildly; past this density every spectrum is black anyway.
DENSEST = 30.0
_MOST_CURVATURE = 1e12


def require_absorption(model: object, survey: Survey) -> None:
    """Refuse a survey whose quantity is neither flux nor optical depth."""
    if survey.quantity not in ("flux", "optical_depth"):
        remedy = "convert it to flux" if survey.quantity == "delta" else "fit the flux itself"
        raise InputError(
            f"{type(model).__name__} predicts flux or optical_depth, but the survey's quantity is "
            f"{survey.quantity}: use Linear, or {remedy}"
        )


def flux_curvature(flux: Floats) -> Floats:
    """``F'' / F'²`` of ``F = exp(−τ)`` as a function of τ."""
    return 1 / np.maximum(flux, 1 / _MOST_CURVATURE)


def measured_optical_depth(survey: Survey) -> Floats:
    """Each pixel's τ by itself, kept within the range that its noise can measure."""
    margin = np.clip(survey.sigma, 1e-6, 0.4)
    if survey.quantity == "optical_depth":
        return np.maximum(survey.values, margin / 2)
    return -np.log(np.clip(survey.values, margin / 2, 1 - margin / 2))
