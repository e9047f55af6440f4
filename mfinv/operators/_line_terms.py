"""A few unknown terms on each line, such as a mean and a slope."""

import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from mfinv._support import Floats, Ints, compiled, plain, recycled_array
from mfinv.errors import InputError
from mfinv.operators._base import Operator
from mfinv.operators._jacobians import checked_offsets
from mfinv.parallel import Team, in_parallel

_DEPENDENT = 1e-10  # the share of a shape that must be new, or the earlier ones already span it


class LineTerms(Operator):
    """``U``: from a few coefficients on each line to that line's pixels.

    Parameters
    ----------
    offsets : ndarray, shape (n_lines + 1,)
        Line ``l`` owns pixels ``offsets[l]:offsets[l + 1]``.
    shapes : ndarray, shape (n_terms, n_pixels)
        What each term adds to each pixel, for a coefficient of one.

    Notes
    -----
    ``y[p] = Σ_k shapes[k, p] x[line(p), k]``. If the coefficients are independent and of unit
    variance, the pixels have the covariance ``U Uᵀ``.

    Examples
    --------
    A mean on each of two lines, of two pixels and of one:

    >>> U = mfinv.operators.LineTerms([0, 2, 3], np.ones((1, 3)))
    >>> (U @ np.array([5.0, 7.0])).tolist()
    [5.0, 5.0, 7.0]
    """

    def __init__(self, offsets: Ints, shapes: Floats) -> None:
        self.shapes = plain(shapes)
        if self.shapes.ndim != 2:
            raise InputError(f"shapes must have shape (n_terms, n_pixels), not {self.shapes.shape}")
        n_terms, n_pixels = self.shapes.shape
        self.offsets = checked_offsets(offsets, n_pixels)
        self.balance: Balance | None = None
        super().__init__((len(offsets) - 1, n_terms), (n_pixels,), "U")
        self._cost = self.shapes.size / max(len(offsets) - 1, 1) / 2

    @classmethod
    def polynomials(cls, offsets: Ints, z: Floats, rms: Floats) -> Self:
        """Polynomials in ``z`` that are orthogonal over each line's pixels.

        That of degree ``k`` on line ``l`` has the root mean square ``rms[l, k]``. A line with
        too few pixels for some degree has no such term.

        Parameters
        ----------
        offsets : ndarray, shape (n_lines + 1,)
            Line ``l`` owns pixels ``offsets[l]:offsets[l + 1]``.
        z : ndarray, shape (n_pixels,)
            Where the pixels lie along their lines.
        rms : ndarray, shape (n_lines, n_terms)
            The size of each term.
        """
        shapes = np.empty((rms.shape[1], len(z)))

        def fill(a: int, b: int) -> None:
            own, bounds = slice(offsets[a], offsets[b]), offsets[a : b + 1] - offsets[a]
            shapes[:, own] = _polynomials(bounds, z[own], rms[a:b])

        in_parallel(fill, len(rms), len(z) / max(len(rms), 1))
        return cls(offsets, shapes)

    def scaled(self, factors: Floats) -> Self:
        """The same operator with each pixel's row multiplied by its factor.

        Parameters
        ----------
        factors : ndarray, shape (n_pixels,)
            One for each pixel.
        """
        result = copy.copy(self)
        result.shapes = self.shapes * factors
        return result

    def _covariance_times(self, y: Floats) -> Floats:
        """``U Uᵀ y``, for coefficients that obey any ``balance``."""
        x = self.backward(y)
        return self.forward(
            x if self.balance is None else self.balance.imposed(x, self.balance.weights)
        )

    def forward(self, x: Floats) -> Floats:
        y = recycled_array(self.dimsd)
        in_parallel(lambda a, b: _add_up(self.offsets, self.shapes, x, y, a, b), len(x), self._cost)
        return y

    def backward(self, y: Floats) -> Floats:
        x = np.empty(self.dims)
        in_parallel(
            lambda a, b: _project(self.offsets, self.shapes, x, y, a, b), len(x), self._cost
        )
        return x


@dataclass(frozen=True, eq=False)
class Balance:
    """The rule that the coefficients of all ranks, times their ``weights``, add up to zero."""

    weights: Floats
    team: Team

    def imposed(self, coefficients: Floats, direction: Floats) -> Floats:
        """The coefficients, moved along ``direction`` until the rule holds."""
        return coefficients - direction * (self.total(coefficients) / (self.total(direction) or 1))

    def total(self, coefficients: Floats) -> float:
        """The sum that should be zero."""
        return self.team.sum(np.vdot(self.weights, coefficients))


def _polynomials(offsets: Ints, z: Floats, rms: Floats) -> Floats:
    lengths = np.diff(offsets)

    def mean(values: Floats) -> Floats:
        return np.repeat(np.add.reduceat(values, offsets[:-1]) / lengths, lengths)

    shapes = np.ones((rms.shape[1], len(z)))
    centred = z - mean(z) if len(shapes) > 1 else z
    for degree in range(1, len(shapes)):
        shape = centred * shapes[degree - 1]
        before = mean(shape**2)
        for earlier in shapes[:degree]:
            shape -= earlier * mean(earlier * shape)
        after = mean(shape**2)
        is_new = (after > _DEPENDENT * before) & (after > _DEPENDENT**2)
        shapes[degree] = shape / np.sqrt(np.where(is_new, after, np.inf))
    return shapes * np.repeat(rms.T, lengths, axis=1)


def terms_as_matrix(shapes: Floats, line: Ints, n_lines: int) -> Any:
    """``U`` as a sparse array, for pixels that lie on these lines."""
    n_terms, n_pixels = shapes.shape
    columns = (line[:, None] * n_terms + np.arange(n_terms)).ravel()
    bounds = np.arange(n_pixels + 1) * n_terms
    return sparse.csr_array((shapes.T.ravel(), columns, bounds), (n_pixels, n_lines * n_terms))


@compiled
def _add_up(offsets: Ints, shapes: Floats, x: Floats, y: Floats, a: int, b: int) -> None:
    for line in range(a, b):
        pixels = y[offsets[line] : offsets[line + 1]]
        pixels[:] = 0.0
        for term in range(len(shapes)):
            shape, value = shapes[term, offsets[line] :], x[line, term]
            for pixel in range(len(pixels)):
                pixels[pixel] += shape[pixel] * value


@compiled
def _project(offsets: Ints, shapes: Floats, x: Floats, y: Floats, a: int, b: int) -> None:
    for line in range(a, b):
        pixels = y[offsets[line] : offsets[line + 1]]
        for term in range(len(shapes)):
            shape, total = shapes[term, offsets[line] :], 0.0
            for pixel in range(len(pixels)):
                total += shape[pixel] * pixels[pixel]
            x[line, term] = total
