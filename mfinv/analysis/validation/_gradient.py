"""How the evidence changes with the parameters, without a determinant."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pylops import LinearOperator

from mfinv._support import Floats
from mfinv.inference import Posterior, Problem
from mfinv.inference.uncertainty import Laplace
from mfinv.operators import DataCovariance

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
    laplace, operator = posterior._laplace, posterior._system.operator
    weights = laplace.solve(laplace.system.rhs, is_one_of_many=True)
    probes = laplace.solve_each(laplace.draw_data(n_probes, np.random.default_rng(0)), _TOL)

    def trace_of(system: LinearOperator) -> float:
        """``tr(S⁻¹ system)``."""
        return float(np.mean([probe @ system.matvec(probe) for probe in probes]))

    follower = None if posterior._problem.is_linear else _Follower(posterior)
    unmoved, image = trace_of(operator), operator.matvec(weights)
    gradient, changes = [], []
    for nudged in nudges:
        variance = laplace.variance * np.exp(2 * NUDGE * nudged.is_noise)
        moved = _system_of(nudged.problem, laplace, laplace.jacobian, variance)
        change = moved.matvec(weights) - image
        if follower is not None:
            moved = follower.system_at_mode(nudged, change)
        # Robust noise is reweighted in S, but the evidence is normalised by the noise as given.
        reweighting = np.log(moved.noise.variance / variance).sum()
        gradient.append((weights @ change - trace_of(moved) + unmoved + reweighting) / NUDGE / 2)
        changes.append(change / NUDGE)
    responses = [laplace.solve(change, _TOL, is_one_of_many=True) for change in changes]
    information = np.array(changes) @ np.array(responses).T
    return Derivatives(np.array(gradient), (information + information.T) / 4)


class _Follower:
    """Moves the most probable field with the parameters, by one step of Newton's method."""

    def __init__(self, posterior: Posterior) -> None:
        problem, laplace = posterior._problem, posterior._laplace
        self._dual, self._laplace = posterior._fit.dual, laplace
        model = problem._forward(problem._deviation(self._dual))
        own, self._trust = posterior.residuals * problem.survey.sigma, np.ones(())
        if (tails := problem.likelihood.tails) is not None:
            self._trust = 1 / (1 + np.square(posterior.residuals) / tails.nu)
        bending = 0.0 if model.curvature is None else own * model.curvature
        self._stiffness = np.clip(2 * self._trust - 1 - bending, _SOFTEST, 1e8)
        noise = laplace.noise._with(variance=laplace.variance / self._stiffness)
        system = problem._system(model.jacobian, noise, laplace.system.rhs)
        self._newton = Laplace(problem, system, laplace.prediction)

    def system_at_mode(self, nudged: Nudged, change: Floats) -> DataCovariance:
        """S at the new mode, given the ``change`` in ``S W`` at the old one."""
        problem = nudged.problem
        pull = change * self._trust / self._stiffness if nudged.is_noise else change
        shift = self._newton.jacobian.rmatvec(self._newton.solve(pull, _TOL))
        model = problem._forward(problem._deviation(self._dual - shift.reshape(problem.shape)))
        likelihood = problem._likelihood_at(self._laplace.prediction)
        variance = likelihood.reweighted_at(problem.survey.values - model.prediction)
        return _system_of(problem, self._laplace, model.jacobian, variance)


def _system_of(
    problem: Problem, laplace: Laplace, jacobian: LinearOperator, variance: Floats
) -> DataCovariance:
    """S under a nudged problem, with the continuum's errors held at the flux of the first."""
    noise = problem._likelihood_at(laplace.prediction).covariance(variance)
    return DataCovariance(noise, jacobian, problem._covariance)
