"""The part of C_d that is given as operators, and what can be asked of those."""

import functools
from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
from pylops import LinearOperator
from scipy import sparse

from mfinv._support import Floats, Ints, offsets_of, row_of_each
from mfinv.errors import InputError
from mfinv.kernels import Kernel
from mfinv.operators._base import SymmetricOperator
from mfinv.operators._explicit import mixes_groups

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
        """The covariance among some pixels, given in rising order, as a SciPy sparse array."""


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
            if (diagonal := _quick_diagonal(part)) is None:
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
        start, size = np.repeat(offsets_of(counts)[:-1], counts), np.repeat(counts, counts)
        place, bounds = np.arange(len(line)) - start, offsets_of(size)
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
