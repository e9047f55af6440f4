"""A covariance in real space, from an isotropic spectrum times a polynomial in μ."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from mfinv._support import Floats
from mfinv.priors import _bessel


@dataclass(frozen=True, eq=False)
class Multipoles:
    """``C = Σ terms[n](s) μ^(2n + is_odd)`` at a distance ``s``, whose cosine with z is ``μ``.

    The terms are tables on the logarithmic grid of distances.
    """

    terms: Floats
    is_odd: bool

    @classmethod
    def of(cls, weights: Floats, angular: Floats, quarter_turns: int) -> "Multipoles":
        """The covariance of waves with these variances at the grid's wavenumbers.

        Each is multiplied by ``i^quarter_turns Σ angular[n] μⁿ``, whose powers must be all odd or
        all even, as ``quarter_turns`` is.
        """
        factors, parity = legendre.poly2leg(angular), quarter_turns % 2
        terms = np.zeros((len(factors), len(weights)))
        for order in range(parity, len(factors), 2):
            sign = (1j ** (order + quarter_turns)).real
            powers = legendre.leg2poly([0] * order + [sign * factors[order]])
            terms[: len(powers)] += np.outer(powers, _bessel.transform(weights, order, 3))
        return cls(terms[parity::2].copy(), bool(parity))

    def __sub__(self, other: "Multipoles") -> "Multipoles":
        return Multipoles(self.terms - other.terms, self.is_odd)

    def __mul__(self, window: Floats) -> "Multipoles":
        return Multipoles(self.terms * window, self.is_odd)

    def reach(self, floor: float) -> float:
        """The distance past which it stays below this share of its largest value."""
        sizes = np.abs(self.terms).sum(axis=0)
        return float(_bessel.GRID[np.flatnonzero(sizes > floor * sizes.max()).max(initial=0)])

    def __call__(self, across: Floats, along: Floats) -> Floats:
        distance = np.sqrt(np.square(across) + np.square(along))
        places = _bessel.place_of(distance)
        total = _bessel.look_up(self.terms[-1], places)
        if len(self.terms) == 1 and not self.is_odd:
            return total
        mu = along / np.where(distance > 0, distance, 1)
        for term in self.terms[-2::-1]:
            total = total * np.square(mu) + _bessel.look_up(term, places)
        return total * mu if self.is_odd else total
