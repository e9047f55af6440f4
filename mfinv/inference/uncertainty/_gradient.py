"""How the evidence changes with the parameters, without a determinant."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pylops import LinearOperator

from mfinv._support import Floats
from mfinv.inference._gauss_newton import Fit
from mfinv.inference._objective import standardised
from mfinv.inference._problem import Problem
from mfinv.inference.uncertainty._laplace import Laplace
from mfinv.operators import DataCovariance
from mfinv.parallel import Team

NUDGE = 1e-3  # in the logarithm of a parameter, for finite differences

_TOL = 3e-3
_CURVATURE_TOL = 3e-2  # the curvature errs by its square, and only sets the length of a step
_SOFTEST = 0.05  # of a pixel's Gauss-Newton curvature: the true one may be negative


class Nudged(NamedTuple):
    """The same problem, with one parameter multiplied by ``exp(NUDGE)``, made when needed."""

    problem: Callable[[], Problem]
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

    def solve(self, laplace: Laplace, helpers: Team) -> tuple[Floats, Floats, Floats]:
        """``S⁻¹ r``, and each probe's ``S⁻¹ b`` and ``S₀⁻¹ b``."""
        if is_first := self.are_new:
            self._mocks = laplace.draw_data(self._number, np.random.default_rng(0))
        rhs = np.vstack([laplace.system.rhs, self._mocks])
        self._last = laplace.solve_each(rhs, _TOL, None if is_first else self._last, helpers)
        self._first = self._last[1:] if is_first else self._first
        return self._last[0], self._last[1:], self._first

    @property
    def are_new(self) -> bool:
        """Whether they have yet to meet an S."""
        return not len(self._mocks)


def derivatives(
    laplace: Laplace, fit: Fit | None, nudges: Sequence[Nudged], probes: Probes, helpers: Team
) -> Derivatives:
    """Those of the log evidence, by the formulae in :func:`fit_prior`.

    A non-linear problem needs its ``fit``. ``helpers`` are as in :meth:`Laplace.solve_each`.
    """
    team, follower = laplace.team, None if fit is None else _Follower(laplace, fit)
    weights, now, first = probes.solve(laplace, helpers)

    def trace_of(system: LinearOperator) -> float:
        """``tr(S⁻¹ system)``."""
        return team.sum(np.mean([a @ system.matvec(b) for a, b in zip(now, first, strict=True)]))

    def moves_all(nudged: Nudged) -> bool:
        """Where only the noise moves, the dear products with C_0 would cancel."""
        return nudged.is_prior or follower is not None

    def unmoved(is_whole: bool) -> LinearOperator:
        return laplace.system.operator if is_whole else laplace.noise

    @functools.cache
    def image(is_whole: bool) -> Floats:
        return np.asarray(unmoved(is_whole).matvec(weights))

    def response(nudged: Nudged) -> tuple[Floats, float]:
        """The change in ``S W``, and the trace that the nudged S has."""
        problem, variance = nudged.problem(), laplace.variance * np.exp(2 * NUDGE * nudged.is_noise)
        moved: LinearOperator = problem._likelihood_at(laplace.prediction).covariance(variance)
        if moves_all(nudged):
            moved = DataCovariance(moved, laplace.jacobian, problem._covariance)
        change = moved.matvec(weights) - image(moves_all(nudged))
        if follower is None:
            return change, trace_of(moved)
        moved = follower.system_at_mode(problem, change, nudged.is_noise)
        # Robust noise is reweighted in S, but the evidence is normalised by the noise as given.
        return change, trace_of(moved) - team.sum(np.log(moved.noise.variance / variance).sum())

    kinds = sorted(set(map(moves_all, nudges)), reverse=True)
    tasks: list[Callable[[], Any]] = [functools.partial(response, nudged) for nudged in nudges]
    tasks += [functools.partial(trace_of, unmoved(kind)) for kind in kinds]
    found = helpers.map(lambda i: tasks[i](), len(tasks))
    changes, after = map(np.array, zip(*found[: len(nudges)], strict=True))
    before = [found[len(nudges) + kinds.index(moves_all(nudged))] for nudged in nudges]
    gradient = (team.total(changes @ weights) - after + before) / NUDGE / 2
    changes /= NUDGE
    solved = laplace.solve_each(changes, _CURVATURE_TOL, helpers=helpers)
    information = team.total(changes @ solved.T)
    return Derivatives(gradient, (information + information.T) / 4)


class _Follower:
    """Moves the most probable field with the parameters, by one step of Newton's method."""

    def __init__(self, laplace: Laplace, fit: Fit) -> None:
        problem, self._dual, self._laplace = laplace.problem, fit.dual, laplace
        model = problem._forward(problem._deviation(self._dual))
        own, self._trust = problem.survey.values - fit.prediction, np.ones(())
        if fit.shared_noise is not None:
            own -= fit.shared_noise
        if (tails := problem.likelihood.tails) is not None:
            self._trust = 1 / (1 + np.square(standardised(problem, own)) / tails.nu)
        bending = 0.0 if model.curvature is None else own * model.curvature
        self._stiffness = np.clip(2 * self._trust - 1 - bending, _SOFTEST, 1e8)
        noise = laplace.noise._with(variance=laplace.variance / self._stiffness)
        system = problem._system(model.jacobian, noise, laplace.system.rhs)
        self._newton = Laplace(problem, system, laplace.prediction)

    def system_at_mode(self, problem: Problem, change: Floats, is_noise: bool) -> DataCovariance:
        """S at the new mode, given the ``change`` in ``S W`` at the old one."""
        pull = change * self._trust / self._stiffness if is_noise else change
        shift = self._newton.jacobian.rmatvec(self._newton.solve(pull, _TOL))
        model = problem._forward(problem._deviation(self._dual - shift.reshape(problem.shape)))
        # The continuum's errors are held at the flux of the first mode.
        likelihood = problem._likelihood_at(self._laplace.prediction)
        variance = likelihood.reweighted_at(problem.survey.values - model.prediction)
        return DataCovariance(likelihood.covariance(variance), model.jacobian, problem._covariance)
