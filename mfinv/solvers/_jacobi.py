"""The diagonal preconditioner."""

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import Floats, finite_floats, recycled_array
from mfinv.errors import InputError
from mfinv.operators import SymmetricOperator
from mfinv.parallel import in_parallel


class Jacobi(SymmetricOperator):
    """Divide by the diagonal of S: free to set up, and enough when noise dominates.

    Parameters
    ----------
    diagonal : array_like, shape (n_pixels,)
    """

    def __init__(self, diagonal: ArrayLike) -> None:
        values = finite_floats(diagonal, "diagonal")
        if values.ndim != 1 or (values <= 0).any():
            raise InputError("the diagonal must be a 1D array of positive numbers")
        super().__init__(values.shape, "Jacobi")
        self._inverse = 1 / values

    @property
    def log_determinant(self) -> float:
        """That of the approximation to ``S``."""
        return -float(np.log(self._inverse).sum())

    def forward(self, x: Floats) -> Floats:
        y = recycled_array(x.shape)
        in_parallel(lambda a, b: np.multiply(x[a:b], self._inverse[a:b], out=y[a:b]), len(x), 0.25)
        return y
