"""Covariances of the pixels: C_d, its parts, and S."""

import copy
import functools
from collections.abc import Sequence
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from pylops import LinearOperator
from scipy import sparse

from mfinv._support import Floats, Ints, finite_floats, offsets_of, row_of_each
from mfinv.errors import InputError
from mfinv.kernels import Kernel
from mfinv.operators._base import SymmetricOperator
from mfinv.operators._explicit import mixes_groups
from mfinv.operators._line_terms import LineTerms
from mfinv.parallel import in_parallel

_SYMMETRY = 1e-6  # relative: loose enough for an operator in single precision


@runtime_checkable
class HasDiagonal(Protocol):
    """A covariance that knows its diagonal, which then improves the preconditioner."""

    def diagonal(self) -> Floats:
        """The variance of each pixel."""


@runtime_checkable
class HasBlocks(Protocol):
    """A covariance that can list its entries, which makes the errors of a large survey faster."""

    def block(self, pixels: Ints) -> Any:
        """The covariance among some pixels, given in rising order, as a SciPy sparse array.

        Parameters
        ----------
        pixels : ndarray of int
            Their indices among the survey's usable pixels.
        """


@runtime_checkable
class HasKernel(Protocol):
    """A covariance that follows one kernel along every line, which preconditioners can imitate."""

    @property
    def kernel(self) -> Kernel:
        """The correlation between two pixels of one line."""


class CorrelatedPart(SymmetricOperator):
    """A sum of covariances of the pixels. What one cannot say of itself is found by products."""

    def __init__(self, parts: Sequence[LinearOperator], offsets: Ints) -> None:
        super().__init__(int(offsets[-1]), "N")
        self.parts, self._offsets = tuple(parts), offsets
        for part in parts:
            _check(part, int(offsets[-1]))

    def forward(self, x: Floats) -> Floats:
        return sum((part.matvec(x) for part in self.parts), np.zeros_like(x))

    @functools.cached_property
    def mixes_lines(self) -> bool:
        """Whether it correlates pixels of different lines."""
        line = row_of_each(self._offsets)
        return any(not isinstance(p, HasKernel) and mixes_groups(p, line, line) for p in self.parts)

    @functools.cached_property
    def rough_diagonal(self) -> Floats:
        """The variance of each pixel where that is cheap to find, and otherwise its mean."""
        total = np.zeros(self.dims)
        for part in self.parts:
            diagonal = _quick_diagonal(part)
            if diagonal is None:
                signs = np.random.default_rng(0).choice([-1.0, 1.0], self.dims)
                diagonal = np.mean(signs * part.matvec(signs))
            total += diagonal
        return total

    def exact_diagonal(self) -> Floats:
        """The variance of each pixel."""
        diagonals = [_quick_diagonal(part) for part in self.parts]
        if all(diagonal is not None for diagonal in diagonals):
            return self.rough_diagonal
        each = sparse.eye_array(self.shape[0], format="csr")
        return np.asarray(self.between(each, row_of_each(self._offsets)).diagonal())

    def between(self, sums: Any, line: Ints, are_short: bool = True) -> Any:
        """``sums @ self @ sums.T`` for sparse rows that each lie on one of the sorted ``line``.

        Rows that ``are_short`` span so few pixels that their entries are worth listing.
        """
        if are_short and all(isinstance(part, HasBlocks) for part in self.parts):
            pixels = np.unique(sums.indices)
            used = sums[:, pixels]
            return sparse.csr_array(used @ sum(part.block(pixels) for part in self.parts) @ used.T)
        # Lines that do not mix share their products: each takes the next row of every line.
        counts = np.array([len(line)]) if self.mixes_lines else np.unique_counts(line).counts
        start = np.repeat(offsets_of(counts)[:-1], counts)
        size = np.repeat(counts, counts)
        place = np.arange(len(line)) - start
        bounds = offsets_of(size)
        values = np.empty(bounds[-1])
        for turn in range(counts.max(initial=0)):
            found = sums @ self.matvec(sums.T @ (place == turn).astype(float))
            values[bounds[:-1][size > turn] + turn] = found[size > turn]
        columns = np.arange(bounds[-1]) + np.repeat(start - bounds[:-1], size)
        return sparse.csr_array((values, columns, bounds), (len(line), len(line)))


def _quick_diagonal(part: LinearOperator) -> Floats | None:
    if isinstance(part, HasDiagonal):
        return part.diagonal()
    pixels = np.arange(part.shape[0])
    return None if mixes_groups(part, pixels, pixels) else part.matvec(np.ones(len(pixels)))


def _check(part: LinearOperator, n_pixels: int) -> None:
    if getattr(part, "shape", None) != (n_pixels, n_pixels):
        raise InputError(
            f"the noise must be an operator of shape ({n_pixels}, {n_pixels}), with a row for each "
            f"usable pixel, not {part!r:.60}"
        )
    x, y = np.random.default_rng(0).standard_normal((2, n_pixels))
    of_x, of_y = part.matvec(x), part.matvec(y)
    if np.iscomplexobj(of_x) or not np.isfinite(of_x).all():
        raise InputError("the noise operator returns numbers that are not real and finite")
    slack = _SYMMETRY * np.linalg.norm(of_x) * np.linalg.norm(y)
    if abs(y @ of_x - x @ of_y) > slack or min(x @ of_x, y @ of_y) < -slack:
        raise InputError(
            "the noise operator is not a covariance: it must be symmetric and positive"
        )


class NoiseCovariance(SymmetricOperator):
    """``C_d = diag(σ²) + U Uᵀ + N``: independent noise in each pixel, and what pixels share.

    Parameters
    ----------
    sigma : array_like, shape (n_pixels,)
        The standard deviation of the independent noise.

    Attributes
    ----------
    variance : ndarray
        σ².
    terms : LineTerms or None
        U, the errors of the continuum, if the noise of a :class:`mfinv.Problem` has any.
    correlated : LinearOperator or None
        N, the sum of its other parts.

    Notes
    -----
    ``y = σ² x + U (Uᵀ x) + N x``. Made from ``sigma`` alone, it is diagonal.

    Examples
    --------
    >>> mfinv.operators.NoiseCovariance([0.5, 2.0]).todense().tolist()
    [[0.25, 0.0], [0.0, 4.0]]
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
        """The covariance with these attributes, which are not checked.

        Parameters
        ----------
        variance : ndarray, shape (n_pixels,)
            σ².
        terms : LineTerms or None
            U.
        correlated : LinearOperator or None
            N, as another noise covariance holds it.
        """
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
        """A copy with some parts replaced.

        Parameters
        ----------
        **parts
            Any of ``variance``, ``terms`` and ``correlated``.
        """
        result = copy.copy(self)
        result.__dict__.update(parts)
        return result

    @property
    def is_white(self) -> bool:
        """Whether it has neither terms nor a correlated part."""
        return self.terms is None and self.correlated is None

    @property
    def rough_diagonal(self) -> Floats:
        """The diagonal without the terms, as well as it can be found cheaply."""
        shared = self.correlated
        return self.variance if shared is None else self.variance + shared.rough_diagonal


class DataCovariance(SymmetricOperator):
    """``S = C_d + G C_0 Gᵀ``, equation (A4) of the paper.

    Parameters
    ----------
    noise, jacobian, prior : LinearOperator
        C_d, G and C_0: mfinv's, PyLops's or your own.

    Notes
    -----
    ``y = C_d x + G (C_0 (Gᵀ x))``: one product with each part, and S itself is never formed.

    Examples
    --------
    One unknown of variance 4, seen by two pixels:

    >>> from pylops import MatrixMult
    >>> noise = mfinv.operators.NoiseCovariance([1.0, 1.0])
    >>> G, C = MatrixMult(np.ones((2, 1))), MatrixMult(np.array([[4.0]]))
    >>> mfinv.operators.DataCovariance(noise, G, C).todense().tolist()
    [[5.0, 4.0], [4.0, 5.0]]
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
