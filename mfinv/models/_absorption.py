"""What the models of absorbing gas share."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from mfinv._checks import finite_floats, positive
from mfinv._types import Floats
from mfinv.errors import InputError
from mfinv.survey import Survey

Amplitude: TypeAlias = float | Callable[[Floats], Floats]

# A trial step may overshoot wildly; past this density every spectrum is black anyway.
DENSEST = 30.0
_MOST_CURVATURE = 1e12


def checked_amplitude(amplitude: Any) -> Amplitude:
    """A positive number, or a function of redshift."""
    return amplitude if callable(amplitude) else positive(amplitude, "amplitude")  # type: ignore[no-any-return]


def amplitude_at(amplitude: Amplitude, survey: Survey, z: Floats) -> Floats:
    """A at positions ``z`` along the survey's line of sight; 0-d if it is constant."""
    if not callable(amplitude):
        return np.array(amplitude)
    if survey.frame is None:
        raise InputError(
            "an amplitude that varies with redshift needs a survey that knows its redshifts: "
            "read it from a file on the sky, or give it a frame"
        )
    values = finite_floats(amplitude(survey.frame.redshift(z)), "amplitude")
    if values.shape not in ((), z.shape) or (values <= 0).any():
        raise InputError("the amplitude must be one positive number at each redshift")
    return values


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
