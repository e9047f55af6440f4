"""The posterior's covariance, the paper's (covpost)."""

import functools

import numpy as np
from pylops import LinearOperator

from mfinv._support import Floats
from mfinv.inference._mapping import CrossCovariance
from mfinv.inference._targets import Patch, Targets
from mfinv.inference.uncertainty._linearised import Linearised
from mfinv.operators import SymmetricOperator
from mfinv.parallel import serial_blas

_VALUES_AT_ONCE = 1 << 25


class PosteriorCovariance(SymmetricOperator):
    """``C_M = C_0 − C_0 Gᵀ S⁻¹ G C_0`` between the targets."""

    def __init__(self, linearised: Linearised, targets: Targets, field: str) -> None:
        shape = targets.shape or (1,)
        super().__init__(shape, "C_M")
        self._linearised, self._targets, self._field = linearised, targets, field
        self._cross = CrossCovariance(linearised.problem, targets, field)

    @serial_blas()
    def explained(self, maps: Floats) -> Floats:
        """``C_0 Gᵀ S⁻¹ G C_0`` times each row of ``maps``."""
        jacobian, cross = self._linearised.jacobian, self._cross
        result = []
        for part in np.array_split(maps, 1 + len(maps) * jacobian.shape[0] // _VALUES_AT_ONCE):
            data = np.array([jacobian.matvec(cross.rmatvec(row)) for row in part])
            result += [cross.matvec(jacobian.rmatvec(w)) for w in self._linearised.solve_each(data)]
        return np.array(result)

    def times_each(self, maps: Floats) -> Floats:
        """``C_M`` times each row of ``maps``."""
        result = -self.explained(maps)
        for x, y in zip(maps, result, strict=True):
            for target, source, block in self._prior_blocks:
                y[target.into] += block.matvec(source.placed(x))[target.picked]
        return result

    def forward(self, x: Floats) -> Floats:
        return self.times_each(x.reshape(1, -1))

    @functools.cached_property
    def _prior_blocks(self) -> list[tuple[Patch, Patch, LinearOperator]]:
        problem, field = self._linearised.problem, self._field
        patches = list(self._targets.patches())
        between = problem.prior.cross_covariance
        return [
            (a, b, between(a.lines, field, b.lines, (field,), problem.accuracy))
            for a in patches
            for b in patches
        ]
