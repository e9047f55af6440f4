"""The posterior's covariance, equation (A6)."""

import functools

import numpy as np
from pylops import LinearOperator

from mfinv._support import Floats
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._mapping import CrossCovariance
from mfinv.inference._targets import Patch, Targets
from mfinv.inference.uncertainty._laplace import Laplace
from mfinv.operators import SymmetricOperator
from mfinv.parallel import serial_blas


class PosteriorCovariance(SymmetricOperator):
    """``C_M = C_0 − C_0 Gᵀ S⁻¹ G C_0`` between the targets."""

    def __init__(self, laplace: Laplace, targets: Targets, field: str) -> None:
        shape = targets.shape or (1,)
        super().__init__(shape, "C_M")
        self._laplace, self._targets, self._field = laplace, targets, field
        self._cross = CrossCovariance(laplace.problem, targets, field)

    @serial_blas()
    def explained(self, maps: Floats, tol: float = thresholds.ERRORS_TOL) -> Floats:
        """``C_0 Gᵀ S⁻¹ G C_0`` times each row of ``maps``."""
        jacobian, cross = self._laplace.jacobian, self._cross
        result, n_values = [], 2 * len(maps) * self._laplace.census.n_pixels
        for part in np.array_split(
            maps, min(1 + n_values // thresholds.DRAWN_VALUES_AT_ONCE, len(maps))
        ):
            data = np.array([jacobian.matvec(cross.rmatvec(row)) for row in part])
            weights = self._laplace.solve_each(data, tol)
            result += [cross.matvec(jacobian.rmatvec(row)) for row in weights]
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
        problem, field = self._laplace.problem, self._field
        patches = list(self._targets.patches())
        between = problem.prior.cross_covariance
        return [
            (a, b, between(a.lines, field, b.lines, (field,), problem.accuracy))
            for a in patches
            for b in patches
        ]
