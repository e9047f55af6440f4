"""Going: import it from mfinv.solvers."""

from mfinv.solvers._preconditioners import SweptInverse as SweptInverse
