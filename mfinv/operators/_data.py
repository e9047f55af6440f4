"""Covariances of the pixels: C_d and S."""

import numpy as np
from numpy.typing import ArrayLike
from pylops import LinearOperator

from mfinv._support import Floats, finite_floats
from mfinv.errors import InputError
from mfinv.operators._base import SymmetricOperator
from mfinv.parallel import in_parallel


class NoiseCovariance(SymmetricOperator):
    """``C_d = diag(σ²)``: independent noise in each pixel.

    Parameters
    ----------
    sigma : array_like, shape (n_pixels,)
    """

    def __init__(self, sigma: ArrayLike) -> None:
        deviations = finite_floats(sigma, "sigma")
        if deviations.ndim != 1 or (deviations < 0).any():
            raise InputError("sigma must be a 1D array with nothing negative in it")
        super().__init__(deviations.shape, "C_d")
        self.variance: Floats = np.square(deviations)

    def forward(self, x: Floats) -> Floats:
        return self.variance * x


class DataCovariance(SymmetricOperator):
    """``S = C_d + G C_0 Gᵀ``, the paper's (defS).

    Parameters
    ----------
    noise, jacobian, prior : LinearOperator
        C_d, G and C_0: mfinv's, PyLops's or your own.
    """

    def __init__(
        self, noise: LinearOperator, jacobian: LinearOperator, prior: LinearOperator
    ) -> None:
        n_pixels, n_unknowns = jacobian.shape
        if noise.shape != (n_pixels, n_pixels) or prior.shape != (n_unknowns, n_unknowns):
            raise InputError(
                f"shapes do not fit: C_d is {noise.shape}, G is {jacobian.shape} "
                f"and C_0 is {prior.shape}"
            )
        super().__init__((n_pixels,), "S")
        self.noise, self.jacobian, self.prior = noise, jacobian, prior

    def forward(self, x: Floats) -> Floats:
        y: Floats = self.jacobian.matvec(self.prior.matvec(self.jacobian.rmatvec(x)))
        if not isinstance(self.noise, NoiseCovariance) or np.may_share_memory(x, y):
            return np.asarray(y + self.noise.matvec(x))
        variance = self.noise.variance

        def add_noise(start: int, stop: int) -> None:
            y[start:stop] += variance[start:stop] * x[start:stop]

        in_parallel(add_noise, len(x), 1)
        return y
