"""The Tarantola-Valette iteration (eq11), damped."""

from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats, Progress
from mfinv.errors import InputError
from mfinv.inference._checkpoint import Checkpoint, Snapshot
from mfinv.inference._descent import Descent
from mfinv.inference._objective import Objective, Offset, Point, standardised
from mfinv.inference._system import System
from mfinv.models import respond
from mfinv.solvers import CGResult

_REDUCTION = 0.03  # of the residual, in each inner solve
_STAGE_TOL = 1e-2
# A small fit goes past tol, to allow for the steps that would have followed. In a huge one those
# are costly, and move only a few pixels among millions.
_SMALL_FIT_MARGIN, _HUGE_PENALTY = 0.02, 1e7
_ROBUST_ANNEALING = (30.0, 10.0, 3.0)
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
    """Where the iteration ended: ``M = M_0 + C_0 dual``."""

    dual: Floats
    prediction: Floats
    converged: bool
    message: str
    history: tuple[Step, ...]


def find_mode(
    system: System, start: Floats | None = None, checkpoint: Checkpoint | None = None
) -> Fit:
    """Maximise the posterior, from the prior's mean or from the dual of an earlier fit."""
    if system.problem.is_linear:
        return _Iteration(system, checkpoint).solve_linear()
    with Progress("fitting") as progress:
        return _Iteration(system, checkpoint, progress).run(start)


class _Iteration:
    def __init__(
        self, system: System, checkpoint: Checkpoint | None, progress: Progress | None = None
    ) -> None:
        self.system, self.checkpoint, self.progress = system, checkpoint, progress
        self.problem = system.problem
        self.survey, self.settings = self.problem.survey, self.problem.settings
        self.history: list[Step] = []
        self.resumed = checkpoint.load() if checkpoint else None
        self.weights = self.resumed.weights if self.resumed else None  # W: the next solve's start
        self.stage = self.resumed.stage if self.resumed else 0

    def solve_linear(self) -> Fit:
        """For a linear model the first step lands on the answer."""
        model = self.problem.forward(np.zeros(self.problem.shape))
        self.system.update(model.jacobian, np.square(self.survey.sigma))
        rhs = self.survey.values - model.prediction
        solve = self.system.solve(rhs, self.settings.tol, self.weights, callback=self._save)
        self._save(solve.x, final=True)
        offset = self._lift(solve.x)
        prediction = model.prediction + model.jacobian.matvec(offset.deviation.ravel())
        self._record(solve, prediction, 1.0, 1.0)
        trouble = self._unmet_constraints(prediction) if solve.converged else solve.message
        return Fit(
            offset.dual, prediction, not trouble, trouble or solve.message, tuple(self.history)
        )

    def _unmet_constraints(self, prediction: Floats) -> str:
        exact = np.flatnonzero(self.survey.sigma == 0)
        values = self.survey.values[exact]
        scale = np.abs(values) + np.broadcast_to(self.problem.pixel_sigma, prediction.shape)[exact]
        misses = np.abs(values - prediction[exact]) / scale.max(initial=1e-300)
        miss = self.problem.team.max(misses.max(initial=0))
        if miss < max(1e-3, 30 * self.problem.tol):
            return ""
        return (
            f"did not converge: exact pixels are missed by up to {miss:.1%}, since they contradict "
            "one another or are rougher than the prior allows; give them some noise"
        )

    def run(self, start: Floats | None) -> Fit:
        """Iterate through each stage of the annealing, and then with the true noise."""
        annealing = self.settings.annealing
        if annealing is None and start is None:
            annealing = _ROBUST_ANNEALING if self.settings.robust else self.problem.needs.annealing
        start = self.resumed.dual if self.resumed else start
        point = self._first_point(Objective(self.problem), start)
        for inflation in (*(annealing or ())[self.stage :], 1.0):
            objective = Objective(self.problem, inflation)
            descent = Descent(objective, objective.at(point.offset, point.model))
            del point  # the descent frees it once it has moved on
            trouble, point = self._descend(descent), descent.point
            self.stage += inflation != 1
        ending = f"after {len(self.history)} Gauss-Newton steps"
        message = f"did not converge {ending}: {trouble}" if trouble else f"converged {ending}"
        dual, prediction = point.offset.dual, point.model.prediction
        self._save(self.weights, dual, final=True)
        return Fit(dual, prediction, not trouble, message, tuple(self.history))

    def _first_point(self, objective: Objective, start: Floats | None) -> Point:
        if start is None and (at_rest := self.problem.at_rest()) is not None:
            density = find_mode(System(at_rest)).dual
            start = np.concatenate([density, np.zeros_like(density)])
        if start is not None:
            return objective.at(Offset(start, self.problem.deviation(start)))
        point = objective.at(Offset(*np.zeros((2, *self.problem.shape))))
        if not np.isfinite(point.value):
            raise InputError("the model's prediction is not finite at the prior's mean")
        model = self.problem.pointwise
        if model is None or not hasattr(model, "estimate"):
            return point
        # Linearised about each pixel's own estimate, the first step lands near the answer and
        # does not overshoot into saturation, where the data lose their grip.
        field = model.estimate(self.survey)
        slope = respond(model, field, self.survey).slope
        self.system.update(self.problem.sampling.scaled(slope), np.square(self.survey.sigma))
        solve = self._solve(slope * (field - self.problem.prior.mean_on(self.survey)), _REDUCTION)
        guess = objective.at(self._lift(solve.x))
        better = guess if guess.value < point.value else point
        self._record(solve, better.model.prediction, float(better is guess), 1.0)
        return better

    def _descend(self, descent: Descent) -> str:
        """Step until one gains too little to matter. Returns what went wrong, if anything."""
        inflation = descent.objective.inflation
        tol, most_steps = self.problem.tol, self.settings.max_steps
        if inflation != 1:
            tol, most_steps = _STAGE_TOL, len(self.history) + max(most_steps // 10, 1)
        reduction = _REDUCTION
        while len(self.history) < most_steps:
            solve, step, size = self._propose(descent.objective, descent.point, reduction)
            penalty = descent.point.penalty
            margin = (
                min(max(penalty / _HUGE_PENALTY, _SMALL_FIT_MARGIN), 1) if inflation == 1 else 1
            )
            done = size <= max(tol * margin * penalty, _ROUNDOFF * descent.point.value)
            gain = descent.gain(step)
            length = descent.take(step, gain) if gain > size / 4 else 0.0
            self._record(solve, descent.point.model.prediction, length, inflation)
            self._save(solve.x, descent.point.offset.dual)
            if done or not solve.converged:
                return "" if solve.converged else solve.message
            if not length and reduction < 1e-8:
                return (
                    "no step lowers the misfit; check the model's Jacobian with "
                    "mfinv.operators.check_jacobian, or loosen tol"
                )
            # An inexact solve need not point downhill, and is off by more the worse it does so.
            if not 0.8 < gain / size < 1.25 or not length:
                reduction /= 3 if length else 30
            elif abs(gain / size - 1) < 0.03:
                reduction = min(2 * reduction, max(reduction, _REDUCTION / 3))
        return (
            f"reduced χ² is {self.history[-1].reduced_chi2:.3g}; raise max_steps or loosen tol, "
            "or if χ² is high, pass robust=True or annealing=(30, 10, 3)"
        )

    def _propose(
        self, objective: Objective, point: Point, reduction: float
    ) -> tuple[CGResult, Offset, float]:
        """Solve (defS): the result, the step, and its squared length in posterior σ."""
        jacobian, residual = point.model.jacobian, objective.residual(point.model)
        stiffness: Floats = np.ones(())
        if point.model.curvature is not None:
            # Each pixel's true curvature over the one Gauss-Newton assumes. In saturated and in
            # empty pixels it is far above 1, and ignoring it makes them oscillate.
            going_well = bool(self.history) and self.history[-1].length == 1
            stiffness = np.clip(1 - residual * point.model.curvature, 0.5 if going_well else 1, 1e8)
        variance = objective.variance(point.model) / stiffness
        self.system.update(jacobian, variance)
        rhs = residual / stiffness + jacobian.matvec(point.offset.deviation.ravel())
        solve = self._solve(rhs, reduction)
        step = self._lift(solve.x).plus(point.offset, -1.0)
        change = jacobian.matvec(step.deviation.ravel())
        size = objective.dot(step.dual, step.deviation) + objective.dot(change / variance, change)
        return solve, step, size

    def _solve(self, rhs: Floats, reduction: float) -> CGResult:
        solve = self.system.solve(rhs, _ROUNDOFF, self.weights, reduction)
        self.weights = solve.x
        return solve

    def _lift(self, weights: Floats) -> Offset:
        """``Gᵀ W`` and ``C_0 Gᵀ W``: the paper's (eqit)."""
        dual = self.system.operator.jacobian.rmatvec(weights).reshape(self.problem.shape)
        return Offset(dual, self.problem.deviation(dual))

    def _save(
        self, weights: Floats | None, dual: Floats | None = None, final: bool = False
    ) -> None:
        if self.checkpoint is not None and weights is not None:
            self.checkpoint.offer(Snapshot(weights, dual, self.stage), final)

    def _record(self, solve: CGResult, prediction: Floats, length: float, inflation: float) -> None:
        team, squares = self.problem.team, np.square(standardised(self.problem, prediction))
        chi2 = team.sum(float(squares.sum())) / team.sum(len(squares))
        self.history.append(Step(solve.residuals, chi2, length, inflation))
        if self.progress is not None:
            self.progress.advance(status=f"reduced χ² {chi2:.3g}")
