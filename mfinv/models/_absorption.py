"""From optical depth to flux: the amplitude A (§2.1), and the noise law of equation (29)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import (
    Floats,
    as_floats,
    finite_floats,
    non_negative,
    number,
    positive,
    storable,
)
from mfinv.errors import InputError
from mfinv.survey import Survey

AnyAmplitude: TypeAlias = float | Callable[[Floats], Floats]

_LOG_RANGE = 200.0  # of the amplitudes that are searched
# A trial step may overshoot wildly; past this density every spectrum is black anyway.
DENSEST = 30.0
_MOST_CURVATURE = 1e12
_DETECTION = 3.0  # in σ: the least flux whose logarithm has a nearly Gaussian error
_OPAQUE = 200.0  # an optical depth whose error can still be squared


@storable
@dataclass(frozen=True)
class Amplitude:
    """An amplitude that is a power of ``1 + redshift``. Unlike a function, it can be saved.

    Parameters
    ----------
    value : float
        A at ``redshift``.
    redshift : float
        Where A has that value.
    exponent : float
        That of ``1 + redshift``. The default, ``(1 + redshift)⁶ / H``, holds while matter
        dominates and the gas's temperature and ionising background stay the same.
    """

    value: float
    redshift: float
    exponent: float = 4.5

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", positive(self.value, "amplitude"))
        object.__setattr__(self, "redshift", non_negative(self.redshift, "redshift"))
        object.__setattr__(self, "exponent", number(self.exponent, "exponent"))

    def __call__(self, redshift: ArrayLike) -> Floats:
        """A at each redshift."""
        growth = (1 + finite_floats(redshift, "redshift")) / (1 + self.redshift)
        return self.value * growth**self.exponent


@storable
@dataclass(frozen=True, eq=False, repr=False)
class AmplitudeTable:
    """An amplitude that is linear between the given redshifts, which rise."""

    redshifts: Floats
    values: Floats

    def __call__(self, redshift: ArrayLike) -> Floats:
        return np.asarray(
            np.interp(finite_floats(redshift, "redshift"), self.redshifts, self.values)
        )

    def __repr__(self) -> str:
        return f"<table of {len(self.redshifts)} redshifts>"


def amplitude_for(
    gas: Any,
    *,
    mean_flux: float | None = None,
    mean_optical_depth: float | None = None,
    alpha: float = 1.7,
) -> float:
    """The A that gives some gas a mean flux, or a mean optical depth.

    Parameters
    ----------
    gas : prior or array_like
        A prior with one σ and one mean, for lognormal gas with ``τ = A ρ^alpha``. Or the optical
        depths of any gas for A = 1, such as :func:`forward` makes. Thermal broadening leaves the
        mean optical depth alone but lowers the mean flux, and only the second form knows that.
    mean_flux, mean_optical_depth : float
        Give one. The second is ⟨τ⟩, which is larger than the effective depth, −ln ⟨F⟩.
    alpha : float
        The exponent of density in the optical depth. Only a prior needs it.

    Examples
    --------
    >>> from mfinv.models._absorption import amplitude_for
    >>> round(amplitude_for([1.0, 1.0], mean_flux=0.5), 3)  # uniform gas, so A = ln 2
    0.693
    """
    if (mean_flux is None) == (mean_optical_depth is None):
        raise InputError("give either mean_flux or mean_optical_depth")
    depths, weights = _distribution(gas, positive(alpha, "alpha"))
    if mean_optical_depth is not None:
        target = positive(mean_optical_depth, "mean_optical_depth")
        return target / float(np.average(depths, weights=weights))
    flux = number(mean_flux, "mean_flux")

    def excess(log_amplitude: float) -> float:
        return float(np.average(np.exp(-math.exp(log_amplitude) * depths), weights=weights)) - flux

    darkest = excess(_LOG_RANGE) + flux
    if not darkest < flux < 1:
        raise InputError(f"mean_flux must lie between {darkest:.2g} and 1, not {flux:.4g}")
    from scipy.optimize import brentq

    return math.exp(brentq(excess, -_LOG_RANGE, _LOG_RANGE))


def checked_amplitude(amplitude: Any) -> AnyAmplitude:
    """A positive number, or a function of redshift."""
    checked: AnyAmplitude = amplitude if callable(amplitude) else positive(amplitude, "amplitude")
    return checked


def amplitude_at(amplitude: AnyAmplitude, survey: Survey, z: Floats) -> Floats:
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


def _distribution(gas: Any, alpha: float) -> tuple[Floats, Floats | None]:
    """The optical depths for A = 1, and how common each is."""
    if not hasattr(gas, "sigma_on"):
        depths = finite_floats(gas, "the gas's optical depths").ravel()
        if not depths.any() or (depths < 0).any():
            raise InputError("gas must be a prior, or optical depths: not negative, nor all zero")
        return depths, None
    probe = Survey.from_arrays([[0, 0]], [0, 1, 2], [1, 1, 1], 1)
    try:
        (mean,), (sigma,) = gas.mean_on(probe).flat, gas.sigma_on(probe).flat
    except ValueError:
        raise InputError("the prior's mean and sigma must be one number each") from None
    # ⟨τ⟩ comes from gas that lies ασ standard deviations above the mean.
    deviates = np.arange(-8, 8 + alpha * sigma, 0.02)
    return np.exp(alpha * (mean + sigma * deviates)), np.exp(-(deviates**2) / 2)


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


def flux_noise(flux: ArrayLike, snr: float, floor: float = 0.01) -> Floats:
    """The σ of normalised flux in equation (29): ``σ² = (flux / snr)² + floor²``.

    Parameters
    ----------
    flux : array_like
        The flux over the continuum.
    snr : float
        The signal-to-noise ratio of the part that scales with the flux.
    floor : float
        The paper's σ_0, the instrumental noise that remains in saturated lines.
    """
    scaled = as_floats(flux, "flux") / positive(snr, "snr")
    sigma: Floats = np.hypot(scaled, non_negative(floor, "floor"))
    return sigma


def optical_depth_noise(optical_depth: ArrayLike, snr: float, floor: float = 0.01) -> Floats:
    """The same noise as :func:`flux_noise`, on optical depth: ``σ² = 1 / snr² + floor² e^(2τ)``.

    Parameters
    ----------
    optical_depth : array_like
        τ, which is −ln of the flux.
    snr, floor : float
        As for :func:`flux_noise`.
    """
    flux = np.exp(-np.minimum(as_floats(optical_depth, "optical_depth"), _OPAQUE))
    return flux_noise(flux, snr, floor) / flux


def as_optical_depth(survey: Survey) -> Survey:
    """Turn a survey of flux into one of optical depth, which :func:`invert` fits as the paper does.

    ``τ = −ln F`` has the error ``σ / F``. Saturated pixels, whose flux is within 3σ of zero, have
    no optical depth and are dropped. Fitting the flux itself keeps them, and is usually better.

    Parameters
    ----------
    survey : Survey
        Of flux. One of optical depth is returned as it is.
    """
    if survey.quantity == "optical_depth":
        return survey
    if survey.quantity != "flux":
        raise InputError(f"a survey of {survey.quantity} has no optical depth: it must be flux")
    seen = survey.values > _DETECTION * survey.sigma
    if not seen.any():
        raise InputError("no pixel has an optical depth: every flux is within 3 sigma of zero")
    flux = np.where(seen, survey.values, np.nan)
    note = f"flux was converted to optical depth; saturated pixels dropped: {(~seen).sum():,}"
    return survey.with_values(-np.log(flux), survey.sigma / flux, "optical_depth").with_notes(note)
