"""The Tarantola-Valette iteration of equation (A3): Gauss-Newton, with inexact solves."""

import dataclasses
import hashlib
import logging
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pylops import LinearOperator

from mfinv._support import Floats, PathLike, Progress, recycling, stage, storable
from mfinv.errors import InputError, option
from mfinv.inference._checkpoint import Checkpoint
from mfinv.inference._objective import Descent, Objective, Offset, Point, reduced_chi2
from mfinv.inference._problem import Problem, prior_covariance, system_about
from mfinv.models import as_model, respond
from mfinv.operators import NoiseCovariance
from mfinv.parallel import elementwise
from mfinv.priors import engine_of
from mfinv.solvers import CGResult, Choice, IterativeSolver
from mfinv.survey import digest

# Exact pixels count as met within this fraction of the field's size, finer than a plot shows.
_EXACT_MISS = 1e-3
# A pixel's true curvature may be negative, so it is kept above this share of the usual one.
# That of a pointwise model is exact, and can be trusted further.
_LEAST_STIFFNESS, _LEAST_POINTWISE_STIFFNESS, _MOST_STIFFNESS = 0.5, 0.1, 1e8
# Heavy tails give the objective false minima, which vanish while the noise is inflated.
_ROBUST_ANNEALING = (30.0, 10.0, 3.0)
# A stage of annealing only has to find the right valley: it has this tolerance, and one of this
# many parts of the steps.
_STAGE_TOL, _STAGE_PARTS = 1e-2, 10
# A simpler model cannot fit the data closely, so its fit has more noise and stops early.
_SIMPLER_INFLATION, _SIMPLER_TOL = 3.0, 0.25
# A small fit goes past tol by this factor, to allow for the steps that would have followed. In one
# whose prior term is huge those are costly, and move only a few pixels among millions.
_SMALL_FIT_MARGIN, _HUGE_PENALTY = 0.02, 1e7
# A step is not tried if the objective falls along it by less than this share of what it should.
_LEAST_AGREEMENT = 0.25
# Sums over pixels are good to about this fraction.
_ROUNDOFF = 1e-13
_RESTART_TOL = 1e-5

_log = logging.getLogger("mfinv.inference")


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
    """Where the iteration ended: ``M = M_0 + C_0 dual``, and any noise that pixels share.

    Each of the ``methods`` is what was to be chosen, the name of the choice, and its reason.
    """

    dual: Floats
    prediction: Floats
    converged: bool
    message: str
    history: tuple[Step, ...]
    shared_noise: Floats | None = None
    methods: tuple[tuple[str, str, str], ...] = ()
    resumed: bool = False


class _State(NamedTuple):
    """How far a fit has come: W, and for a non-linear fit its dual and stage of annealing."""

    weights: Floats
    dual: Floats | None = None
    stage: int = 0


class _FitCheckpoint(Checkpoint[_State]):
    """Any state is a valid start, so ranks killed between two saves may disagree harmlessly."""

    format = "mfinv checkpoint"
    is_shared_out = True

    def __init__(self, path: PathLike | None, interval: float, problem: Problem) -> None:
        super().__init__(path, interval, problem.team)
        self._fingerprint = "" if path is None else _fingerprint(problem)

    def write(self, file: Any, state: _State) -> None:
        file.attrs.update(fingerprint=self._fingerprint, stage=state.stage)
        file["weights"] = state.weights
        if state.dual is not None:
            file["dual"] = state.dual

    def read(self, file: Any) -> _State | None:
        if file.attrs["fingerprint"] != self._fingerprint:
            return None
        dual = file["dual"][()] if "dual" in file else None
        return _State(file["weights"][()], dual, int(file.attrs["stage"]))


def _fingerprint(problem: Problem) -> str:
    description = f"{problem.model!r} {problem.prior!r} {problem.settings.robust}"
    description += "" if problem.noise is None else f" {problem.noise!r}"
    description += "" if problem.tracers is None else f" {problem.tracers!r}"
    hasher = hashlib.sha256(re.sub(r" at 0x\w+", "", description).encode())
    hasher.update(digest(problem.survey).encode())
    hasher.update(np.ascontiguousarray(problem.lattice.z).data)
    return hasher.hexdigest()


def find_mode(
    problem: Problem,
    start: Floats | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_interval: float = 60.0,
) -> Fit:
    """Maximise the posterior, from the prior's mean or from the dual of an earlier fit."""
    if problem.volume is not None:
        raise InputError(
            f"the most probable field under {type(problem.model).__name__} is no better than a "
            "linear map, unlike the mean: use mfinv.sample_posterior"
        )
    saver = _FitCheckpoint(checkpoint, checkpoint_interval, problem)
    with saver.saving():
        with stage("making the prior's covariance"):
            engine = engine_of(problem.covariance)
        _log.info("covariance: %s", engine)
        with stage("solving"):
            if problem.is_linear:
                fit = _solve_linear(problem, saver)
            else:
                with Progress("fitting") as progress:
                    fit = _GaussNewton(problem, saver, progress).run(start)
    message = fit.message + ("; it resumed from a checkpoint" if saver.resumed else "")
    _log.info("%s", message)
    methods = (("covariance", *engine), *fit.methods)
    return dataclasses.replace(fit, message=message, methods=methods, resumed=saver.resumed)


def _solve_linear(problem: Problem, checkpoint: _FitCheckpoint) -> Fit:
    """For a linear model the first step lands on the answer."""
    data = problem.survey.values
    model = problem.forward(np.zeros(problem.shape))
    likelihood = problem.likelihood.at(model.prediction)
    noise = likelihood.covariance(likelihood.variance)
    system = problem.system(model.jacobian, noise, data - model.prediction)

    earlier = checkpoint.load()
    solve = system.solver.solve(
        system,
        system.rhs,
        problem.residual_tol,
        start=None if earlier is None else earlier.weights,
        callback=lambda weights: checkpoint.offer(_State(weights)),
    )
    checkpoint.offer(_State(solve.x))

    offset = _offset_of(problem, model.jacobian, solve.x)
    prediction = model.prediction + model.jacobian.matvec(offset.deviation.ravel())
    own = data - prediction
    shared = None
    if not likelihood.is_white:
        residual = own
        own = system.noise.variance * solve.x
        shared = residual - own
    trouble = _unmet_constraints(problem, own) if solve.converged else solve.message
    return Fit(
        offset.dual,
        prediction,
        converged=not trouble,
        message=trouble or solve.message,
        history=(Step(solve.residuals, reduced_chi2(problem, own, shared)),),
        shared_noise=shared,
        methods=(("preconditioner", *system.choice),),
    )


def _offset_of(problem: Problem, jacobian: LinearOperator, weights: Floats) -> Offset:
    """``Gᵀ W`` and ``C_0 Gᵀ W``: equation (A5)."""
    dual = jacobian.rmatvec(weights).reshape(problem.shape)
    return Offset(dual, problem.deviation(dual))


def _unmet_constraints(problem: Problem, residual: Floats) -> str:
    exact = np.flatnonzero(problem.survey.sigma == 0)
    sigma = np.broadcast_to(problem.pixel_sigma, residual.shape)[exact]
    scale = (np.abs(problem.survey.values[exact]) + sigma).max(initial=1e-300)
    miss = problem.team.max(np.abs(residual[exact]).max(initial=0) / scale)
    if miss < max(_EXACT_MISS, 30 * problem.residual_tol):
        return ""
    return (
        f"did not converge: exact pixels are missed by up to {miss:.1%}, since they contradict "
        "one another or are rougher than the prior allows; give them some noise"
    )


class _Forcing:
    """How exact the solve of each step is: the forcing term of an inexact Newton method.

    Attributes
    ----------
    reduction : float
        The factor by which the solve cuts its residual.
    rough : LinearOperator or None
        A far cheaper approximation of C_0 for it to use. That changes the step a little, but not
        the point at which the step vanishes.
    """

    # The next linearisation spoils any more than this. With a rough C_0 the iterations are cheap
    # beside the rest of a step, so they go further.
    USUAL, USUAL_IF_ROUGH = 0.03, 0.01
    # If a solve must be more exact than the first to point downhill, a rough C_0 may be to blame.
    # If it still points uphill at the second, the Jacobian is wrong.
    FINEST_IF_ROUGH, FINEST = 3e-4, 1e-8
    # Past so many sightlines a rough C_0 is used, if it cuts the prior's reach to this fraction.
    MANY_LINES, ROUGH_REACH = 500, 0.75
    # The objective's fall along a step, over what an exact solve would give, is too far from 1
    # outside this range, and closer than it need be within this distance.
    FAIR_AGREEMENT, CLOSE_AGREEMENT = (0.8, 1.25), 0.03

    def __init__(self, problem: Problem) -> None:
        self.rough: LinearOperator | None = None
        if problem.team.sum(problem.survey.n_sightlines) > self.MANY_LINES:
            accuracy = dataclasses.replace(problem.accuracy, is_rough=True)
            full_reach = problem.prior.reach(problem.accuracy, problem.fields)
            if problem.prior.reach(accuracy, problem.fields) < self.ROUGH_REACH * full_reach:
                self.rough = prior_covariance(problem, accuracy)
        self._first = self.USUAL if self.rough is None else self.USUAL_IF_ROUGH
        self.reduction = self._first

    def restart(self) -> None:
        """Begin a stage of annealing."""
        self.reduction = self._first

    def adapt(self, agreement: float, history: list[Step]) -> None:
        """Tighten the solves if the last step was poor, and loosen them if it was very good."""
        has_moved = [step.length > 0 for step in history[-2:]]
        lowest, highest = self.FAIR_AGREEMENT
        if has_moved == [False, False]:
            self.reduction /= 100
        elif not has_moved[-1] or not lowest < agreement < highest:
            self.reduction /= 3
        elif abs(agreement - 1) < self.CLOSE_AGREEMENT and self.reduction < self.USUAL / 3:
            self.reduction = min(2 * self.reduction, self.USUAL / 3)
        if self.reduction < self.FINEST_IF_ROUGH:
            self.rough = None


class _GaussNewton:
    """The iteration of a non-linear fit."""

    def __init__(self, problem: Problem, checkpoint: _FitCheckpoint, progress: Progress) -> None:
        self.problem = problem
        self.checkpoint = checkpoint
        self.progress = progress
        self.forcing = _Forcing(problem)
        self.history: list[Step] = []
        self.stage = 0
        self.weights: Floats | None = None  # W, from which the next solve starts
        self.solver: IterativeSolver | None = None
        self.choice = Choice("", "")

    def run(self, start: Floats | None) -> Fit:
        """Iterate through each stage of the annealing, and then with the true noise."""
        problem = self.problem
        inflations = (*self._annealing(has_start=start is not None), 1.0)
        earlier = self.checkpoint.load()
        if earlier is not None:
            self.weights, start = earlier.weights, earlier.dual
            self.stage = min(int(problem.team.min(earlier.stage)), len(inflations) - 1)
        point = self._first_point(start)
        for inflation in inflations[self.stage :]:
            objective = Objective(problem, point.model.prediction, inflation)
            descent = Descent(objective, objective.at(point.offset, point.model))
            del point  # the descent frees it once it has moved on
            trouble = self._descend(descent)
            point = descent.point
            self.stage += 1
        ending = f"after {len(self.history)} Gauss-Newton steps"
        return Fit(
            point.offset.dual,
            point.model.prediction,
            converged=not trouble,
            message=f"did not converge {ending}: {trouble}" if trouble else f"converged {ending}",
            history=tuple(self.history),
            shared_noise=descent.objective.shared_noise(point),
            methods=(("preconditioner", *self.choice),),
        )

    def _descend(self, descent: Descent) -> str:
        """Step until one gains too little to matter. Returns what went wrong, if anything."""
        problem, forcing = self.problem, self.forcing
        inflation = descent.objective.inflation
        most_steps = problem.settings.max_steps
        if inflation != 1:
            most_steps = len(self.history) + max(most_steps // _STAGE_PARTS, 1)
        forcing.restart()
        while len(self.history) < most_steps:
            solve, step, size = self._propose(descent.objective, descent.point)
            is_last = size <= self._negligible_size(descent.point, inflation)
            gain = descent.gain(step)
            length = descent.take(step, gain) if gain > _LEAST_AGREEMENT * size else 0.0
            del step  # each vector of a large fit takes tens of megabytes
            if problem.likelihood.follows_flux and length:
                descent.renew(Objective(problem, descent.point.model.prediction, inflation))
            self._record(solve, descent.objective, descent.point, length)
            self.checkpoint.offer(_State(solve.x, descent.point.offset.dual, self.stage))

            if not solve.converged and forcing.rough is not None:
                forcing.rough = None
            elif not solve.converged:
                return solve.message
            elif is_last:
                return ""
            elif not length and forcing.reduction < forcing.FINEST:
                return (
                    "no step lowers the misfit; check the model's Jacobian with "
                    f"mfinv.operators.check_jacobian, or loosen {option('tol')}"
                )
            else:
                forcing.adapt(gain / size, self.history)
        return (
            f"reduced χ² is {self.history[-1].reduced_chi2:.3g}; raise max_steps or loosen tol, "
            "or if χ² is high, pass robust=True or annealing=(30, 10, 3)"
        )

    def _negligible_size(self, point: Point, inflation: float) -> float:
        """The squared length of a step, in posterior σ, that ends a stage."""
        tol = _STAGE_TOL
        if inflation == 1:
            margin = min(max(point.penalty / _HUGE_PENALTY, _SMALL_FIT_MARGIN), 1)
            tol = self.problem.objective_tol * margin
        return max(tol * point.penalty, _ROUNDOFF * point.value)

    @recycling()
    def _propose(self, objective: Objective, point: Point) -> tuple[CGResult, Offset, float]:
        """Solve equation (A4): the result, the step, and its squared length in posterior σ."""
        jacobian, likelihood = point.model.jacobian, objective.likelihood
        noise, rhs = self._quadratic(objective, point)
        if self.forcing.rough is None:
            rhs += jacobian.matvec(point.offset.deviation.ravel())
        else:
            rhs += jacobian.matvec(self.forcing.rough.matvec(point.offset.dual.ravel()))
        shared = objective.shared_noise(point)
        if shared is not None:
            rhs += shared
            if self.weights is not None and likelihood.follows_flux:
                # Under the new U the last W would stand for a wildly different continuum.
                self.weights = likelihood.solve(noise, noise.variance * self.weights + shared)
        solve = self._solve(jacobian, noise, rhs)
        step = _offset_of(self.problem, jacobian, solve.x).plus(point.offset, -1.0)
        change = jacobian.matvec(step.deviation.ravel())
        size = objective.dot(step.dual, step.deviation)
        size += objective.dot(likelihood.solve(noise, change), change)
        return solve, step, size

    def _quadratic(self, objective: Objective, point: Point) -> tuple[NoiseCovariance, Floats]:
        """The Gaussian noise and the residual whose misfit is most like the true one near here."""
        likelihood = objective.likelihood
        own = objective.own_residual(point)
        if point.model.curvature is None:
            return likelihood.covariance(likelihood.reweighted(own)), own.copy()
        least = 1.0
        if self.history and self.history[-1].length == 1:  # the fit is going well
            is_pointwise = self.problem.pointwise is not None
            least = _LEAST_POINTWISE_STIFFNESS if is_pointwise else _LEAST_STIFFNESS
        # Each pixel's true curvature over the one Gauss-Newton assumes. In saturated and in
        # empty pixels it is far above 1, and ignoring it makes them oscillate.
        stiffness = elementwise(
            lambda r, c: np.clip(1 - r * c, least, _MOST_STIFFNESS), own, point.model.curvature
        )
        variance = elementwise(np.divide, likelihood.reweighted(own), stiffness)
        return likelihood.covariance(variance), elementwise(np.divide, own, stiffness)

    def _solve(self, jacobian: LinearOperator, noise: NoiseCovariance, rhs: Floats) -> CGResult:
        system = self.problem.system(jacobian, noise, rhs, self.solver, self.forcing.rough)
        self.solver = system.solver
        solve = self.solver.solve(system, rhs, _ROUNDOFF, self.weights, self.forcing.reduction)
        self.weights = solve.x
        self.choice = system.choice
        return solve

    def _annealing(self, has_start: bool) -> tuple[float, ...]:
        problem = self.problem
        if problem.settings.annealing is not None or has_start:
            return tuple(problem.settings.annealing or ())
        if problem.likelihood.tails is not None:
            return _ROBUST_ANNEALING
        return tuple(problem.needs.annealing or ())

    def _first_point(self, start: Floats | None) -> Point:
        problem = self.problem
        if start is None:
            start = _start_from_simpler_model(problem)
        offset = Offset(np.zeros(problem.shape), np.zeros(problem.shape))
        if start is not None:
            offset = Offset(start, problem.deviation(start))
        with np.errstate(over="ignore", invalid="ignore"):
            model = problem.forward(offset.deviation)
        if problem.team.any(not np.isfinite(model.prediction).all()):
            raise InputError("the model's prediction is not finite at the prior's mean")
        objective = Objective(problem, model.prediction)
        point = objective.at(offset, model)
        pointwise = problem.pointwise
        if start is not None or pointwise is None or pointwise.estimate is None:
            return point

        # Linearised about each pixel's own estimate, the first step lands near the answer and
        # does not overshoot into saturation, where the data lose their grip.
        field = pointwise.estimate(problem.survey)
        response = respond(pointwise, field, problem.survey)
        jacobian = problem.interpolation.scaled(response.slope)
        likelihood = Objective(problem, response.prediction).likelihood
        rhs = response.slope * (field - problem.prior.mean_on(problem.survey))
        solve = self._solve(jacobian, likelihood.covariance(likelihood.variance), rhs)
        guess = objective.at(_offset_of(problem, jacobian, solve.x))
        better = guess if guess.value < point.value else point
        self._record(solve, objective, better, float(better is guess))
        return better

    def _record(self, solve: CGResult, objective: Objective, point: Point, length: float) -> None:
        own, shared = objective.own_residual(point), objective.shared_noise(point)
        chi2 = reduced_chi2(self.problem, own, shared)
        self.history.append(Step(solve.residuals, chi2, length, objective.inflation))
        _log.debug("step %d: length %.2g, reduced χ² %.4g", len(self.history), length, chi2)
        self.progress.advance(status=f"reduced χ² {chi2:.3g}")


def _start_from_simpler_model(problem: Problem) -> Floats | None:
    """The dual of a quick fit with fewer fields, if the model has such a version."""
    model = as_model(problem.model).simpler()
    if model is None:
        return None
    survey = dataclasses.replace(problem.survey, sigma=_SIMPLER_INFLATION * problem.survey.sigma)
    simpler = problem.replace(
        survey=survey, model=model, tol=_SIMPLER_TOL, objective_tol=None, annealing=None
    )
    start = np.zeros(problem.shape)
    start[: len(simpler.fields)] = find_mode(simpler).dual
    return start


def start_near(fit: Fit, solved: Problem, problem: Problem, scale: float) -> Floats:
    """A dual for ``problem``, whose fields predict what the ``fit`` of ``solved`` does.

    The fit's own dual would not do, since a small change of prior would move the whole field. The
    two problems share a lattice, and ``scale`` turns the old first field into the new model's.
    """
    fields = solved.mean + solved.deviation(fit.dual)
    fields[0] *= scale
    deviation = fields - problem.mean
    model = dataclasses.replace(problem.forward(deviation), prediction=fit.prediction)
    system = system_about(problem, deviation, model)
    weights = system.solver.solve(system, system.rhs, _RESTART_TOL).x
    return np.asarray(model.jacobian.rmatvec(weights)).reshape(problem.shape)
