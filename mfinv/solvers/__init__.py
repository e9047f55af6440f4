"""Preconditioned conjugate gradients for ``S W = r``, and the preconditioners."""

from mfinv.solvers._cg import (
    CGResult,
    LinearSolver as LinearSolver,
    conjugate_gradient,
    dot as dot,
    lanczos_quadrature,
    whiten as whiten,
)
from mfinv.solvers._neighbours import nearest_earlier
from mfinv.solvers._preconditioners import (
    BlockInverse as BlockInverse,
    BundleInverse as BundleInverse,
    Geometry as Geometry,
    InverseWithTerms,
    Jacobi,
    LineFactor,
    MarkovInverse as MarkovInverse,
    SparseInverse,
    SweptInverse as SweptInverse,
    markov_length as markov_length,
    overlaps_on_lines as overlaps_on_lines,
)
from mfinv.solvers._roots import (
    KernelRoot as KernelRoot,
    cholesky as cholesky,
    inverse_of_factor as inverse_of_factor,
    low_rank_root as low_rank_root,
)
from mfinv.solvers._system import (
    PRECONDITIONERS as PRECONDITIONERS,
    Choice as Choice,
    IterativeSolver as IterativeSolver,
    Preconditioner as Preconditioner,
    System,
    best_preconditioner as best_preconditioner,
    for_many_solves as for_many_solves,
    prepare as prepare,
    strongest_inverse as strongest_inverse,
)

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
