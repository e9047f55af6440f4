"""What all of mfinv's operators share."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from pylops import LinearOperator, MatrixMult, aslinearoperator

from mfinv._support import Floats, Ints, plain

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
        What PyLops calls it in descriptions.

    Examples
    --------
    >>> class Shift(mfinv.operators.Operator):
    ...     def forward(self, x):
    ...         return np.roll(x, 1)
    ...
    ...     def backward(self, y):
    ...         return np.roll(y, -1)
    >>> (Shift(3, 3) @ np.array([1.0, 2, 3])).tolist()
    [3.0, 1.0, 2.0]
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
        """``A x``.

        Parameters
        ----------
        x : ndarray
            Of shape ``dims``.
        """

    @abc.abstractmethod
    def backward(self, y: Floats) -> Floats:
        """The adjoint ``Aᵀ y``.

        Parameters
        ----------
        y : ndarray
            Of shape ``dimsd``.
        """

    def _matvec(self, x: Any) -> Any:
        return _apply(self.forward, x, self.dims)

    def _rmatvec(self, y: Any) -> Any:
        return _apply(self.backward, y, self.dimsd)


class SymmetricOperator(Operator):
    """An :class:`Operator` that is its own adjoint, as a covariance or a preconditioner is.

    Define :meth:`forward` alone, and test it with :func:`check_covariance`.

    Parameters
    ----------
    dims : int or tuple of int
        The shape of ``x``, and of ``A x``.
    name : str
        What PyLops calls it in descriptions.

    Examples
    --------
    >>> class Twice(mfinv.operators.SymmetricOperator):
    ...     def forward(self, x):
    ...         return 2 * x
    >>> (Twice(2).H @ np.array([1.0, 2])).tolist()
    [2.0, 4.0]
    """

    def __init__(self, dims: Shape, name: str = "A") -> None:
        super().__init__(dims, dims, name)

    def backward(self, y: Floats) -> Floats:
        return self.forward(y)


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


class LineBlocks(Operator):
    """A block matrix between fields on lines, each of whose blocks links one group of them.

    Parameters
    ----------
    blocks : list of lists of Operator
        ``blocks[i][j]`` takes a field on the lines ``inputs[j]`` to one on ``outputs[i]``.
    outputs, inputs : list of ndarray
        The rising indices of each group's lines. Every line is in one group.
    """

    def __init__(
        self, blocks: Sequence[Sequence[Operator]], outputs: Sequence[Ints], inputs: Sequence[Ints]
    ) -> None:
        dims = sum(map(len, inputs)), blocks[0][0].dims[1]
        dimsd = sum(map(len, outputs)), blocks[0][0].dimsd[1]
        super().__init__(dims, dimsd, "C_0")
        self._blocks = blocks
        self._outputs = [_as_slice(lines) for lines in outputs]
        self._inputs = [_as_slice(lines) for lines in inputs]

    def forward(self, x: Floats) -> Floats:
        y = np.zeros(self.dimsd)
        for lines, row in zip(self._outputs, self._blocks, strict=True):
            for others, block in zip(self._inputs, row, strict=True):
                y[lines] += block.forward(x[others])
        return y

    def backward(self, y: Floats) -> Floats:
        x = np.zeros(self.dims)
        for lines, row in zip(self._outputs, self._blocks, strict=True):
            for others, block in zip(self._inputs, row, strict=True):
                x[others] += block.backward(y[lines])
        return x


def _as_slice(indices: Ints) -> Ints | slice:
    """Rising indices, as a slice if they have no gap, which takes no copy."""
    is_whole = len(indices) and indices[-1] - indices[0] + 1 == len(indices)
    return slice(indices[0], indices[-1] + 1) if is_whole else indices
