"""What all of mfinv's operators share."""

import abc
import copy
import math
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import numpy as np
from pylops import LinearOperator, MatrixMult, aslinearoperator

from mfinv._support import Floats, plain
from mfinv.errors import InputError
from mfinv.parallel import elementwise

Shape: TypeAlias = int | tuple[int, ...]


class Operator(LinearOperator):
    """The base of a real PyLops operator ``A`` that is written against shaped arrays.

    Define :meth:`forward` and :meth:`backward`, and test the pair with :func:`check_adjoint`.
    Each is given a contiguous float64 array, which it must leave alone, and returns a new one.
    Flat, complex and single-precision arguments are converted for you.

    Parameters
    ----------
    dims, dimsd : int or tuple of int
        The shapes of ``x`` and of ``A x``.
    name : str
    """

    def __init__(self, dims: Shape, dimsd: Shape, name: str = "A") -> None:
        dims, dimsd = _as_tuple(dims), _as_tuple(dimsd)
        super().__init__(
            dtype=np.dtype(np.float64),  # before 2.9, PyLops's eigs and cond need a real dtype
            shape=(math.prod(dimsd), math.prod(dims)),
            dims=dims,
            dimsd=dimsd,
            name=name,
        )

    @abc.abstractmethod
    def forward(self, x: Floats) -> Floats:
        """``A x``, for ``x`` of shape ``dims``."""

    @abc.abstractmethod
    def backward(self, y: Floats) -> Floats:
        """The adjoint ``Aᵀ y``, for ``y`` of shape ``dimsd``."""

    def _matvec(self, x: Any) -> Any:
        return _apply(self.forward, x, self.dims)

    def _rmatvec(self, y: Any) -> Any:
        return _apply(self.backward, y, self.dimsd)


class SymmetricOperator(Operator):
    """An :class:`Operator` that is its own adjoint, as a covariance or a preconditioner is.

    Define :meth:`forward` alone, and test it with :func:`check_covariance`.
    """

    def __init__(self, dims: Shape, name: str = "A") -> None:
        super().__init__(dims, dims, name)

    def backward(self, y: Floats) -> Floats:
        """The same as :meth:`forward`."""
        return self.forward(y)


class Jacobian(Operator):
    """An operator from fields to pixels, whose rows each carry a factor ``slope``."""

    _sees_one_point = False  # whether each pixel is the field at its own position, times its slope

    def __init__(self, dims: tuple[int, ...], dimsd: tuple[int]) -> None:
        super().__init__(dims, dimsd, "G")
        self.slope: Floats = np.ones(dimsd)

    def with_entries(self) -> Self:
        """Itself, since its entries are known."""
        return self

    @abc.abstractmethod
    def _entries(self) -> Any:
        """A new CSR array, whose columns are the fields and nodes of each pixel's own line."""

    def entries(self) -> Any:
        return self._entries()

    @property
    def sees_one_point(self) -> bool:
        return self._sees_one_point

    def scaled(self, slope: Floats) -> Self:
        """The same operator with each pixel's row multiplied by ``slope``; weights are shared."""
        if np.shape(slope) != self.slope.shape:
            raise InputError(f"slope has shape {np.shape(slope)}, not {self.slope.shape}")
        result = copy.copy(self)
        if np.not_equal(slope, 1).any():  # a linear model's slopes are not worth a copy
            result.slope = elementwise(np.multiply, self.slope, slope)
        return result


def as_operator(value: Any) -> LinearOperator:
    """A PyLops operator from one of SciPy's, or from a dense or sparse matrix."""
    if isinstance(value, LinearOperator):
        return value
    return aslinearoperator(value) if hasattr(value, "matvec") else MatrixMult(value)


def _as_tuple(shape: Shape) -> tuple[int, ...]:
    return tuple(np.atleast_1d(shape).tolist())


def _apply(product: Callable[[Floats], Floats], x: Any, dims: tuple[int, ...]) -> Any:
    if np.iscomplexobj(x):
        return _apply(product, x.real, dims) + 1j * _apply(product, x.imag, dims)
    return product(plain(x).reshape(dims)).ravel()
