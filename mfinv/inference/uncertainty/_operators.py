"""The posterior's covariance and its resolving kernel, equations (A6) and (A7), as operators."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from pylops import LinearOperator

from mfinv._support import Floats
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._targets import CrossCovariance, Patch, Targets
from mfinv.inference.uncertainty._laplace import Laplace
from mfinv.lines import Lines
from mfinv.operators import Operator, SymmetricOperator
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
        n_values = 2 * len(maps) * self._laplace.census.n_pixels
        n_batches = min(1 + n_values // thresholds.DRAWN_VALUES_AT_ONCE, len(maps))
        result = []
        for part in np.array_split(maps, n_batches):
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


class Resolution(Operator):
    """``R = C_0 Gᵀ S⁻¹ G``, from the fields on the lattice to one field at the targets."""

    def __init__(self, laplace: Laplace, targets: Targets, field: str) -> None:
        super().__init__(laplace.problem.shape, targets.shape or (1,), "R")
        self._laplace = laplace
        self._cross = CrossCovariance(laplace.problem, targets, field)

    def forward(self, x: Floats) -> Floats:
        return np.asarray(self._cross.matvec(self._through_data(x.ravel())))

    def backward(self, y: Floats) -> Floats:
        return self._through_data(self._cross.rmatvec(y.ravel()))

    @serial_blas()
    def _through_data(self, fields: Floats) -> Floats:
        jacobian = self._laplace.jacobian
        (weights,) = self._laplace.solve_each(jacobian.matvec(fields)[None])
        return np.asarray(jacobian.rmatvec(weights))


@dataclass(frozen=True, eq=False, repr=False)
class ResolvingKernel:
    """The weights with which the map at one point averages the true gas on the sightlines.

    Attributes
    ----------
    point : ndarray, shape (3,)
        Its x, y and z.
    lines : Lines
        The sightlines, and the nodes along them.
    weights : ndarray, shape ``lines.shape``
        The weight of the gas at each node.

    Notes
    -----
    The widths are Backus and Gilbert's spread: rms distances from the point, weighted by the square
    of the kernel, and scaled to equal the σ of a Gaussian. They are NaN where no data reach.
    """

    point: Floats
    lines: Lines
    weights: Floats

    @property
    def response(self) -> float:
        """The sum of the weights: the part of a uniform field that the map recovers here."""
        return float(self.weights.sum())

    @property
    def width_along(self) -> float:
        """Along the line of sight, in h⁻¹ Mpc."""
        z = self.lines.z
        cells = np.gradient(z) if len(z) > 1 else 1.0
        power = np.square(self.weights).sum(axis=0) / cells
        return math.sqrt(2) * _rms(z - self.point[2], power)

    @property
    def width_across(self) -> float:
        """In each direction across it, in h⁻¹ Mpc."""
        return _rms(self.separations, np.square(self.weights).sum(axis=1))

    @property
    def separations(self) -> Floats:
        """The distance of each sightline from the point."""
        centre = Lines(self.point[:2], self.point[2:], self.lines.frame).positions
        return np.asarray(np.linalg.norm(self.lines.positions - centre, axis=1))

    def __repr__(self) -> str:
        where = ", ".join(f"{coordinate:.4g}" for coordinate in self.point)
        return (
            f"ResolvingKernel(at {where}: width {self.width_along:.3g} Mpc/h along and "
            f"{self.width_across:.3g} across; response {self.response:.2f})"
        )


def resolving_kernel(laplace: Laplace, point: Targets, field: str) -> ResolvingKernel:
    """The row of R for one point, on the field that was asked for if that was fitted."""
    fields = laplace.problem.fields
    row = Resolution(laplace, point, field).rmatvec(np.ones(1))
    weights = row.reshape(laplace.problem.shape)[fields.index(field) if field in fields else 0]
    return ResolvingKernel(
        point.points[0].copy(), laplace.lattice, laplace.census.all_lines(weights)
    )


def _rms(distance: Floats, weight: Floats) -> float:
    return math.sqrt(np.square(distance) @ weight / weight.sum()) if weight.any() else math.nan
