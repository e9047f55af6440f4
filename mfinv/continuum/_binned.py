"""A spectrum in bins of equal velocity, and how a forest's flux is distributed in such bins."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import Floats, as_floats, finite_floats
from mfinv.errors import InputError
from mfinv.sky import SPEED_OF_LIGHT

_LOG_DEPTHS = np.linspace(-12, 8, 101)  # the medians that are tabulated


class ForestFlux:
    """The forest in ``n`` states, from clear to black, whose ln τ has the rms ``spread``.

    The optical depth is taken to be lognormal. Holding it at a few values makes any sum over the
    forest's possible states a short one.
    """

    def __init__(self, n: int, spread: float) -> None:
        self.deviates = np.linspace(-2.5, 3.5, n)
        self.chances = _summing_to_one(np.exp(-(self.deviates**2) / 2))
        self._log_depths = spread * self.deviates

    def levels(self, mean_flux: ArrayLike) -> Floats:
        """The flux in each state, along a last axis, of forests with these means."""
        return self._levels(np.interp(-np.asarray(mean_flux), -self._means, _LOG_DEPTHS))

    def transitions(self, correlation: float) -> Floats:
        """The chance that each state (row) is followed by each other (column)."""
        innovation = self.deviates - correlation * self.deviates[:, None]
        return _summing_to_one(np.exp(-(innovation**2) / (2 - 2 * correlation**2)))

    @functools.cached_property
    def _means(self) -> Floats:
        return self._levels(_LOG_DEPTHS) @ self.chances

    def _levels(self, log_depth: Floats) -> Floats:
        return np.asarray(np.exp(-np.exp(np.add.outer(log_depth, self._log_depths))))


def _summing_to_one(weights: Floats) -> Floats:
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


@dataclass(frozen=True, eq=False)
class VelocityBins:
    """Bins of ``step`` km/s, centred on ``wavelength``. An empty one has an infinite variance.

    ``pixel`` is the usual spacing, in km/s, of the pixels that went into them.
    """

    wavelength: Floats
    flux: Floats
    variance: Floats
    step: float
    pixel: float

    @classmethod
    def of(cls, wavelength: Floats, flux: Floats, sigma: Floats, step: float) -> "VelocityBins":
        """From usable pixels, in any order."""
        first = wavelength.min()
        velocity = SPEED_OF_LIGHT * np.log(wavelength / first)
        index = np.rint(velocity / step).astype(np.intp)
        # Full weights would favour absorbed pixels, whose photon noise is least.
        weights = 1 / (sigma**2 + np.median(sigma) ** 2)
        total = np.bincount(index, weights)
        divisor = np.where(total > 0, total, 1)
        variance = np.bincount(index, (weights * sigma) ** 2) / divisor**2
        return cls(
            first * np.exp(np.arange(len(total)) * step / SPEED_OF_LIGHT),
            np.bincount(index, weights * flux) / divisor,
            np.where(total > 0, variance, np.inf),
            step,
            float(np.median(np.diff(np.sort(velocity)))) if len(index) > 1 else step,
        )


def usable_pixels(
    wavelength: ArrayLike, flux: ArrayLike, sigma: ArrayLike
) -> tuple[Floats, Floats, Floats]:
    """The pixels whose flux is finite, and whose error is finite and positive."""
    at = finite_floats(wavelength, "wavelength", "Angstrom")
    values, errors = as_floats(flux, "flux"), as_floats(sigma, "sigma")
    if at.ndim != 1 or not (at > 0).all():
        raise InputError("the wavelengths must be one row of positive numbers")
    if values.shape != at.shape or errors.shape not in ((), at.shape):
        raise InputError(
            f"there are {len(at):,} wavelengths, but the flux has shape {values.shape} "
            f"and sigma {errors.shape}"
        )
    errors = np.broadcast_to(errors, at.shape)
    usable = np.isfinite(values) & np.isfinite(errors) & (errors > 0)
    return at[usable], values[usable], errors[usable]
