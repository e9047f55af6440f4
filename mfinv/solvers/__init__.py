"""Preconditioned conjugate gradients for ``S W = r``, and the preconditioners."""

from mfinv.solvers._cg import CGResult, conjugate_gradient, dot as dot
from mfinv.solvers._cholesky import (
    cholesky as cholesky,
    inverse_of_factor as inverse_of_factor,
    low_rank_root as low_rank_root,
)
from mfinv.solvers._foreign import LinearSolver as LinearSolver
from mfinv.solvers._jacobi import Jacobi
from mfinv.solvers._kernel_root import KernelRoot as KernelRoot
from mfinv.solvers._lanczos import lanczos_quadrature, whiten as whiten
from mfinv.solvers._layout import Layout as Layout
from mfinv.solvers._line_factor import LineFactor
from mfinv.solvers._markov_inverse import (
    MarkovInverse as MarkovInverse,
    markov_length as markov_length,
)
from mfinv.solvers._neighbours import nearest_earlier
from mfinv.solvers._preconditioning import (
    PRECONDITIONERS as PRECONDITIONERS,
    Anatomy as Anatomy,
    Preconditioning as Preconditioning,
)
from mfinv.solvers._solver import Solver as Solver
from mfinv.solvers._sparse_inverse import SparseInverse
from mfinv.solvers._system import Method as Method, Preconditioner as Preconditioner, System
from mfinv.solvers._with_terms import InverseWithTerms, overlaps_on_lines as overlaps_on_lines

__all__ = [
    "CGResult",
    "InverseWithTerms",
    "Jacobi",
    "LineFactor",
    "SparseInverse",
    "System",
    "conjugate_gradient",
    "lanczos_quadrature",
    "nearest_earlier",
]
