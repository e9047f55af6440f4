"""The Tarantola-Valette iteration of equation (A3), damped."""

from dataclasses import dataclass

import numpy as np
from pylops import LinearOperator

from mfinv._support import Floats, Progress, recycling, storable
from mfinv.errors import InputError
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._checkpoint import Checkpoint, Snapshot
from mfinv.inference._descent import Descent
from mfinv.inference._objective import Objective, Offset, Point, reduced_chi2
from mfinv.inference._problem import Problem
from mfinv.models import Estimating, respond
from mfinv.operators import NoiseCovariance
from mfinv.parallel import elementwise
from mfinv.solvers import CGResult


@storable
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


@storable
@dataclass(frozen=True, eq=False)
class Fit:
    """Where the iteration ended: ``M = M_0 + C_0 dual``, and any noise that pixels share."""

    dual: Floats
    prediction: Floats
    converged: bool
    message: str
    history: tuple[Step, ...]
    shared_noise: Floats | None = None


def find_mode(
    problem: Problem, start: Floats | None = None, checkpoint: Checkpoint | None = None
) -> Fit:
    """Maximise the posterior, from the prior's mean or from the dual of an earlier fit."""
    if problem.volume is not None:
        raise InputError(
            f"the most probable field under {type(problem.model).__name__} is no better than a "
            "linear map, unlike the mean: use mfinv.sample_posterior"
        )
    if problem.is_linear:
        return _Iteration(problem, checkpoint).solve_linear()
    with Progress("fitting") as progress:
        return _Iteration(problem, checkpoint, progress).run(start)


class _Iteration:
    def __init__(
        self, problem: Problem, checkpoint: Checkpoint | None, progress: Progress | None = None
    ) -> None:
        self.problem, self.checkpoint, self.progress = problem, checkpoint, progress
        self.survey, self.settings, self.method = (
            problem.survey,
            problem.settings,
            problem._method(),
        )
        self.history: list[Step] = []
        self.resumed = checkpoint.load() if checkpoint else None
        self.weights = self.resumed.weights if self.resumed else None  # W: the next solve's start
        self.stage = self.resumed.stage if self.resumed else 0
        self.rough = None if problem.is_linear else problem._rough_covariance()
        self.reduction = thresholds.REDUCTION if self.rough is None else thresholds.ROUGH_REDUCTION
        self.least_stiffness = (
            thresholds.LEAST_STIFFNESS
            if problem.pointwise is None
            else thresholds.LEAST_POINTWISE_STIFFNESS
        )

    def solve_linear(self) -> Fit:
        """For a linear model the first step lands on the answer."""
        problem = self.problem
        model = problem._forward(np.zeros(problem.shape))
        likelihood = problem._likelihood_at(model.prediction)
        noise, rhs = (
            likelihood.covariance(likelihood.variance),
            self.survey.values - model.prediction,
        )
        system = problem._system(model.jacobian, noise, rhs, self.method)
        solve = system._solve(rhs, problem.residual_tol, self.weights, callback=self._save)
        self._save(solve.x, final=True)
        offset = self._lift(model.jacobian, solve.x)
        prediction = model.prediction + model.jacobian.matvec(offset.deviation.ravel())
        residual = self.survey.values - prediction
        own = residual if likelihood.is_white else system.noise.variance * solve.x
        trouble = self._unmet_constraints(own) if solve.converged else solve.message
        shared = None if likelihood.is_white else residual - own
        self._record(solve, reduced_chi2(problem, own, shared), 1.0, 1.0)
        message = trouble or solve.message
        return Fit(offset.dual, prediction, not trouble, message, tuple(self.history), shared)

    def _unmet_constraints(self, residual: Floats) -> str:
        problem, exact = self.problem, np.flatnonzero(self.survey.sigma == 0)
        sigma = np.broadcast_to(problem._pixel_sigma, residual.shape)[exact]
        scale = (np.abs(self.survey.values[exact]) + sigma).max(initial=1e-300)
        miss = problem.team.max(np.abs(residual[exact]).max(initial=0) / scale)
        if miss < max(thresholds.EXACT_MISS, 30 * problem.residual_tol):
            return ""
        return (
            f"did not converge: exact pixels are missed by up to {miss:.1%}, since they contradict "
            "one another or are rougher than the prior allows; give them some noise"
        )

    def run(self, start: Floats | None) -> Fit:
        """Iterate through each stage of the annealing, and then with the true noise."""
        problem, annealing = self.problem, self.settings.annealing
        if annealing is None and start is None:
            is_gaussian = problem.likelihood.tails is None
            annealing = problem.needs.annealing if is_gaussian else thresholds.ROBUST_ANNEALING
        point = self._first_point(self.resumed.dual if self.resumed else start)
        for inflation in (*(annealing or ())[self.stage :], 1.0):
            objective = Objective(problem, point.model.prediction, inflation)
            descent = Descent(objective, objective.at(point.offset, point.model))
            del point  # the descent frees it once it has moved on
            trouble, point = self._descend(descent), descent.point
            self.stage += inflation != 1
        ending = f"after {len(self.history)} Gauss-Newton steps"
        message = f"did not converge {ending}: {trouble}" if trouble else f"converged {ending}"
        dual, prediction = point.offset.dual, point.model.prediction
        self._save(self.weights, dual, final=True)
        shared = descent.objective.shared_noise(point)
        return Fit(dual, prediction, not trouble, message, tuple(self.history), shared)

    def _first_point(self, start: Floats | None) -> Point:
        problem = self.problem
        if start is None and (simpler := problem._simpler()) is not None:
            start = np.zeros(problem.shape)
            start[: len(simpler.fields)] = find_mode(simpler).dual
        offset = Offset(*np.zeros((2, *problem.shape)))
        if start is not None:
            offset = Offset(start, problem._deviation(start))
        with np.errstate(over="ignore", invalid="ignore"):
            model = problem._forward(offset.deviation)
        if problem.team.any(not np.isfinite(model.prediction).all()):
            raise InputError("the model's prediction is not finite at the prior's mean")
        objective = Objective(problem, model.prediction)
        point, pointwise = objective.at(offset, model), problem.pointwise
        if start is not None or pointwise is None or not isinstance(pointwise, Estimating):
            return point
        # Linearised about each pixel's own estimate, the first step lands near the answer and
        # does not overshoot into saturation, where the data lose their grip.
        field = pointwise.estimate(self.survey)
        response = respond(pointwise, field, self.survey)
        jacobian = problem._sampling.scaled(response.slope)
        likelihood = Objective(problem, response.prediction).likelihood
        rhs = response.slope * (field - problem.prior.mean_on(self.survey))
        noise = likelihood.covariance(likelihood.variance)
        solve = self._solve(jacobian, noise, rhs, self.reduction)
        guess = objective.at(self._lift(jacobian, solve.x))
        better = guess if guess.value < point.value else point
        self._record(solve, self._chi2_at(objective, better), float(better is guess), 1.0)
        return better

    def _descend(self, descent: Descent) -> str:
        """Step until one gains too little to matter. Returns what went wrong, if anything."""
        problem, inflation = self.problem, descent.objective.inflation
        tol, most_steps = problem.objective_tol, self.settings.max_steps
        if inflation != 1:
            tol, most_steps = thresholds.STAGE_TOL, len(self.history) + max(most_steps // 10, 1)
        reduction = self.reduction
        while len(self.history) < most_steps:
            solve, step, size = self._propose(descent.objective, descent.point, reduction)
            penalty, margin = descent.point.penalty, 1.0
            if inflation == 1:
                margin = min(max(penalty / thresholds.HUGE_PENALTY, thresholds.SMALL_FIT_MARGIN), 1)
            done = size <= max(tol * margin * penalty, thresholds.ROUNDOFF * descent.point.value)
            gain = descent.gain(step)
            length = descent.take(step, gain) if gain > size / 4 else 0.0
            if problem._noise_follows_flux and length:
                descent.renew(Objective(problem, descent.point.model.prediction, inflation))
            self._record(solve, self._chi2_at(descent.objective, descent.point), length, inflation)
            self._save(solve.x, descent.point.offset.dual)
            if self.rough is not None and not solve.converged:
                self.rough = None
                continue
            if done or not solve.converged:
                return "" if solve.converged else solve.message
            if not length and reduction < thresholds.FINEST_REDUCTION:
                return (
                    "no step lowers the misfit; check the model's Jacobian with "
                    "mfinv.operators.check_jacobian, or loosen tol"
                )
            # An inexact solve need not point downhill, and is off by more the worse it does so.
            if not 0.8 < gain / size < 1.25 or not length:
                has_stalled = not length and len(self.history) > 1 and not self.history[-2].length
                reduction /= 100 if has_stalled else 3
            elif abs(gain / size - 1) < 0.03:
                reduction = min(2 * reduction, max(reduction, thresholds.REDUCTION / 3))
            if reduction < thresholds.FINEST_ROUGH_REDUCTION:
                self.rough = None
            del step
        return (
            f"reduced χ² is {self.history[-1].reduced_chi2:.3g}; raise max_steps or loosen tol, "
            "or if χ² is high, pass robust=True or annealing=(30, 10, 3)"
        )

    @recycling()
    def _propose(
        self, objective: Objective, point: Point, reduction: float
    ) -> tuple[CGResult, Offset, float]:
        """Solve equation (A4): the result, the step, and its squared length in posterior σ.

        A rough C_0 changes the step a little, but not the point at which it vanishes.
        """
        jacobian, dual = point.model.jacobian, point.offset.dual
        noise, rhs = self._quadratic(objective, point)
        rhs += jacobian.matvec(
            point.offset.deviation.ravel()
            if self.rough is None
            else self.rough.matvec(dual.ravel())
        )
        if (shared := objective.shared_noise(point)) is not None:
            rhs += shared
            if self.weights is not None and self.problem._noise_follows_flux:
                # Under the new U the last W would stand for a wildly different continuum.
                self.weights = objective.likelihood.solve(
                    noise, noise.variance * self.weights + shared
                )
        solve = self._solve(jacobian, noise, rhs, reduction)
        step = self._lift(jacobian, solve.x).plus(point.offset, -1.0)
        change = jacobian.matvec(step.deviation.ravel())
        size = objective.dot(step.dual, step.deviation)
        return solve, step, size + objective.dot(objective.likelihood.solve(noise, change), change)

    def _quadratic(self, objective: Objective, point: Point) -> tuple[NoiseCovariance, Floats]:
        """The Gaussian noise and the residual whose misfit is most like the true one near here."""
        likelihood, own = objective.likelihood, objective.own_residual(point)
        if point.model.curvature is None:
            return likelihood.covariance(likelihood.reweighted(own)), own.copy()
        # Each pixel's true curvature over the one Gauss-Newton assumes. In saturated and in
        # empty pixels it is far above 1, and ignoring it makes them oscillate.
        is_going_well = bool(self.history) and self.history[-1].length == 1
        least = self.least_stiffness if is_going_well else 1
        stiffness = elementwise(
            lambda r, c: np.clip(1 - r * c, least, 1e8), own, point.model.curvature
        )
        variance = elementwise(np.divide, likelihood.reweighted(own), stiffness)
        return likelihood.covariance(variance), elementwise(np.divide, own, stiffness)

    def _solve(
        self, jacobian: LinearOperator, noise: NoiseCovariance, rhs: Floats, reduction: float
    ) -> CGResult:
        system = self.problem._system(jacobian, noise, rhs, self.method, self.rough)
        solve = system._solve(rhs, thresholds.ROUNDOFF, self.weights, reduction)
        self.weights = solve.x
        return solve

    def _lift(self, jacobian: LinearOperator, weights: Floats) -> Offset:
        """``Gᵀ W`` and ``C_0 Gᵀ W``: equation (A5)."""
        dual = jacobian.rmatvec(weights).reshape(self.problem.shape)
        return Offset(dual, self.problem._deviation(dual))

    def _save(
        self, weights: Floats | None, dual: Floats | None = None, final: bool = False
    ) -> None:
        if self.checkpoint is not None and weights is not None:
            self.checkpoint.offer(Snapshot(weights, dual, self.stage), final)

    def _chi2_at(self, objective: Objective, point: Point) -> float:
        return reduced_chi2(
            self.problem, objective.own_residual(point), objective.shared_noise(point)
        )

    def _record(self, solve: CGResult, chi2: float, length: float, inflation: float) -> None:
        self.history.append(Step(solve.residuals, chi2, length, inflation))
        if self.progress is not None:
            self.progress.advance(status=f"reduced χ² {chi2:.3g}")
