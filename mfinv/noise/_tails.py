"""The shape of each pixel's own noise, when that is not Gaussian.

A fit treats it by iteratively reweighted least squares: at each step, a pixel has the Gaussian
noise that pulls as hard on its residual.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mfinv._support import Floats
from mfinv.errors import InputError

# In units of σ. A weight is found from two densities that are this step either side of the
# residual. That would divide zero by zero at the peak, so it is found no nearer than this.
_STEP, _NEAREST = 1e-4, 1e-3
_TRACE = 1e-4  # of a pixel's variance: it keeps the rest of the noise invertible in a draw
_CHECKED = np.geomspace(0.01, 30, 50)


@dataclass(frozen=True)
class Tails:
    """Any symmetric ``distribution`` of a residual in units of σ. ``squares`` are its squares."""

    distribution: Any

    @classmethod
    def checked(cls, distribution: Any) -> Self:
        """Refuse a user's distribution if reweighting cannot fit with it."""
        if not all(callable(getattr(distribution, name, None)) for name in ("logpdf", "rvs")):
            raise InputError(
                "pixel_distribution must return an object with logpdf and rvs, such as "
                f"scipy.stats.logistic(), not {distribution!r:.60}"
            )
        tails = cls(distribution)
        with np.errstate(all="ignore"):
            weights = tails.weight(_CHECKED**2)
            is_symmetric = np.allclose(*map(distribution.logpdf, (_CHECKED, -_CHECKED)))
            is_heavy = (weights > 0).all() and (weights[1:] < 1.001 * weights[:-1]).all()
        if not (is_symmetric and is_heavy):
            raise InputError(
                "the pixel_distribution must be symmetric about zero, with one peak and with tails "
                "no lighter than a Gaussian's"
            )
        return tails

    @property
    def log_peak(self) -> float:
        """The logarithm of the density at zero."""
        return float(self.distribution.logpdf(0.0))

    def misfit(self, squares: Floats) -> Floats:
        """What takes the place of each pixel's χ²."""
        return np.asarray(2 * (self.log_peak - self.distribution.logpdf(np.sqrt(squares))))

    def weight(self, squares: Floats) -> Floats:
        """The derivative of :meth:`misfit`, which is 1 for Gaussian noise."""
        x = np.maximum(np.sqrt(squares), _NEAREST)
        step = _STEP * np.maximum(x, 1)
        fall = self.distribution.logpdf(x - step) - self.distribution.logpdf(x + step)
        return np.asarray(fall / (2 * step * x))

    def reweighted(self, variance: Floats, residual: Floats) -> Floats:
        """The variance of the Gaussian noise that pulls as hard on this residual."""
        return np.asarray(variance / self.weight(np.square(residual) / variance))

    def trust(self, squares: Floats) -> Floats:
        """``1 + d ln weight / d ln square``: 1 for Gaussian noise, and less for an outlier."""
        factor = 1.01
        change = np.log(self.weight(squares * factor) / self.weight(squares / factor))
        return np.asarray(1 + change / (2 * math.log(factor)))

    @property
    def mean_weight(self) -> float:
        """Fisher's information in a pixel, over the weight of one that misses by nothing."""
        log_x = np.linspace(math.log(1e-5), math.log(1e5), 2000)
        x = np.exp(log_x)
        with np.errstate(invalid="ignore"):  # far out, the density may be zero
            integrand = np.exp(self.distribution.logpdf(x)) * np.square(x * self.weight(x**2)) * x
        information = 2 * np.trapezoid(np.nan_to_num(integrand), log_x)
        return float(information / self.weight(np.zeros(1))[0])

    def draw(
        self, variance: Floats, rng: np.random.Generator, gaussian: Callable[[Floats], Floats]
    ) -> Floats:
        """All the noise, where ``gaussian`` draws it with any variance of the pixels' own."""
        own = self.distribution.rvs(size=len(variance), random_state=rng)
        return np.asarray(np.sqrt(variance) * own + gaussian(_TRACE * variance))


class StudentTails(Tails):
    """The closed forms for Student's t. Its ``distribution`` is the degrees of freedom."""

    @property
    def nu(self) -> float:
        """The degrees of freedom."""
        return float(self.distribution)

    @property
    def log_peak(self) -> float:
        nu = self.nu
        return math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu * math.pi) / 2

    def misfit(self, squares: Floats) -> Floats:
        return np.asarray((self.nu + 1) * np.log1p(squares / self.nu))

    def weight(self, squares: Floats) -> Floats:
        return np.asarray((self.nu + 1) / (self.nu + squares))

    def trust(self, squares: Floats) -> Floats:
        return np.asarray(self.nu / (self.nu + squares))

    @property
    def mean_weight(self) -> float:
        return self.nu / (self.nu + 3)

    def draw(
        self, variance: Floats, rng: np.random.Generator, gaussian: Callable[[Floats], Floats]
    ) -> Floats:
        return gaussian(variance * self.nu / rng.chisquare(self.nu, len(variance)))


ROBUST = StudentTails(4.0)  # what robust=True stands for
