"""Temperatures and β, with their errors."""

import math
from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats, positive

PHYSICAL_BETA = (0.0, 0.31)  # of photoionised gas: the paper's §2.1
# Even on lognormal gas Laplace's peak is off by this much in (ln T̄, β), with β free and held.
_LAPLACE_ERROR, _HELD_LAPLACE_ERROR = (0.07, -0.025), (0.03, 0.0)


@dataclass(frozen=True, repr=False)
class Measurement:
    """A value and its 68% interval. ``x in measurement`` asks whether the interval holds ``x``.

    Attributes
    ----------
    value, low, high : float
        The best value, and the ends of the interval.
    """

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


def lognormal(log_value: float, log_error: float) -> Measurement:
    """A quantity whose logarithm is Gaussian."""
    return Measurement(*(math.exp(log_value + side * log_error) for side in (0, -1, 1)))


@dataclass(frozen=True, repr=False)
class Pivot:
    """The gas whose temperature the spectra measure, whatever β is.

    Attributes
    ----------
    temperature : Measurement
        In K. It depends on neither β nor the amplitude.
    density : Measurement
        ρ/ρ̄. The spectra pick this gas by its optical depth, so the amplitude's error is here.
    """

    temperature: Measurement
    density: Measurement

    def __repr__(self) -> str:
        density = self.density
        interval = f" ({density.low:.2g} to {density.high:.2g})" * (density.low < density.high)
        return f"T = {self.temperature} K at {density.value:.2g}{interval} times the mean density"


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A Gaussian in ``(ln T̄, β)``.

    Attributes
    ----------
    mean : ndarray, shape (2,)
        ln T̄ and β.
    covariance : ndarray, shape (2, 2)
        That of their errors.
    caveat : str
        Why it is not to be taken at face value, if it shows that itself.
    pivot : Pivot or None
        For a calibrated estimate, the measurement from which T̄ follows.
    """

    mean: Floats
    covariance: Floats
    caveat: str = ""
    pivot: Pivot | None = None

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
        if self.pivot is not None:
            return self.pivot.density.value
        return math.exp(-self.covariance[0, 1] / (2 * self.covariance[1, 1] or 1))

    def temperature_at(self, density: float) -> Measurement:
        """The temperature of gas at one density, in K.

        Parameters
        ----------
        density : float
            ρ/ρ̄. The interval includes the error in which gas has it.
        """
        weights = np.array([1, 2 * math.log(positive(density, "density"))])
        return lognormal(weights @ self.mean, math.sqrt(weights @ self.covariance @ weights))

    def __repr__(self) -> str:
        caveat = self.caveat and f"; {self.caveat}"
        return f"Estimate(T̄ = {self.temperature} K, β = {self.beta}{caveat})"


def with_laplace_error(peak: Estimate) -> Estimate:
    """Widen the peak by the error of Laplace's approximation, which varies too much to remove."""
    error = _LAPLACE_ERROR if peak.covariance[1, 1] else _HELD_LAPLACE_ERROR
    return Estimate(peak.mean, peak.covariance + np.outer(error, error))


def with_physical_range(peak: Estimate) -> Estimate:
    """Flag a fitted β that photoionised gas cannot have.

    If its whole interval is unphysical, the model is wrong for this gas and the evidence's width
    means nothing. The interval is then stretched along its ridge, over every physical β.
    """
    beta, variance = peak.beta, peak.covariance[1, 1]
    if not variance or is_physical(beta.value):
        return peak
    caveat = "β is outside the {:g} to {:g} of photoionised gas".format(*PHYSICAL_BETA)
    if beta.high >= PHYSICAL_BETA[0] and beta.low <= PHYSICAL_BETA[1]:
        return Estimate(peak.mean, peak.covariance, caveat)
    reach = max(abs(end - beta.value) for end in PHYSICAL_BETA)
    ridge = peak.covariance[1] / variance  # how (ln T̄, β) moves for each unit of β
    return Estimate(
        peak.mean,
        peak.covariance + reach**2 * np.outer(ridge, ridge),
        f"{caveat}, as when the gas moves or is not lognormal, so this is no measurement and its "
        "interval was widened to hold that range",
    )


def is_physical(beta: float) -> bool:
    """Whether photoionised gas can have this β."""
    return PHYSICAL_BETA[0] <= beta <= PHYSICAL_BETA[1]
