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
        is_first = self.are_new
        if is_first:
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
    nudging = _Nudging(laplace, fit, probes, helpers)
    # Each trace takes a product for every probe, so the helpers share out the unnudged ones too.
    parts = sorted({nudging.part_moved_by(nudged) for nudged in nudges})
    tasks: list[Callable[[], Any]] = [functools.partial(nudging.response, n) for n in nudges]
    tasks += [functools.partial(nudging.trace, nudging.unmoved[part]) for part in parts]
    results = helpers.map(lambda i: tasks[i](), len(tasks))
    responses = results[: len(nudges)]
    unmoved_traces = dict(zip(parts, results[len(nudges) :], strict=True))

    changes = np.array([change for change, _ in responses])
    after = np.array([trace for _, trace in responses])
    before = np.array([unmoved_traces[nudging.part_moved_by(nudged)] for nudged in nudges])
    gradient = (laplace.team.total(changes @ nudging.weights) - after + before) / NUDGE / 2
    changes /= NUDGE
    solved = laplace.solve_each(changes, _CURVATURE_TOL, helpers=helpers)
    information = laplace.team.total(changes @ solved.T)
    return Derivatives(gradient, (information + information.T) / 4)


class _Nudging:
    """What a nudge does to the two terms of the gradient: ``S W``, and the trace ``tr(S⁻¹ S′)``."""

    def __init__(self, laplace: Laplace, fit: Fit | None, probes: Probes, helpers: Team) -> None:
        self._laplace = laplace
        self._follower = None if fit is None else _Follower(laplace, fit)
        self.weights, self._solved_now, self._solved_first = probes.solve(laplace, helpers)
        self.unmoved = {"S": laplace.system.operator, "noise": laplace.noise}
        self._unmoved_products: dict[str, Floats] = {}

    def part_moved_by(self, nudged: Nudged) -> str:
        """All of ``"S"``, or only its ``"noise"``, so that the dear products with C_0 cancel."""
        return "S" if nudged.is_prior or self._follower is not None else "noise"

    def trace(self, operator: LinearOperator) -> float:
        """``tr(S⁻¹ operator)``."""
        pairs = zip(self._solved_now, self._solved_first, strict=True)
        return self._laplace.team.sum(np.mean([a @ operator.matvec(b) for a, b in pairs]))

    def response(self, nudged: Nudged) -> tuple[Floats, float]:
        """The change in ``S W``, and the trace of the part that moved."""
        laplace = self._laplace
        problem = nudged.problem()
        part = self.part_moved_by(nudged)
        variance = laplace.variance * np.exp(2 * NUDGE * nudged.is_noise)
        moved: LinearOperator = problem.likelihood.at(laplace.prediction).covariance(variance)
        if part == "S":
            moved = DataCovariance(moved, laplace.jacobian, problem.covariance)
        if part not in self._unmoved_products:
            self._unmoved_products[part] = self.unmoved[part].matvec(self.weights)
        change = moved.matvec(self.weights) - self._unmoved_products[part]
        if self._follower is None:
            return change, self.trace(moved)
        moved = self._follower.system_at_mode(problem, change, nudged.is_noise)
        # Robust noise is reweighted in S, but the evidence is normalised by the noise as given.
        reweighting = laplace.team.sum(np.log(moved.noise.variance / variance).sum())
        return change, self.trace(moved) - reweighting


class _Follower:
    """Moves the most probable field with the parameters, by one step of Newton's method."""

    def __init__(self, laplace: Laplace, fit: Fit) -> None:
        problem = laplace.problem
        self._dual, self._laplace = fit.dual, laplace
        model = problem.forward(problem.deviation(self._dual))
        own = problem.survey.values - fit.prediction
        if fit.shared_noise is not None:
            own -= fit.shared_noise
        self._trust: Floats = np.ones(())
        tails = problem.likelihood.tails
        if tails is not None:
            self._trust = tails.trust(np.square(standardised(problem, own)))
        bending = 0.0 if model.curvature is None else own * model.curvature
        self._stiffness = np.clip(2 * self._trust - 1 - bending, _SOFTEST, 1e8)
        noise = laplace.noise.replace(variance=laplace.variance / self._stiffness)
        system = problem.system(model.jacobian, noise, laplace.system.rhs)
        self._newton = Laplace(problem, system, laplace.prediction)

    def system_at_mode(self, problem: Problem, change: Floats, is_noise: bool) -> DataCovariance:
        """S at the new mode, given the ``change`` in ``S W`` at the old one."""
        pull = change * self._trust / self._stiffness if is_noise else change
        shift = self._newton.jacobian.rmatvec(self._newton.solve(pull, _TOL))
        model = problem.forward(problem.deviation(self._dual - shift.reshape(problem.shape)))
        # The continuum's errors are held at the flux of the first mode.
        likelihood = problem.likelihood.at(self._laplace.prediction)
        variance = likelihood.reweighted_at(problem.survey.values - model.prediction)
        return DataCovariance(likelihood.covariance(variance), model.jacobian, problem.covariance)
