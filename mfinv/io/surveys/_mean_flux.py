"""Between the transmitted flux F and its contrast, δ = F / ⟨F⟩ − 1."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import Floats, as_floats, one_of
from mfinv.errors import InputError
from mfinv.survey import QUANTITIES, Survey, becker_mean_flux

MeanFlux = float | Callable[[Floats], ArrayLike] | None


def convert(survey: Survey, quantity: str, mean_flux: MeanFlux = None) -> Survey:
    """Turn a survey of flux into one of δ, or the reverse.

    Parameters
    ----------
    survey : Survey
        Of flux or of δ.
    quantity : {"delta", "flux"}
        What to convert it to.
    mean_flux : float or function of redshift, optional
        The default is :func:`becker_mean_flux`, or the survey's own mean if it has no redshifts.
    """
    if one_of(quantity, "quantity", QUANTITIES) == survey.quantity:
        return survey
    if {quantity, survey.quantity} != {"flux", "delta"}:
        raise InputError(f"a survey of {survey.quantity} cannot be converted to {quantity}")
    mean, origin = _mean_flux_of(survey, mean_flux)
    _require_possible(mean, survey.z.shape, origin)
    if quantity == "delta":
        values, sigma = survey.values / mean - 1, survey.sigma / mean
    else:
        values, sigma = (1 + survey.values) * mean, survey.sigma * mean
    level = "a mean flux that varies with redshift" if mean.ndim else f"a mean flux of {mean:.4g}"
    note = f"{survey.quantity} was converted to {quantity} with {level} ({origin})"
    return survey.with_values(values, sigma, quantity).with_notes(note)


def average_flux(survey: Survey) -> float:
    """A survey's mean value, with no pixel weighing more than a typical one.

    Full weights would favour absorbed pixels, whose photon noise is least.
    """
    typical = float(np.median(survey.sigma)) or 1.0
    return float(np.average(survey.values, weights=np.maximum(survey.sigma / typical, 1) ** -2))


def mean_flux_at(redshift: Floats, given: MeanFlux) -> Floats:
    """The mean flux at each redshift, from the option ``mean_flux``."""
    mean, origin = _by_redshift(redshift, given)
    _require_possible(mean, redshift.shape, origin)
    return np.broadcast_to(mean, redshift.shape)


def _require_possible(mean: Floats, shape: tuple[int, ...], origin: str) -> None:
    # A mean that was measured on noisy data may lie a little above 1.
    if mean.shape not in ((), shape) or not ((mean > 0) & (mean < 1.1)).all():
        raise InputError(f"the mean flux ({origin}) must lie between 0 and 1 at every pixel")


def _by_redshift(redshift: Floats, given: MeanFlux) -> tuple[Floats, str]:
    if given is None:
        return becker_mean_flux(redshift), "Becker et al. 2013"
    if callable(given):
        return as_floats(given(redshift), "mean_flux"), "as given"
    return as_floats(given, "mean_flux"), "a constant"


def _mean_flux_of(survey: Survey, given: MeanFlux) -> tuple[Floats, str]:
    """The mean flux, and where it comes from."""
    if given is not None and not callable(given):
        return as_floats(given, "mean_flux"), "a constant"
    if survey.frame is not None:
        return _by_redshift(survey.frame.redshift(survey.z), given)
    if given is None and survey.quantity == "flux":
        return np.array(average_flux(survey)), "the survey's own"
    raise InputError(
        "positions x, y and z have no redshift to take the mean flux at; "
        "give the option 'mean_flux' as a number"
    )
