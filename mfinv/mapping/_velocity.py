"""Priors that link the velocity to the density by linear theory, at a survey's own redshift."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfinv._support import Floats
from mfinv.cosmology import Universe
from mfinv.mapping._options import rounded
from mfinv.priors import PowerSpectrumPrior, published
from mfinv.survey import Survey, pixel_spacing

GAS_WINDOW = 0.05  # h⁻¹ Mpc: pressure smooths the gas on about this scale
_USUAL_REDSHIFT = 2.5


@dataclass(frozen=True)
class LinearTheory:
    """A linear spectrum, a Gaussian window and a growth rate; by default those that suit a survey.

    ``power`` is a function of k, or a file that holds a table.
    """

    survey: Survey
    power: Any = None
    window: float | None = None
    growth_rate: float | None = None
    decimal: str | None = None

    def density_prior(self, sigma: float | None = None) -> PowerSpectrumPrior:
        """A prior on log density and velocity, with the linear spectrum's shape and velocities.

        The rms of log density is ``sigma``, or by default that of a lognormal field with the
        linear variance.
        """
        power, growth_rate = self._spectrum()
        linear_sigma = float(PowerSpectrumPrior(power).sigma_on(self.survey))
        sigma = sigma or math.sqrt(math.log1p(linear_sigma**2))
        bias = sigma / linear_sigma
        return PowerSpectrumPrior(
            lambda k: bias**2 * power(k),
            growth_rate / bias,
            -(sigma**2) / 2,  # so that ⟨ρ⟩ = 1
            kms_per_mpc=self.survey.kms_per_mpc,
        )

    def contrast_prior(self) -> PowerSpectrumPrior:
        """A prior on flux contrast in redshift space, which gives a Wiener filter velocities."""
        power, growth_rate = self._spectrum()
        bias = -float(published("bias", self._redshift))  # matter absorbs
        return PowerSpectrumPrior(
            lambda k: bias**2 * power(k),
            growth_rate / bias,
            kaiser=float(published("beta", self._redshift)),
            kms_per_mpc=self.survey.kms_per_mpc,
        )

    @property
    def chosen_window(self) -> float:
        """The window, whether it was given or not."""
        return float(self.window or rounded(max(pixel_spacing(self.survey) / 2, GAS_WINDOW)))

    @property
    def _redshift(self) -> float:
        frame = self.survey.frame
        if frame is None:
            return _USUAL_REDSHIFT
        return float(frame.redshift(np.median(self.survey.z)))

    def _spectrum(self) -> tuple[Callable[[Floats], Floats], float]:
        from mfinv.io import read_power

        universe = Universe("Planck18")
        linear = self.power
        window = self.chosen_window
        if linear is None:
            linear = universe.linear_power(self._redshift)
        elif not callable(linear):
            linear = read_power(linear, self.decimal)
        growth_rate = self.growth_rate or float(universe.growth_rate(self._redshift))
        return lambda k: linear(k) * np.exp(-((k * window) ** 2)), growth_rate
