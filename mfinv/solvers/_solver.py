"""What mfinv's own errors and evidence need of a system, beyond its one solve."""

import dataclasses

from pylops import LinearOperator

from mfinv._support import Floats
from mfinv.parallel import ALONE, Team
from mfinv.solvers._cg import CGResult
from mfinv.solvers._jacobi import Jacobi
from mfinv.solvers._preconditioning import Preconditioning
from mfinv.solvers._system import Method, System


class Solver:
    """Solves with one system again and again, and knows its ``anatomy`` and its ``method``."""

    def __init__(self, system: System) -> None:
        self.system, self.anatomy, self.method = system, system._anatomy, system._method

    def solve(self, rhs: Floats, tol: float, start: Floats | None = None) -> CGResult:
        """``S⁻¹ rhs``, without a warning if it fails."""
        return self.system._solve(rhs, tol, start)

    def for_many(self) -> "Solver":
        """Many solves repay a dearer preconditioner than Jacobi's, unless the user chose one."""
        method = self.method
        is_diagonal = method.is_ours and method.preconditioning.name_for(self.anatomy) == "jacobi"
        return self._strongest() if is_diagonal else self

    def prepare(self, helpers: Team) -> None:
        """Make the first preconditioner now, with the help of ranks that hold this same system."""
        if self.method.is_ours:
            self.system.preconditioner = self.method.preconditioning.make(self.anatomy, helpers)

    def strongest_inverse(self) -> LinearOperator:
        """The strongest preconditioner that knows its determinant. It links no two ranks."""
        anatomy, name = self.anatomy, self.anatomy.strongest
        if anatomy.layout.team.size == 1:
            return self._strongest().system.preconditioner
        if not len(anatomy.signal):
            return Jacobi(anatomy.signal)
        layout = dataclasses.replace(anatomy.layout, team=ALONE)
        alone = dataclasses.replace(anatomy, layout=layout)
        return Preconditioning(layout, name, self.method.tol).make(alone)

    def _strongest(self) -> "Solver":
        anatomy, method = self.anatomy, self.method
        if method.is_ours and method.preconditioning.is_strongest(anatomy):
            return self
        preconditioning = Preconditioning(anatomy.layout, anatomy.strongest, method.tol)
        method = Method(preconditioning, method.tol, method.max_iterations)
        return Solver(System(anatomy, self.system.rhs, method))
