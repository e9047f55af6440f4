"""Going: the old interface, until its users have moved."""

from types import SimpleNamespace
from typing import Any

import mfinv.solvers._system as new
from mfinv.solvers._cg import CGResult


class Solver:
    """See the functions of ``_system``."""

    def __init__(self, system: new.System) -> None:
        self.system, self.method = system, system.solver

    @property
    def anatomy(self) -> Any:
        """Going."""
        s = self.system
        return SimpleNamespace(signal=s.signal, jacobian=s.explicit_jacobian, strongest=s._best)

    def solve(self, rhs: Any, tol: float, start: Any = None) -> CGResult:
        """Going."""
        return self.method.solve(self.system, rhs, tol, start)

    def for_many(self) -> "Solver":
        """Going."""
        return Solver(new.for_many_solves(self.system))

    def prepare(self, helpers: Any) -> None:
        """Going."""
        new.prepare(self.system, helpers)

    def strongest_inverse(self) -> Any:
        """Going."""
        return new.strongest_inverse(self.system)


Method = new.IterativeSolver
