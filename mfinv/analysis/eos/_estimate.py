"""T̄ and β with their errors."""

import math
from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats, positive


@dataclass(frozen=True, repr=False)
class Measurement:
    """A value and its 68% interval. ``x in measurement`` asks whether the interval holds ``x``."""

    value: float
    low: float
    high: float

    def __contains__(self, value: float) -> bool:
        return self.low <= value <= self.high

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        def text(x: float) -> str:
            return f"{round(x, -1):,.0f}" if self.value > 100 else f"{x:.3f}"

        interval = "held" if self.low == self.high else f"{text(self.low)} to {text(self.high)}"
        return f"{text(self.value)} ({interval})"


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A Gaussian in ``(ln T̄, β)``.

    Attributes
    ----------
    mean : ndarray, shape (2,)
    covariance : ndarray, shape (2, 2)
    caveat : str
        Why it is not to be taken at face value, if it shows that itself.
    """

    mean: Floats
    covariance: Floats
    caveat: str = ""

    @property
    def temperature(self) -> Measurement:
        """T̄, the temperature at the mean density, in K."""
        return self.temperature_at(1.0)

    @property
    def beta(self) -> Measurement:
        """β. The slope that is often called γ is 1 + 2β."""
        value, error = float(self.mean[1]), math.sqrt(self.covariance[1, 1])
        return Measurement(value, value - error, value + error)

    @property
    def pivot_density(self) -> float:
        """The ρ/ρ̄ at which the temperature is best known, and its error independent of β's."""
        return math.exp(-self.covariance[0, 1] / (2 * self.covariance[1, 1] or 1))

    def temperature_at(self, density: float) -> Measurement:
        """The temperature of gas at this ρ/ρ̄, in K."""
        weights = np.array([1, 2 * math.log(positive(density, "density"))])
        value, error = weights @ self.mean, math.sqrt(weights @ self.covariance @ weights)
        return Measurement(*np.exp(value + error * np.array([0, -1, 1])).tolist())

    def __repr__(self) -> str:
        caveat = self.caveat and f"; {self.caveat}"
        return f"Estimate(T̄ = {self.temperature} K, β = {self.beta}{caveat})"
