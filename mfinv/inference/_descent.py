"""How far to go along a Gauss-Newton step."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from mfinv._support import Floats, recycling
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._objective import Objective, Offset, Point
from mfinv.parallel import elementwise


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
        self.objective, self.point = objective, point
        self._gradient = objective.gradient(point)
        self._moves: deque[_Move] = deque(maxlen=thresholds.MOVES_REMEMBERED)
        problem = objective.problem
        is_huge = problem.team.sum(self._gradient.size) > thresholds.UNKNOWNS_FOR_SINGLE_MOVES
        is_loose = problem.objective_tol >= thresholds.TOL_FOR_SINGLE_MOVES
        self._precision = np.float32 if is_huge and is_loose else np.float64

    def gain(self, step: Offset) -> float:
        """The rate at which the objective falls along ``step``."""
        return -self.objective.dot(self._gradient, step.deviation)

    @recycling()
    def take(self, step: Offset, gain: float) -> float:
        """Move, and return the fraction of ``step`` that was accepted: zero if none pays."""
        start, length = self.point.value, 1.0
        while not (trial := self._along(step, length)).value <= start - 0.1 * length * gain:
            parabola = gain * length / (2 * (trial.value - start + gain * length))
            length *= min(max(parabola, 0.2), 0.7) if math.isfinite(parabola) else 0.2
            del trial
            if length < thresholds.SHORTEST_STEP:
                return 0.0
        move = self._move_to(trial)
        del trial  # each point of a large fit takes hundreds of megabytes
        if (offset := self._extrapolated([move, *self._moves], start)) is not None:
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
        self.objective, self.point = objective, objective.at(self.point.offset, self.point.model)
        self._gradient = objective.gradient(self.point)

    def _along(self, step: Offset, length: float) -> Point:
        return self.objective.at(self.point.offset.plus(step, length))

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
        if -(amounts @ slopes[:n]) / 2 < thresholds.WORTH_EXTRAPOLATING * (last_value - here.value):
            return None
        amounts /= max(1.0, np.abs(amounts).max() / thresholds.FURTHEST_EXTRAPOLATION)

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
    return bool(np.linalg.eigvalsh(hessian / np.sqrt(np.outer(diagonal, diagonal)))[0] > 0.02)
