"""What all of mfinv's operators share."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from pylops import LinearOperator

from mfinv._support import Floats, plain
from mfinv.errors import InputError


class Operator(LinearOperator):
    """A real operator written against shaped, contiguous float64 arrays.

    Subclasses define :meth:`_forward`, and :meth:`_backward` unless they are symmetric. Both
    return a new array and leave their argument alone.
    """

    def __init__(self, dims: tuple[int, ...], dimsd: tuple[int, ...], name: str) -> None:
        shape = (math.prod(dimsd), math.prod(dims))
        super().__init__(dtype=np.float64, shape=shape, dims=dims, dimsd=dimsd, name=name)

    def _forward(self, x: Floats) -> Floats:
        raise NotImplementedError

    def _backward(self, y: Floats) -> Floats:
        return self._forward(y)

    def _matvec(self, x: Any) -> Any:
        return _apply(self._forward, x, self.dims)

    def _rmatvec(self, y: Any) -> Any:
        return _apply(self._backward, y, self.dimsd)


class Jacobian(Operator):
    """An operator from fields to pixels, whose rows each carry a factor ``slope``."""

    def __init__(self, dims: tuple[int, ...], dimsd: tuple[int]) -> None:
        super().__init__(dims, dimsd, "G")
        self.slope: Floats = np.ones(dimsd)

    def scaled(self, slope: Floats) -> Self:
        """The same operator with each pixel's row multiplied by ``slope``; weights are shared."""
        if np.shape(slope) != self.slope.shape:
            raise InputError(f"slope has shape {np.shape(slope)}, not {self.slope.shape}")
        result = copy.copy(self)
        result.slope = self.slope * slope
        return result


def _apply(product: Callable[[Floats], Floats], x: Any, dims: tuple[int, ...]) -> Any:
    if np.iscomplexobj(x):
        return _apply(product, x.real, dims) + 1j * _apply(product, x.imag, dims)
    return product(plain(x).reshape(dims)).ravel()
