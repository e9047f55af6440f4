"""Going: import it from mfinv.solvers."""

from mfinv.solvers._preconditioners import BlockInverse as BlockInverse
