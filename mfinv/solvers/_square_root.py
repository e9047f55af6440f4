"""The square root of a covariance, from products alone."""

import numpy as np
from pylops import LinearOperator
from scipy.fft import dct

from mfinv._checks import count
from mfinv._types import Floats
from mfinv.operators._base import Operator

_POWER_STEPS = 12
_MARGIN = 1.25  # the polynomial explodes past its interval, and the power method falls short


class SquareRoot(Operator):
    """A symmetric ``R`` with ``R R ≈ C``, which turns white noise into a draw from ``C``.

    Parameters
    ----------
    covariance : LinearOperator
        Symmetric and positive semi-definite.
    degree : int
        The number of products with ``covariance`` that one product with ``R`` costs.
    largest : float, optional
        An upper bound on the eigenvalues, estimated by the power method if not given.

    Notes
    -----
    ``R`` is the Chebyshev interpolant of the square root over the spectrum. ``R R`` differs from
    ``C`` by at most about ``largest / (2 degree)²``.
    """

    def __init__(
        self, covariance: LinearOperator, degree: int = 48, largest: float | None = None
    ) -> None:
        super().__init__(covariance.dims, covariance.dims, "sqrt")
        self._covariance = covariance
        self._largest = largest or _MARGIN * _largest_eigenvalue(covariance) or 1.0
        n = count(degree, "degree") + 1
        nodes = np.cos(np.pi * (np.arange(n) + 0.5) / n)
        self._coefficients = dct(np.sqrt(self._largest * (nodes + 1) / 2)) / n

    def _forward(self, x: Floats) -> Floats:
        previous = x.ravel()
        current = self._shifted(previous)
        y: Floats = self._coefficients[0] / 2 * previous + self._coefficients[1] * current
        for coefficient in self._coefficients[2:]:
            previous, current = current, 2 * self._shifted(current) - previous
            y += coefficient * current
        return y

    def _shifted(self, x: Floats) -> Floats:
        """The covariance with its spectrum moved to [−1, 1]."""
        return np.asarray(self._covariance.matvec(x) * (2 / self._largest) - x)


def _largest_eigenvalue(covariance: LinearOperator) -> float:
    # A smooth start is near the top eigenvector, and the noise covers the case where it is not.
    vector = 1 + np.random.default_rng(0).standard_normal(covariance.shape[0])
    growth = float(np.linalg.norm(vector))
    for _ in range(_POWER_STEPS):
        vector = covariance.matvec(vector / growth)
        if not (growth := float(np.linalg.norm(vector))):
            break
    return growth
