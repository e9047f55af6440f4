"""Dense factors of the bounded blocks that error bars and draws are made from."""

import numpy as np
from scipy.linalg import lapack

from mfinv._support import Floats
from mfinv.errors import InputError

_FIRST_JITTER, _JITTER_GROWTH = 1e-13, 100


def cholesky(matrix: Floats, least_jitter: float = 0.0, most_jitter: float = 2e-7) -> Floats:
    """The lower factor, with the diagonal raised by as small a fraction as rounding demands."""
    jitter = least_jitter
    while jitter < most_jitter:
        trial = matrix + np.diag(jitter * matrix.diagonal()) if jitter else matrix
        try:
            return np.linalg.cholesky(trial)
        except np.linalg.LinAlgError:
            jitter = max(_JITTER_GROWTH * jitter, _FIRST_JITTER)
    raise InputError("the covariance is not positive definite: check that the kernels are")


def inverse_of_factor(factor: Floats) -> Floats:
    """The inverse of a lower triangular matrix."""
    inverse = np.zeros_like(factor)
    _invert(factor, inverse)
    return inverse


def low_rank_root(matrix: Floats, negligible: float) -> Floats:
    """``R`` with ``R Rᵀ = matrix``, but for variances below ``negligible``."""
    factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=max(negligible, 1e-14), lower=True)
    root = np.empty((len(matrix), rank))
    root[pivots - 1] = np.tril(factor[:, :rank])
    return root


def _invert(factor: Floats, inverse: Floats) -> None:
    # By halves, because NumPy's products release the GIL and SciPy's LAPACK calls need not.
    if len(factor) <= 128:
        inverse[:] = lapack.dtrtri(factor, lower=True)[0] if len(factor) else 0
        return
    top, bottom = slice(len(factor) // 2), slice(len(factor) // 2, None)
    _invert(factor[top, top], inverse[top, top])
    _invert(factor[bottom, bottom], inverse[bottom, bottom])
    inverse[bottom, top] = -(inverse[bottom, bottom] @ factor[bottom, top]) @ inverse[top, top]
