"""Carry a field from the sightlines to anywhere, through the prior's covariance."""

import numpy as np
from pylops import LinearOperator
from scipy.spatial import cKDTree

from mfinv._support import Floats, Ints, recycling
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._problem import Problem
from mfinv.inference._targets import Targets
from mfinv.lines import Lines
from mfinv.operators import Operator
from mfinv.parallel import serial_blas


class Mapper:
    """Evaluates ``M_0 + C(target, sightlines) dual``."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @serial_blas()
    @recycling()
    def mean(self, dual: Floats, targets: Targets, field: str) -> Floats:
        """The field at the targets, prior mean included."""
        values = targets.evaluate(lambda lines: self._on_lines(dual, lines, field))
        return values.reshape(targets.shape)

    def near(self, target: Lines, field: str) -> Ints:
        """The sightlines that the prior correlates with a field on any of the target's lines."""
        problem = self._problem
        if len(problem.lattice.xy) <= thresholds.ALWAYS_NEAR:
            return np.arange(len(problem.lattice.xy))
        if not len(target.xy):
            return np.empty(0, dtype=int)
        low, high = target.positions.min(axis=0), target.positions.max(axis=0)
        positions = problem.lattice.positions
        gap = np.abs(positions - positions.clip(low, high)).max(axis=1)
        reach = problem.prior.reach(problem.accuracy, (field, *problem.fields))
        boxed = np.flatnonzero(gap < reach)
        tree = cKDTree(target.positions, balanced_tree=False, compact_nodes=False)
        distance, _ = tree.query(positions[boxed], distance_upper_bound=reach)
        return np.compress(np.isfinite(distance), boxed)

    def link(self, target: Lines, field: str, source: Lines) -> LinearOperator:
        """The covariance of a field on the target with the unknowns on some sightlines."""
        problem = self._problem
        return problem.prior.cross_covariance(
            target, field, source, problem.fields, problem.accuracy
        )

    def _on_lines(self, dual: Floats, target: Lines, field: str) -> Floats:
        near = self.near(target, field)
        seen = dual if len(near) == dual.shape[1] else dual[:, near]
        return self._carry(seen, self._problem.lattice.select(near), target, field)

    def _carry(self, dual: Floats, source: Lines, target: Lines, field: str) -> Floats:
        if len(source.xy) and len(target.xy):
            values = self.link(target, field, source).matvec(dual.ravel()).reshape(target.shape)
        else:
            values = np.zeros(target.shape)
        if (mean := self._problem.prior.mean_on(target, field)).any():
            values += mean
        return np.asarray(values)


class CrossCovariance(Operator):
    """``C(targets, sightlines)``, set up once for many products.

    Under MPI, each rank has the fields on its own sightlines, and at all the targets.
    """

    def __init__(self, problem: Problem, targets: Targets, field: str) -> None:
        super().__init__(problem.shape, (targets.size,), "C")
        mapper, self._team = Mapper(problem), problem.team
        self._links = [
            (patch, near, mapper.link(patch.lines, field, problem.lattice.select(near)))
            for patch in targets.patches()
            if len(near := mapper.near(patch.lines, field))
        ]

    def forward(self, x: Floats) -> Floats:
        y = np.zeros(self.dimsd)
        for patch, near, cross in self._links:
            y[patch.into] = cross.matvec(x[:, near].ravel())[patch.picked]
        return self._team.total(y)

    def backward(self, y: Floats) -> Floats:
        x = np.zeros(self.dims)
        for patch, near, cross in self._links:
            x[:, near] += cross.rmatvec(patch.placed(y)).reshape(len(x), len(near), -1)
        return x
