"""Preconditioned conjugate gradients for ``S W = r``, and the preconditioners."""

from mfinv.solvers._cg import CGResult, conjugate_gradient
from mfinv.solvers._jacobi import Jacobi
from mfinv.solvers._lanczos import lanczos_quadrature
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
