"""The Tarantola-Valette iteration (eq11), damped."""

import math
from dataclasses import dataclass

import numpy as np

from mfinv._progress import Progress
from mfinv._types import Floats
from mfinv.errors import InputError
from mfinv.inference._misfit import Misfit
from mfinv.inference._problem import Problem
from mfinv.inference._system import System
from mfinv.models import Linearisation
from mfinv.models._binding import respond
from mfinv.solvers import CGResult
from mfinv.solvers._cg import dot

_REDUCTION = 0.03  # of the residual, in each inner solve
_STAGE_TOL = 1e-2
_ROBUST_ANNEALING = (30.0, 10.0, 3.0)
_SHORTEST_STEP = 1e-6
_ROUNDOFF = 1e-13


@dataclass(frozen=True, eq=False)
class Step:
    """One linear solve, and the move that followed it.

    Attributes
    ----------
    residuals : ndarray
        CG's relative residual at the start and after each iteration.
    reduced_chi2 : float
        After the move, with the survey's own noise.
    length : float
        The fraction of the full step that was taken.
    inflation : float
        The factor on the noise at this stage of the annealing.
    """

    residuals: Floats
    reduced_chi2: float
    length: float = 1.0
    inflation: float = 1.0

    @property
    def cg_iterations(self) -> int:
        """The number of CG iterations."""
        return len(self.residuals) - 1


@dataclass(frozen=True, eq=False)
class Fit:
    """Where the iteration ended: ``M − M_0 = C_0 dual``, so C_0 never needs inverting."""

    dual: Floats
    prediction: Floats
    converged: bool
    message: str
    history: tuple[Step, ...]


@dataclass(frozen=True, eq=False)
class _Point:
    dual: Floats
    deviation: Floats
    model: Linearisation
    penalty: float  # (M − M_0)ᵀ C_0⁻¹ (M − M_0)


def find_mode(system: System, start: Floats | None = None) -> Fit:
    """Maximise the posterior, from the prior's mean or from the dual of an earlier fit."""
    iteration = _Iteration(system)
    return iteration.solve_linear() if system.problem.is_linear else iteration.run(start)


def chi2_per_pixel(problem: Problem, prediction: Floats) -> float:
    """χ² over the number of pixels. Exact pixels add nothing to χ²."""
    survey = problem.survey
    residuals = (survey.values - prediction) / np.where(survey.sigma > 0, survey.sigma, np.inf)
    return problem.team.sum(dot(residuals, residuals)) / problem.team.sum(survey.n_pixels)


class _Iteration:
    def __init__(self, system: System) -> None:
        self.system, self.problem = system, system.problem
        self.survey, self.settings = self.problem.survey, self.problem.settings
        self.team = self.problem.team
        self.history: list[Step] = []
        self.weights: Floats | None = None  # W, from which the next solve starts

    def solve_linear(self) -> Fit:
        """For a linear model the first step lands on the answer."""
        model = self.problem.forward(np.zeros(self.problem.shape))
        self.system.update(model.jacobian, np.square(self.survey.sigma))
        solve = self.system.solve(self.survey.values - model.prediction, self.settings.tol)
        dual, deviation = self._lift(solve.x)
        prediction = model.prediction + model.jacobian.matvec(deviation.ravel())
        step = Step(solve.residuals, chi2_per_pixel(self.problem, prediction))
        return Fit(dual, prediction, solve.converged, solve.message, (step,))

    def run(self, start: Floats | None) -> Fit:
        """Iterate through each stage of the annealing, and then with the true noise."""
        annealing = self.settings.annealing
        if annealing is None and start is None:
            annealing = _ROBUST_ANNEALING if self.settings.robust else self.problem.needs.annealing
        point = self._first_point(start)
        with Progress("fitting") as self.progress:
            for inflation in annealing or ():
                most = len(self.history) + self.settings.max_steps // 10
                point, _ = self._descend(point, inflation, _STAGE_TOL, most)
            point, trouble = self._descend(point, 1.0, self.settings.tol, self.settings.max_steps)
        ending = f"after {len(self.history)} Gauss-Newton steps"
        message = f"did not converge {ending}: {trouble}" if trouble else f"converged {ending}"
        return Fit(point.dual, point.model.prediction, not trouble, message, tuple(self.history))

    def _first_point(self, start: Floats | None) -> _Point:
        if start is not None:
            return self._point(start, self._times_prior(start))
        point = self._point(np.zeros(self.problem.shape), np.zeros(self.problem.shape))
        if not all(self.team.gather(bool(np.isfinite(point.model.prediction).all()))):
            raise InputError("the model's prediction is not finite at the prior's mean")
        model = self.problem.pointwise
        if model is None or not hasattr(model, "estimate") or self.settings.robust:
            return point
        # Linearised about each pixel's own estimate, the first step lands near the answer and
        # does not overshoot into saturation, where the data lose their grip.
        field = model.estimate(self.survey)
        response = respond(model, field, self.survey)
        self.system.update(
            self.problem.sampling.scaled(response.slope), np.square(self.survey.sigma)
        )
        deviation = field - self.problem.prior.mean_on(self.survey)
        solve = self._solve(response.slope * deviation, _REDUCTION / 3)
        guess = self._point(*self._lift(solve.x))
        misfit = Misfit(self.survey.values, self.survey.sigma, robust=False)
        helps = self._objective(guess, misfit) < self._objective(point, misfit)
        self._record(solve, guess if helps else point, float(helps), 1.0)
        return guess if helps else point

    def _descend(
        self, point: _Point, inflation: float, tol: float, most_steps: int
    ) -> tuple[_Point, str]:
        """Step until the gain is below ``tol``. Returns the last point, and any trouble."""
        misfit = Misfit(self.survey.values, self.survey.sigma * inflation, self.settings.robust)
        reduction, objective = _REDUCTION, self._objective(point, misfit)
        while len(self.history) < most_steps:
            residual = self.survey.values - point.model.prediction
            variance = misfit.variance(point.model.prediction)
            stiffness = self._stiffness(point, residual)
            jacobian = point.model.jacobian
            self.system.update(jacobian, variance / stiffness)
            shift = jacobian.matvec(point.deviation.ravel())
            solve = self._solve(residual / stiffness + shift, reduction)
            d_dual, d_deviation = self._lift(solve.x)
            d_dual -= point.dual
            d_deviation -= point.deviation
            d_prediction = jacobian.matvec(d_deviation.ravel())
            gain = self._dot(residual / variance, d_prediction) - self._dot(point.dual, d_deviation)
            # The step's squared length in units of the posterior's own errors.
            size = self._dot(d_dual, d_deviation)
            size += self._dot(d_prediction * stiffness / variance, d_prediction)
            done = size <= max(tol * point.penalty, _ROUNDOFF * objective)
            length = 0.0
            if gain > size / 4:
                point, objective, length = self._search(
                    point, objective, gain, d_dual, d_deviation, misfit
                )
            self._record(solve, point, length, inflation)
            if not solve.converged:
                return point, solve.message
            if done:
                return point, ""
            if not length and reduction < 1e-8:
                return point, (
                    "no step lowers the misfit; check the model's Jacobian with "
                    "mfinv.operators.check_jacobian, or loosen tol"
                )
            # An inexact solve need not point downhill; a more exact one does.
            reduction = min(2 * reduction, _REDUCTION) if length else reduction / 30
        return point, (
            f"reduced χ² is {self.history[-1].reduced_chi2:.3g}; raise max_steps or loosen tol, "
            "or if χ² is high, pass robust=True or annealing=(30, 10, 3)"
        )

    def _stiffness(self, point: _Point, residual: Floats) -> Floats:
        """Each pixel's true curvature over the one Gauss-Newton assumes.

        In saturated and in empty pixels it is far above 1, and ignoring it makes them oscillate.
        """
        if point.model.curvature is None:
            return np.ones(())
        near_the_end = bool(self.history) and self.history[-1].length == 1
        return np.clip(1 - residual * point.model.curvature, 0.5 if near_the_end else 1.0, 1e8)

    def _search(
        self,
        point: _Point,
        objective: float,
        gain: float,
        d_dual: Floats,
        d_deviation: Floats,
        misfit: Misfit,
    ) -> tuple[_Point, float, float]:
        """Backtrack until the objective falls enough: the point, its objective and the length."""
        length = 1.0
        while length >= _SHORTEST_STEP:
            trial = self._point(
                point.dual + length * d_dual, point.deviation + length * d_deviation
            )
            value = self._objective(trial, misfit)
            if value <= objective - 0.1 * length * gain:
                return trial, value, length
            parabola = gain * length / (2 * (value - objective + gain * length))
            length *= min(max(parabola, 0.2), 0.7) if math.isfinite(value) else 0.2
        return point, objective, 0.0

    def _solve(self, rhs: Floats, reduction: float) -> CGResult:
        solve = self.system.solve(rhs, _ROUNDOFF, self.weights, reduction)
        self.weights = solve.x
        return solve

    def _lift(self, weights: Floats) -> tuple[Floats, Floats]:
        """``Gᵀ W`` and ``C_0 Gᵀ W``: the paper's (eqit)."""
        dual = self.system.operator.jacobian.rmatvec(weights).reshape(self.problem.shape)
        return dual, self._times_prior(dual)

    def _times_prior(self, dual: Floats) -> Floats:
        return np.asarray(self.problem.covariance.matvec(dual.ravel())).reshape(dual.shape)

    def _point(self, dual: Floats, deviation: Floats) -> _Point:
        with np.errstate(over="ignore", invalid="ignore"):  # the line search rejects such trials
            return _Point(
                dual, deviation, self.problem.forward(deviation), self._dot(dual, deviation)
            )

    def _objective(self, point: _Point, misfit: Misfit) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return self.team.sum(misfit.cost(point.model.prediction)) + point.penalty / 2

    def _dot(self, x: Floats, y: Floats) -> float:
        return self.team.sum(dot(x, y))

    def _record(self, solve: CGResult, point: _Point, length: float, inflation: float) -> None:
        chi2 = chi2_per_pixel(self.problem, point.model.prediction)
        self.history.append(Step(solve.residuals, chi2, length, inflation))
        if hasattr(self, "progress"):
            self.progress.advance(status=f"reduced χ² {chi2:.3g}")
