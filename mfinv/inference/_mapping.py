"""Carry a field from the sightlines to anywhere, through the prior's covariance."""

import functools

import numpy as np
from scipy.spatial import cKDTree

from mfinv._threads import serial_blas
from mfinv._types import Floats, Ints
from mfinv.inference._problem import Problem
from mfinv.inference._targets import Patch, Targets
from mfinv.lines import Lines

_ALWAYS_NEAR = 512  # sightlines too few to be worth a search


class Mapper:
    """Evaluates ``M_0 + C(target, sightlines) dual``."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @serial_blas()
    def mean(self, dual: Floats, targets: Targets, field: str) -> Floats:
        """The field at the targets, prior mean included."""
        result = None
        for patch in targets.patches():
            values = self._on_patch(dual, patch, field)
            if isinstance(patch.into, slice) and values.size == targets.size:
                return values.reshape(targets.shape)
            result = np.empty(targets.size) if result is None else result
            result[patch.into] = values
        return np.empty(targets.shape) if result is None else result.reshape(targets.shape)

    def near(self, target: Lines) -> Ints:
        """The sightlines that the prior correlates with any of the target's lines."""
        problem = self._problem
        if len(problem.lattice.xy) <= _ALWAYS_NEAR:
            return np.arange(len(problem.lattice.xy))
        distance, _ = cKDTree(target.positions).query(
            problem.lattice.positions, distance_upper_bound=self._reach
        )
        return np.flatnonzero(np.isfinite(distance))

    @functools.cached_property
    def _reach(self) -> float:
        return self._problem.prior.reach(self._problem.accuracy)

    def _on_patch(self, dual: Floats, patch: Patch, field: str) -> Floats:
        problem, target = self._problem, patch.lines
        near = self.near(target)
        if len(near):
            lines = problem.lattice.select(near)
            cross = problem.prior.cross_covariance(
                target, field, lines, problem.fields, problem.accuracy
            )
            values = cross.matvec(dual[:, near].ravel()).reshape(target.shape)
        else:
            values = np.zeros(target.shape)
        values = problem.team.add_up(values)  # each MPI rank knows only its own sightlines
        if (mean := problem.prior.mean_on(target, field)).any():
            values += mean
        return np.asarray(values.ravel()[patch.picked])
