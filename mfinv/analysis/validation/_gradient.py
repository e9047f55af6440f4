"""How the evidence changes with the parameters, without a determinant."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pylops import LinearOperator

from mfinv._support import Floats
from mfinv.inference import Posterior, Problem
from mfinv.inference.uncertainty import Laplace
from mfinv.operators import DataCovariance

NUDGE = 1e-3  # in the logarithm of a parameter, for finite differences

_TOL = 3e-3
_CURVATURE_TOL = 3e-2  # the curvature errs by its square, and only sets the length of a step
_SOFTEST = 0.05  # of a pixel's Gauss-Newton curvature: the true one may be negative


class Nudged(NamedTuple):
    """The same problem, with one parameter multiplied by ``exp(NUDGE)``."""

    problem: Problem
    is_noise: bool
    is_prior: bool


class Derivatives(NamedTuple):
    gradient: Floats
    information: Floats


class Probes:
    """Mock data ``b``, of the covariance ``S₀`` that they first meet.

    For any S, ``(S⁻¹ b)ᵀ A (S₀⁻¹ b)`` is ``tr(S⁻¹ A)`` on average. It scatters least near S₀.
    """

    def __init__(self, number: int) -> None:
        self._number = number
        self._mocks: Floats = np.empty((0, 0))
        self._first: Floats = self._mocks
        self._last: Floats = self._mocks

    def solve(self, laplace: Laplace) -> tuple[Floats, Floats, Floats]:
        """``S⁻¹ r``, and each probe's ``S⁻¹ b`` and ``S₀⁻¹ b``."""
        if is_first := self.are_new:
            self._mocks = laplace.draw_data(self._number, np.random.default_rng(0))
        rhs = np.vstack([laplace.system.rhs, self._mocks])
        self._last = laplace.solve_each(rhs, _TOL, None if is_first else self._last)
        self._first = self._last[1:] if is_first else self._first
        return self._last[0], self._last[1:], self._first

    @property
    def are_new(self) -> bool:
        """Whether they have yet to meet an S."""
        return not self._mocks.size


def derivatives(
    laplace: Laplace, follower: "Follower | None", nudges: Sequence[Nudged], probes: Probes
) -> Derivatives:
    """Those of the log evidence, by the formulae in :func:`fit_prior`."""
    weights, now, first = probes.solve(laplace)

    def trace_of(system: LinearOperator) -> float:
        """``tr(S⁻¹ system)``."""
        return float(np.mean([a @ system.matvec(b) for a, b in zip(now, first, strict=True)]))

    @functools.cache
    def unmoved(is_whole: bool) -> tuple[float, Floats]:
        operator = laplace.system.operator if is_whole else laplace.noise
        return trace_of(operator), operator.matvec(weights)

    gradient, changes = [], []
    for nudged in nudges:
        variance = laplace.variance * np.exp(2 * NUDGE * nudged.is_noise)
        # Where only the noise moves, the dear products with C_0 would cancel.
        is_whole = nudged.is_prior or follower is not None
        noise = nudged.problem._likelihood_at(laplace.prediction).covariance(variance)
        moved: LinearOperator = noise
        if is_whole:
            moved = DataCovariance(noise, laplace.jacobian, nudged.problem._covariance)
        trace, image = unmoved(is_whole)
        change = moved.matvec(weights) - image
        if follower is not None:
            moved = follower.system_at_mode(nudged, change)
            # Robust noise is reweighted in S, but the evidence is normalised by the noise as given.
            trace += np.log(moved.noise.variance / variance).sum()
        gradient.append((weights @ change - trace_of(moved) + trace) / NUDGE / 2)
        changes.append(change / NUDGE)
    information = np.array(changes) @ laplace.solve_each(np.array(changes), _CURVATURE_TOL).T
    return Derivatives(np.array(gradient), (information + information.T) / 4)


class Follower:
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
        # The continuum's errors are held at the flux of the first mode.
        likelihood = problem._likelihood_at(self._laplace.prediction)
        variance = likelihood.reweighted_at(problem.survey.values - model.prediction)
        return DataCovariance(likelihood.covariance(variance), model.jacobian, problem._covariance)
