"""The prior covariance C_0."""

import numpy as np
from numpy.typing import ArrayLike
from pylops import LinearOperator

from mfinv._support import Floats, finite_floats, recycled_array
from mfinv.errors import InputError
from mfinv.operators._base import Operator


class SeparableCovariance(Operator):
    """``C_0 = σ (K_across ⊗ K_along) σ``, equation (27).

    Parameters
    ----------
    across, along : LinearOperator
        The two factors, each acting on arrays ``(n_lines, n_nodes)``. Their shapes decide which
        acts first. ``across=None`` leaves the lines independent.
    sigma : array_like
        The standard deviation, which broadcasts to the input.
    target_sigma : array_like, optional
        The same for the output, if that lies elsewhere.
    """

    def __init__(
        self,
        across: LinearOperator | None,
        along: LinearOperator,
        sigma: ArrayLike = 1.0,
        target_sigma: ArrayLike | None = None,
    ) -> None:
        if across is None:
            self._factors = [along]
        elif across.dimsd == along.dims:
            self._factors = [across, along]
        elif along.dimsd == across.dims:
            self._factors = [along, across]
        else:
            raise InputError(
                f"across maps {across.dims} to {across.dimsd} and along maps {along.dims} to "
                f"{along.dimsd}: neither can follow the other"
            )
        super().__init__(self._factors[0].dims, self._factors[-1].dimsd, "C_0")
        before = _fitted(sigma, self.dims)
        after = _fitted(sigma if target_sigma is None else target_sigma, self.dimsd)
        # A constant moves to the input's side, which saves a pass over a large map.
        self._before = before * after if after.ndim == 0 else before
        self._is_unit = self._before.ndim == 0 and self._before == 1
        self._after = None if after.ndim == 0 else after

    def forward(self, x: Floats) -> Floats:
        y = (
            x if self._is_unit else np.multiply(x, self._before, out=recycled_array(x.shape))
        ).ravel()
        for factor in self._factors:
            y = factor.matvec(y)
        return y if self._after is None else y.reshape(self.dimsd) * self._after

    def backward(self, y: Floats) -> Floats:
        x: Floats = (y if self._after is None else y * self._after).ravel()
        for factor in reversed(self._factors):
            x = factor.rmatvec(x)
        return x.reshape(self.dims) * self._before


def _fitted(sigma: ArrayLike, dims: tuple[int, ...]) -> Floats:
    array = finite_floats(sigma, "sigma")
    try:
        np.broadcast_to(array, dims)
    except ValueError:
        raise InputError(f"sigma has shape {array.shape}, which does not fit {dims}") from None
    return array
