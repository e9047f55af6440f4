"""How the evidence changes with the parameters, without a determinant."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pylops import LinearOperator

from mfinv._support import Floats
from mfinv.inference import DEGREES_OF_FREEDOM, Objective, Posterior, Problem, System
from mfinv.inference.uncertainty import Linearised, innovations
from mfinv.operators import DataCovariance, NoiseCovariance

NUDGE = 1e-4  # in the logarithm of a parameter, for finite differences

_TOL = 1e-3
_SOFTEST = 0.05  # of a pixel's Gauss-Newton curvature: the true one may be negative


class Nudged(NamedTuple):
    """The same problem, with one parameter multiplied by ``exp(NUDGE)``."""

    problem: Problem
    is_noise: bool


class Derivatives(NamedTuple):
    gradient: Floats
    information: Floats


def derivatives(posterior: Posterior, nudges: Sequence[Nudged], n_probes: int) -> Derivatives:
    """Those of the log evidence, by the formulae in :func:`fit_prior`."""
    linearised, operator = posterior._linearised, posterior._system.operator
    weights = linearised.solve(innovations(linearised, posterior._fit), is_one_of_many=True)
    probes = linearised.solve_each(linearised.draw_data(n_probes, np.random.default_rng(0)), _TOL)

    def trace_of(system: LinearOperator) -> float:
        """``tr(S⁻¹ system)``."""
        return float(np.mean([probe @ system.matvec(probe) for probe in probes]))

    follower = None if posterior._problem.is_linear else _Follower(posterior)
    unmoved, image = trace_of(operator), operator.matvec(weights)
    gradient, changes = [], []
    for nudged in nudges:
        variance = linearised.variance * np.exp(2 * NUDGE * nudged.is_noise)
        moved = _system_of(nudged.problem, linearised.jacobian, variance)
        change = moved.matvec(weights) - image
        if follower is not None:
            moved = follower.system_at_mode(nudged, change)
        # Robust noise is reweighted in S, but the evidence is normalised by the noise as given.
        reweighting = np.log(moved.noise.variance / variance).sum()
        gradient.append((weights @ change - trace_of(moved) + unmoved + reweighting) / NUDGE / 2)
        changes.append(change / NUDGE)
    responses = [linearised.solve(change, _TOL, is_one_of_many=True) for change in changes]
    information = np.array(changes) @ np.array(responses).T
    return Derivatives(np.array(gradient), (information + information.T) / 4)


class _Follower:
    """Moves the most probable field with the parameters, by one step of Newton's method."""

    def __init__(self, posterior: Posterior) -> None:
        problem, self._dual = posterior._problem, posterior._fit.dual
        model = problem.forward(problem.deviation(self._dual))
        residual, self._trust = Objective(problem).residual(model), np.ones(())
        if problem.settings.robust:
            self._trust = 1 / (1 + np.square(posterior.residuals) / DEGREES_OF_FREEDOM)
        bending = 0.0 if model.curvature is None else residual * model.curvature
        self._stiffness = np.clip(2 * self._trust - 1 - bending, _SOFTEST, 1e8)
        system = System(problem)
        system.update(model.jacobian, posterior._linearised.variance / self._stiffness)
        self._newton = Linearised(system)

    def system_at_mode(self, nudged: Nudged, change: Floats) -> DataCovariance:
        """S at the new mode, given the ``change`` in ``S W`` at the old one."""
        problem = nudged.problem
        pull = change * self._trust / self._stiffness if nudged.is_noise else change
        shift = self._newton.jacobian.rmatvec(self._newton.solve(pull, _TOL))
        model = problem.forward(problem.deviation(self._dual - shift.reshape(problem.shape)))
        return _system_of(problem, model.jacobian, Objective(problem).variance(model))


def _system_of(problem: Problem, jacobian: LinearOperator, variance: Floats) -> DataCovariance:
    return DataCovariance(NoiseCovariance(np.sqrt(variance)), jacobian, problem.covariance)
