"""Preconditioned conjugate gradients for ``S W = r``, and the preconditioners."""

from mfinv.solvers._block_inverse import (
    BYTES_PER_PIXEL as BYTES_PER_PIXEL,
    BlockInverse as BlockInverse,
)
from mfinv.solvers._cg import CGResult, conjugate_gradient, dot as dot
from mfinv.solvers._cholesky import (
    cholesky as cholesky,
    inverse_of_factor as inverse_of_factor,
    low_rank_root as low_rank_root,
)
from mfinv.solvers._jacobi import Jacobi
from mfinv.solvers._kernel_root import KernelRoot as KernelRoot
from mfinv.solvers._lanczos import lanczos_quadrature, whiten as whiten
from mfinv.solvers._line_factor import LineFactor
from mfinv.solvers._neighbours import nearest_earlier
from mfinv.solvers._sparse_inverse import SparseInverse

__all__ = [
    "CGResult",
    "Jacobi",
    "LineFactor",
    "SparseInverse",
    "conjugate_gradient",
    "lanczos_quadrature",
    "nearest_earlier",
]
