"""The amplitude A: its change with redshift, and its value for a given mean absorption (§2.1)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import Floats, finite_floats, non_negative, number, positive, storable
from mfinv.errors import InputError
from mfinv.survey import Survey

AnyAmplitude: TypeAlias = float | Callable[[Floats], Floats]

_LOG_RANGE = 200.0  # of the amplitudes that are searched


@storable
@dataclass(frozen=True)
class Amplitude:
    """An amplitude that is a power of ``1 + redshift``. Unlike a function, it can be saved.

    Parameters
    ----------
    value : float
        A at ``redshift``.
    redshift : float
    exponent : float
        The default, ``(1 + redshift)⁶ / H``, holds while matter dominates and the gas's temperature
        and ionising background stay the same.
    """

    value: float
    redshift: float
    exponent: float = 4.5

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", positive(self.value, "amplitude"))
        object.__setattr__(self, "redshift", non_negative(self.redshift, "redshift"))
        object.__setattr__(self, "exponent", number(self.exponent, "exponent"))

    def __call__(self, redshift: ArrayLike) -> Floats:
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
        For a prior.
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

    if not (darkest := excess(_LOG_RANGE) + flux) < flux < 1:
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
