"""Operators that approximate ``S⁻¹``. ``solvers/_system.py`` chooses among them."""

from mfinv.solvers._preconditioners._bundle import BundleInverse
from mfinv.solvers._preconditioners._cheap import Jacobi, MarkovInverse, finest_power, markov_length
from mfinv.solvers._preconditioners._geometry import Geometry
from mfinv.solvers._preconditioners._line_factor import LineFactor
from mfinv.solvers._preconditioners._sparse_builder import (
    BLOCK_BYTES_PER_PIXEL,
    BlockInverse,
    SparseBuilder,
)
from mfinv.solvers._preconditioners._sparse_inverse import SparseInverse, SweptInverse
from mfinv.solvers._preconditioners._with_terms import InverseWithTerms, overlaps_on_lines

__all__ = [
    "BLOCK_BYTES_PER_PIXEL",
    "BlockInverse",
    "BundleInverse",
    "Geometry",
    "InverseWithTerms",
    "Jacobi",
    "LineFactor",
    "MarkovInverse",
    "SparseBuilder",
    "SparseInverse",
    "SweptInverse",
    "finest_power",
    "markov_length",
    "overlaps_on_lines",
]
