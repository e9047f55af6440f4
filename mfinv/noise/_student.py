"""Noise with heavy tails."""

import math
from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats, positive, storable
from mfinv.noise._base import Noise


@storable
@dataclass(frozen=True)
class StudentTNoise(Noise):
    """Give each pixel's own noise Student's t distribution, with the survey's σ as its scale.

    Metal lines and other outliers are then set aside rather than fitted. It changes the shape of
    that noise and adds none, and any other kinds in a sum stay Gaussian.

    Parameters
    ----------
    nu : float
        The degrees of freedom: the fewer, the heavier the tails. ``robust=True`` stands for 4.
    """

    nu: float = 4.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "nu", positive(self.nu, "nu"))

    def _misfit(self, squares: Floats) -> Floats:
        """What takes the place of each pixel's χ²."""
        return np.asarray((self.nu + 1) * np.log1p(squares / self.nu))

    def _reweighted(self, variance: Floats, residual: Floats) -> Floats:
        """The variance of the Gaussian noise that pulls as hard on this residual."""
        return np.asarray((self.nu * variance + np.square(residual)) / (self.nu + 1))

    @property
    def _log_peak(self) -> float:
        """The logarithm of the density at zero, for a scale of 1."""
        nu = self.nu
        return math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu * math.pi) / 2


ROBUST = StudentTNoise()
