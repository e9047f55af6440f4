"""Covariances of the pixels: C_d and S."""

import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pylops import LinearOperator

from mfinv._support import Floats, finite_floats
from mfinv.errors import InputError
from mfinv.operators._base import SymmetricOperator
from mfinv.operators._correlated import CorrelatedPart
from mfinv.operators._line_terms import LineTerms
from mfinv.parallel import in_parallel


class NoiseCovariance(SymmetricOperator):
    """``C_d = diag(σ²) + U Uᵀ + N``: independent noise in each pixel, and what pixels share.

    Parameters
    ----------
    sigma : array_like, shape (n_pixels,)

    Attributes
    ----------
    variance : ndarray
        σ².
    terms : LineTerms or None
        U, the errors of the continuum, if the noise of a :class:`mfinv.Problem` has any.
    correlated : LinearOperator or None
        N, the sum of its other parts.
    """

    def __init__(self, sigma: ArrayLike) -> None:
        deviations = finite_floats(sigma, "sigma")
        if deviations.ndim != 1 or (deviations < 0).any():
            raise InputError("sigma must be a 1D array with nothing negative in it")
        super().__init__(deviations.shape, "C_d")
        self.variance: Floats = np.square(deviations)
        self.terms: LineTerms | None = None
        self.correlated: CorrelatedPart | None = None

    @classmethod
    def from_parts(
        cls, variance: Floats, terms: LineTerms | None, correlated: CorrelatedPart | None
    ) -> Self:
        """From parts that need no checking."""
        noise = cls.__new__(cls)
        SymmetricOperator.__init__(noise, len(variance), "C_d")
        noise.variance, noise.terms, noise.correlated = variance, terms, correlated
        return noise

    def forward(self, x: Floats) -> Floats:
        return self._add_to(np.zeros_like(x), x)

    def _add_to(self, y: Floats, x: Floats) -> Floats:
        def add_white(start: int, stop: int) -> None:
            y[start:stop] += self.variance[start:stop] * x[start:stop]

        in_parallel(add_white, len(x), 1)
        if self.terms is not None:
            y += self.terms._covariance_times(x)
        if self.correlated is not None:
            y += self.correlated.forward(x)
        return y

    def replace(self, **parts: Any) -> Self:
        """A copy with another ``variance``, ``terms`` or ``correlated``."""
        result = copy.copy(self)
        result.__dict__.update(parts)
        return result

    @property
    def is_white(self) -> bool:
        return self.terms is None and self.correlated is None

    @property
    def rough_diagonal(self) -> Floats:
        """The diagonal without the terms, as well as it can be found cheaply."""
        shared = self.correlated
        return self.variance if shared is None else self.variance + shared.rough_diagonal

    @classmethod
    def _of(cls, *parts: Any) -> Self:
        return cls.from_parts(*parts)

    _with = replace
    _is_white = is_white
    _rough_diagonal = rough_diagonal


class DataCovariance(SymmetricOperator):
    """``S = C_d + G C_0 Gᵀ``, equation (A4) of the paper.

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
        return self.noise._add_to(y, x)
