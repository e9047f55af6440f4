"""The spectrograph's blur."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from mfinv._support import VELOCITY, Floats, non_negative, positive, require_memory, storable
from mfinv.errors import InputError
from mfinv.operators import STENCIL, PointwiseJacobian, lagrange_weights
from mfinv.sky import SPEED_OF_LIGHT
from mfinv.survey import Survey

_FWHM_IN_SIGMAS = math.sqrt(8 * math.log(2))
_TAIL_SIGMAS = 4.5
_SAMPLES_PER_STEP = 128


@storable
@dataclass(frozen=True)
class Instrument:
    """A Gaussian line-spread function and the width of a pixel, both in km/s.

    They average the flux, not the optical depth. Either may be zero.

    Parameters
    ----------
    fwhm : float
        The line-spread function's full width at half maximum.
    pixel_width : float
        The width over which a pixel collects light.

    Examples
    --------
    >>> import mfinv
    >>> round(mfinv.Instrument.from_resolving_power(2000, pixel_width=69).blur)
    67
    """

    fwhm: float = 0.0
    pixel_width: float = 0.0

    def __post_init__(self) -> None:
        for name in ("fwhm", "pixel_width"):
            object.__setattr__(self, name, non_negative(getattr(self, name), name, VELOCITY))

    @classmethod
    def from_resolving_power(cls, resolving_power: float, pixel_width: float = 0.0) -> "Instrument":
        """An instrument with ``R = λ / Δλ``, where Δλ is the full width at half maximum.

        Parameters
        ----------
        resolving_power : float
            R.
        pixel_width : float
            In km/s.
        """
        return cls(SPEED_OF_LIGHT / positive(resolving_power, "resolving_power"), pixel_width)

    @property
    def blur(self) -> float:
        """The standard deviation of the two effects together, in km/s."""
        return math.hypot(self.fwhm / _FWHM_IN_SIGMAS, self.pixel_width / math.sqrt(12))

    def _widths(self, survey: Survey) -> tuple[float, float]:
        """The sigma of the line-spread function and the width of a pixel, in h⁻¹ Mpc."""
        scale = survey.kms_per_mpc
        return self.fwhm / _FWHM_IN_SIGMAS / scale, self.pixel_width / scale

    def _padding(self, survey: Survey, step: float) -> float:
        """How far from a pixel, in h⁻¹ Mpc, it reads a lattice of this step."""
        half_width = _TAIL_SIGMAS * self.fwhm / _FWHM_IN_SIGMAS + self.pixel_width / 2
        return half_width / survey.kms_per_mpc + (STENCIL // 2 + 1) * step

    def _profile(self, velocities: Floats) -> Floats:
        """The share of a pixel's light that comes from each of some evenly spaced velocities."""
        spacing = velocities[1] - velocities[0]
        sigma = max(self.fwhm / _FWHM_IN_SIGMAS, spacing / 2)
        edge = max(self.pixel_width, spacing) / 2
        profile: Floats = ndtr((velocities + edge) / sigma) - ndtr((velocities - edge) / sigma)
        return profile / float(profile.sum())


def blur_operator(instrument: Instrument, survey: Survey, nodes: Floats) -> PointwiseJacobian:
    """The operator from a sharp spectrum on regular ``nodes`` to the survey's pixels.

    It integrates the spectrum's interpolating polynomials, so it stays right for a blur
    narrower than the lattice.
    """
    step = (nodes[-1] - nodes[0]) / (len(nodes) - 1)
    half = math.ceil(instrument._padding(survey, step) / step) - 1
    width = min(2 * half, len(nodes))
    require_memory(32.0 * survey.n_pixels * width, "the instrument's blur", "use a larger step")
    lags = np.arange(-half * _SAMPLES_PER_STEP, half * _SAMPLES_PER_STEP + 1) / _SAMPLES_PER_STEP
    kms_per_step = step * survey.kms_per_mpc
    response = np.convolve(instrument._profile(lags * kms_per_step), _cardinal(), mode="same")
    position = (survey.z - nodes[0]) / step
    first = np.clip(position.astype(np.int32) - (half - 1), 0, len(nodes) - width)
    weights = np.interp((position - first)[:, None] - np.arange(width), lags, response, 0, 0)
    weights /= weights.sum(axis=1, keepdims=True)
    return PointwiseJacobian(survey.offsets, first, weights, len(nodes))


def check_instrument(instrument: object) -> None:
    """Refuse anything but an :class:`Instrument` or ``None``."""
    if instrument is not None and not isinstance(instrument, Instrument):
        raise InputError(f"instrument must be an mfinv.Instrument or None, not {instrument!r:.60}")


def _cardinal() -> Floats:
    """The weight that interpolation gives a node, against the distance from it."""
    fractions = np.arange(_SAMPLES_PER_STEP) / _SAMPLES_PER_STEP
    weights = lagrange_weights(STENCIL // 2 - 1 + fractions)
    return np.append(weights.T[::-1].ravel(), 0.0)
