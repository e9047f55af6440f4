"""How badly a prediction fits the data."""

from dataclasses import dataclass

import numpy as np

from mfinv._types import Floats

DEGREES_OF_FREEDOM = 4.0
OUTLIER_SIGMAS = 4.0


@dataclass(frozen=True, eq=False)
class Misfit:
    """Minus the log likelihood, less its constant: Gaussian, or Student's t if ``robust``."""

    values: Floats
    sigma: Floats
    robust: bool

    def cost(self, prediction: Floats) -> float:
        """Half of χ², or its robust counterpart."""
        squares = np.square((self.values - prediction) / self.sigma)
        if self.robust:
            squares = (DEGREES_OF_FREEDOM + 1) * np.log1p(squares / DEGREES_OF_FREEDOM)
        return float(squares.sum()) / 2

    def variance(self, prediction: Floats) -> Floats:
        """The diagonal C_d of the Gaussian whose cost has the same gradient here."""
        variance = np.square(self.sigma)
        if not self.robust:
            return variance
        squares = np.square(self.values - prediction)
        return (DEGREES_OF_FREEDOM * variance + squares) / (DEGREES_OF_FREEDOM + 1)
