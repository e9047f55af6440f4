"""The noise law of equation (29), in flux and in optical depth."""

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import Floats, as_floats, non_negative, positive
from mfinv.errors import InputError
from mfinv.survey import Survey

_DETECTION = 3.0  # in σ: the least flux whose logarithm has a nearly Gaussian error
_OPAQUE = 200.0  # an optical depth whose error can still be squared


def flux_noise(flux: ArrayLike, snr: float, floor: float = 0.01) -> Floats:
    """The σ of normalised flux in equation (29): ``σ² = (flux / snr)² + floor²``.

    Parameters
    ----------
    snr : float
        The signal-to-noise ratio of the part that scales with the flux.
    floor : float
        The paper's σ_0, the instrumental noise that remains in saturated lines.
    """
    scaled = as_floats(flux, "flux") / positive(snr, "snr")
    sigma: Floats = np.hypot(scaled, non_negative(floor, "floor"))
    return sigma


def optical_depth_noise(optical_depth: ArrayLike, snr: float, floor: float = 0.01) -> Floats:
    """The same noise as :func:`flux_noise`, on optical depth: ``σ² = 1 / snr² + floor² e^(2τ)``."""
    flux = np.exp(-np.minimum(as_floats(optical_depth, "optical_depth"), _OPAQUE))
    return flux_noise(flux, snr, floor) / flux


def as_optical_depth(survey: Survey) -> Survey:
    """Turn a survey of flux into one of optical depth, which :func:`invert` fits as the paper does.

    ``τ = −ln F`` has the error ``σ / F``. Saturated pixels, whose flux is within 3σ of zero, have
    no optical depth and are dropped. Fitting the flux itself keeps them, and is usually better.
    """
    if survey.quantity == "optical_depth":
        return survey
    if survey.quantity != "flux":
        raise InputError(f"a survey of {survey.quantity} has no optical depth: it must be flux")
    if not (seen := survey.values > _DETECTION * survey.sigma).any():
        raise InputError("no pixel has an optical depth: every flux is within 3 sigma of zero")
    flux = np.where(seen, survey.values, np.nan)
    note = f"flux was converted to optical depth; saturated pixels dropped: {(~seen).sum():,}"
    return survey.with_values(-np.log(flux), survey.sigma / flux, "optical_depth").with_notes(note)
