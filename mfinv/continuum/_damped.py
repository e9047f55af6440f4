"""The shapes of damped lines, and of other wide black troughs."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import Floats, finite_floats
from mfinv.sky import LYMAN_ALPHA, LYMAN_BETA, SPEED_OF_LIGHT

# A trough's optical depth is (half-width / velocity from its centre) to one of these powers.
DAMPED, SHARP = 2, 16
# Where a trough lets less through, its pixels are dropped rather than corrected, as in picca.
LEAST_TRANSMISSION = 0.8


def _wing_strength(wavelength: float, oscillator_strength: float, decay_rate: float) -> float:
    """τ v² / N in a line's Lorentzian wings, with v in km/s and N in cm⁻²."""
    cross_section = 0.026540 * oscillator_strength  # π e² f / (m c), in cm² Hz
    return cross_section * decay_rate * (wavelength * 1e-13 / (2 * math.pi)) ** 2


_ALPHA_WINGS = _wing_strength(LYMAN_ALPHA, 0.4164, 6.265e8)
_BETA_WINGS = _wing_strength(LYMAN_BETA, 0.07912, 1.897e8)


def damped_transmission(wavelength: ArrayLike, redshift: float, log_column: float) -> Floats:
    """The fraction of light that passes the Lyman-α and Lyman-β lines of a damped absorber.

    Parameters
    ----------
    wavelength : array_like
        Observed, in Å.
    redshift : float
        The absorber's.
    log_column : float
        log₁₀ of its column density of neutral hydrogen, in cm⁻².

    Notes
    -----
    These are the Lorentzian wings of the Voigt profile. From 10¹⁹ cm⁻² up, the Doppler core of
    Lyman-α lies where they already leave no light.
    """
    rest = finite_floats(wavelength, "wavelength", "Angstrom") / (1 + redshift)
    alpha, beta = (
        _transmission(rest, line, math.sqrt(wings * 10.0**log_column), DAMPED)
        for line, wings in ((LYMAN_ALPHA, _ALPHA_WINGS), (LYMAN_BETA, _BETA_WINGS))
    )
    return alpha * beta


@dataclass(frozen=True)
class Trough:
    """A stretch of black spectrum that is too wide for the ordinary forest.

    Attributes
    ----------
    wavelength : float
        Its centre, in Å.
    width : float
        The range in which its optical depth is over 1, in km/s.
    is_damped : bool
        Whether it has damping wings. If not, its edges are sharp, as those of an outflow are.
    """

    wavelength: float
    width: float
    is_damped: bool

    @property
    def redshift(self) -> float:
        """The redshift of Lyman-α at its centre."""
        return self.wavelength / LYMAN_ALPHA - 1

    @property
    def log_column(self) -> float:
        """log₁₀ of the column density of neutral hydrogen in cm⁻², or NaN if it is not damped."""
        return math.log10((self.width / 2) ** 2 / _ALPHA_WINGS) if self.is_damped else math.nan

    def transmission(self, wavelength: ArrayLike) -> Floats:
        """The fraction of light that it lets through at these wavelengths, in Å."""
        if self.is_damped:
            return damped_transmission(wavelength, self.redshift, self.log_column)
        at = finite_floats(wavelength, "wavelength", "Angstrom")
        return _transmission(at, self.wavelength, self.width / 2, SHARP)

    def __str__(self) -> str:
        if self.is_damped:
            return f"a damped line at {self.wavelength:.1f} Å (log N = {self.log_column:.1f})"
        return f"a black trough at {self.wavelength:.1f} Å ({self.width:,.0f} km/s wide)"


def _transmission(wavelength: Floats, centre: float, half_width: float, power: int) -> Floats:
    velocity = SPEED_OF_LIGHT * np.abs(centre / wavelength - 1)
    return np.asarray(np.exp(-((half_width / np.maximum(velocity, half_width / 100)) ** power)))
