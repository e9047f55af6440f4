"""Minus the log posterior, the argument of the exponential in equation (10), and its descent."""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfinv._support import Bools, Floats, recycling
from mfinv.inference._problem import Problem
from mfinv.models import Linearisation
from mfinv.parallel import elementwise
from mfinv.solvers import dot

# Armijo's condition: a step must gain this share of what its slope promises.
_SUFFICIENT_GAIN = 0.1
# One that does not is shortened by a factor in this range. One that must be cut to this fraction
# does not lead downhill.
_SHARPEST_CUT, _MILDEST_CUT, _SHORTEST_STEP = 0.2, 0.7, 1e-6
# Earlier moves that an extrapolation uses. Each one holds three copies of the fields.
_MOVES_REMEMBERED = 2
# A fit this large keeps them in single precision, unless it is tighter than this. The next whole
# step mends their rounding.
_UNKNOWNS_FOR_SINGLE_MOVES, _TOL_FOR_SINGLE_MOVES = 2_000_000, 1e-7
# It goes at most this many times their length, since the curvature is known only along them.
_FURTHEST_EXTRAPOLATION = 4.0
# It costs one more prediction, so it must promise this share of what the step itself gained.
_WORTH_EXTRAPOLATING = 0.03
# The least eigenvalue of that curvature, scaled to a unit diagonal, that is trusted.
_LEAST_CONVEXITY = 0.02
# A mean change of the continua below the first biases log density by less than 0.1, and one above
# the second is reported even if their errors allow it.
_NOTABLE_DRIFTS = (0.02, 0.1)


@dataclass(frozen=True, eq=False)
class Offset:
    """A change of the fields, ``deviation = C_0 dual``.

    Carrying both means that C_0 never needs inverting: the prior's term is their inner product.
    """

    dual: Floats
    deviation: Floats

    def plus(self, other: "Offset", scale: float = 1.0) -> "Offset":
        """``self + scale · other``."""
        dual = elementwise(lambda x, y: x + scale * y, self.dual, other.dual)
        deviation = elementwise(lambda x, y: x + scale * y, self.deviation, other.deviation)
        return Offset(dual, deviation)


@dataclass(frozen=True, eq=False)
class Point:
    """The fields ``M_0 + offset``, with the model and the objective there."""

    offset: Offset
    model: Linearisation
    penalty: float  # (M − M_0)ᵀ C_0⁻¹ (M − M_0)
    value: float
    own: Floats | None  # the residual less the noise that pixels share, if they share any


class Objective:
    """Half of χ², or of its counterpart for other noise, plus half the prior's penalty.

    Errors of the continuum are relative to ``prediction``, and σ is multiplied by ``inflation``.
    """

    def __init__(self, problem: Problem, prediction: Floats, inflation: float = 1.0) -> None:
        self.problem = problem
        self.inflation = inflation
        likelihood = problem.likelihood.at(prediction, inflation)
        # Only the search for the peak needs the balance, so errors leave the mean flux uncertain.
        self.likelihood = likelihood.balanced() if likelihood.follows_flux else likelihood

    def at(self, offset: Offset, model: Linearisation | None = None) -> Point:
        """Evaluate the objective, and the model too unless it is given."""
        with np.errstate(over="ignore", invalid="ignore"):  # the line search rejects such trials
            model = model or self.problem.forward(offset.deviation)
            misfit, own = self.likelihood.misfit(self._residual(model))
        penalty = self.dot(offset.dual, offset.deviation)
        return Point(offset, model, penalty, (self.problem.team.sum(misfit) + penalty) / 2, own)

    def own_residual(self, point: Point) -> Floats:
        """``D − g(M)``, less the most probable value of the noise that pixels share."""
        return self._residual(point.model) if point.own is None else point.own

    def shared_noise(self, point: Point) -> Floats | None:
        """That value, if pixels share any noise."""
        return None if point.own is None else self._residual(point.model) - point.own

    def gradient(self, point: Point) -> Floats:
        """The derivative with respect to the fields."""
        own = self.own_residual(point)
        pull = point.model.jacobian.rmatvec(
            elementwise(np.divide, own, self.likelihood.reweighted(own))
        )
        return elementwise(np.subtract, point.offset.dual, pull.reshape(self.problem.shape))

    def dot(self, x: Floats, y: Floats) -> float:
        """An inner product over all ranks."""
        return self.problem.team.sum(dot(x, y))

    def _residual(self, model: Linearisation) -> Floats:
        return elementwise(np.subtract, self.problem.survey.values, model.prediction)


def standardised(problem: Problem, residual: Floats) -> Floats:
    """A residual in units of σ; zero at exact pixels."""
    return elementwise(lambda r, s: r / np.where(s > 0, s, np.inf), residual, problem.survey.sigma)


def reduced_chi2(
    problem: Problem, own: Floats, shared: Floats | None, kept: Bools | slice = slice(None)
) -> float:
    """``rᵀ C_d⁻¹ r`` per pixel over all ranks, from each pixel's own and shared part of r."""
    pulls = standardised(problem, own)[kept]
    total = dot(pulls, pulls)
    n_kept = problem.team.sum(len(pulls))
    if shared is not None:
        variance = problem.likelihood.reweighted(own)
        total += dot(own / np.where(problem.survey.sigma > 0, variance, np.inf), shared)
    total = problem.team.sum(total)
    return total / n_kept if n_kept else np.inf


def continuum_drift(problem: Problem, prediction: Floats, shared: Floats | None) -> float:
    """The mean relative change that a fit made to the continua, or 0 if chance explains it."""
    rms, team = problem.likelihood.continuum_sigma, problem.team
    if not problem.likelihood.follows_flux or rms is None or shared is None:
        return 0.0
    drift = team.sum(shared.sum()) / team.sum(prediction.sum())
    lengths = np.diff(problem.survey.offsets)
    chance = np.sqrt(team.sum(np.square(rms[:, 0] * lengths).sum())) / team.sum(lengths.sum())
    least, most = _NOTABLE_DRIFTS
    return drift if abs(drift) > min(max(3 * chance, least), most) else 0.0


class _Move(NamedTuple):
    """The changes of the fields and of the gradient in one move."""

    dual: Floats
    deviation: Floats
    gradient: Floats


class Descent:
    """Moves downhill from ``point``, one proposed step at a time.

    The paper's full step diverges in saturated lines, so each is shortened until it pays. And
    Gauss-Newton misjudges the curvature in a few directions, along which it creeps or oscillates.
    The changes of gradient over the last few moves measure that curvature, so each move ends at
    the minimum over the space that they span, if that is lower still.
    """

    def __init__(self, objective: Objective, point: Point) -> None:
        self.objective = objective
        self.point = point
        self._gradient = objective.gradient(point)
        self._moves: deque[_Move] = deque(maxlen=_MOVES_REMEMBERED)
        problem = objective.problem
        is_huge = problem.team.sum(self._gradient.size) > _UNKNOWNS_FOR_SINGLE_MOVES
        is_loose = problem.objective_tol >= _TOL_FOR_SINGLE_MOVES
        self._precision = np.float32 if is_huge and is_loose else np.float64

    def gain(self, step: Offset) -> float:
        """The rate at which the objective falls along ``step``."""
        return -self.objective.dot(self._gradient, step.deviation)

    @recycling()
    def take(self, step: Offset, gain: float) -> float:
        """Move, and return the fraction of ``step`` that was accepted: zero if none pays."""
        start = self.point.value
        length = 1.0
        while True:
            trial = self.objective.at(self.point.offset.plus(step, length))
            if trial.value <= start - _SUFFICIENT_GAIN * length * gain:
                break
            # The minimum of the parabola through the start, its slope and the trial.
            cut = gain * length / (2 * (trial.value - start + gain * length))
            del trial
            cut = (
                min(max(cut, _SHARPEST_CUT), _MILDEST_CUT) if math.isfinite(cut) else _SHARPEST_CUT
            )
            length *= cut
            if length < _SHORTEST_STEP:
                return 0.0
        move = self._move_to(trial)
        del trial  # each point of a large fit takes hundreds of megabytes
        offset = self._extrapolated([move, *self._moves], start)
        if offset is not None:
            further = self.objective.at(offset)
            if further.value < self.point.value:
                for whole, rest in zip(move, self._move_to(further), strict=True):
                    np.add(whole, rest, out=whole)
            else:
                self._moves.clear()
        self._moves.appendleft(move)
        return length

    def renew(self, objective: Objective) -> None:
        """Carry on under a slightly different objective, whose curvature is much the same."""
        self.objective = objective
        self.point = objective.at(self.point.offset, self.point.model)
        self._gradient = objective.gradient(self.point)

    def _move_to(self, point: Point) -> _Move:
        before = self.point.offset.dual, self.point.offset.deviation, self._gradient
        self.point = point
        self._gradient = self.objective.gradient(point)
        after = point.offset.dual, point.offset.deviation, self._gradient
        pairs = zip(after, before, strict=True)
        return _Move(*(elementwise(np.subtract, *pair, dtype=self._precision) for pair in pairs))

    def _extrapolated(self, moves: list[_Move], last_value: float) -> Offset | None:
        """The minimum along these moves, newest first, if it promises enough."""
        dot, here = self.objective.dot, self.point
        slopes = np.array([dot(self._gradient, move.deviation) for move in moves])
        hessian = np.empty((len(moves), len(moves)))
        for older, old in enumerate(moves):
            for newer, new in enumerate(moves[: older + 1]):
                # The newer of two moves saw the curvature nearer to here.
                hessian[newer, older] = hessian[older, newer] = dot(new.gradient, old.deviation)
        n = len(moves)
        while n and not _safely_convex(hessian[:n, :n]):
            n -= 1
        if not n:
            return None
        amounts = -np.linalg.solve(hessian[:n, :n], slopes[:n])
        if -(amounts @ slopes[:n]) / 2 < _WORTH_EXTRAPOLATING * (last_value - here.value):
            return None
        amounts /= max(1.0, np.abs(amounts).max() / _FURTHEST_EXTRAPOLATION)

        def combined(start: Floats, *changes: Floats) -> Floats:
            return sum(map(np.multiply, amounts, changes), start)

        return Offset(
            elementwise(combined, here.offset.dual, *(move.dual for move in moves[:n])),
            elementwise(combined, here.offset.deviation, *(move.deviation for move in moves[:n])),
        )


def _safely_convex(hessian: Floats) -> bool:
    diagonal = np.diag(hessian)
    if not (np.isfinite(hessian).all() and (diagonal > 0).all()):
        return False
    return bool(
        np.linalg.eigvalsh(hessian / np.sqrt(np.outer(diagonal, diagonal)))[0] > _LEAST_CONVEXITY
    )
