"""How far to go along a Gauss-Newton step."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from mfinv._support import Floats
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._objective import Objective, Offset, Point


class _Move(NamedTuple):
    offset: Offset
    gradient_change: Floats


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

    def gain(self, step: Offset) -> float:
        """The rate at which the objective falls along ``step``."""
        return -self.objective.dot(self._gradient, step.deviation)

    def take(self, step: Offset, gain: float) -> float:
        """Move, and return the fraction of ``step`` that was accepted: zero if none pays."""
        start, length = self.point, 1.0
        while not (trial := self._along(step, length)).value <= start.value - 0.1 * length * gain:
            parabola = gain * length / (2 * (trial.value - start.value + gain * length))
            length *= min(max(parabola, 0.2), 0.7) if math.isfinite(parabola) else 0.2
            if length < thresholds.SHORTEST_STEP:
                return 0.0
        gradient = self.objective.gradient(trial)
        if (offset := self._extrapolate(trial, gradient)) is not None:
            further = self.objective.at(offset)
            if further.value < trial.value:
                trial, gradient = further, self.objective.gradient(further)
            else:
                self._moves.clear()
        self._moves.appendleft(self._move_to(trial, gradient))
        self.point, self._gradient = trial, gradient
        return length

    def renew(self, objective: Objective) -> None:
        """Carry on under a slightly different objective, whose curvature is much the same."""
        self.objective, self.point = objective, objective.at(self.point.offset, self.point.model)
        self._gradient = objective.gradient(self.point)

    def _along(self, step: Offset, length: float) -> Point:
        return self.objective.at(self.point.offset.plus(step, length))

    def _move_to(self, point: Point, gradient: Floats) -> _Move:
        return _Move(point.offset.plus(self.point.offset, -1.0), gradient - self._gradient)

    def _extrapolate(self, trial: Point, gradient: Floats) -> Offset | None:
        dot = self.objective.dot
        moves = [self._move_to(trial, gradient), *self._moves]
        slopes = np.array([dot(gradient, move.offset.deviation) for move in moves])
        hessian = np.empty((len(moves), len(moves)))
        for older, old in enumerate(moves):
            for newer, new in enumerate(moves[: older + 1]):
                # The newer of two moves saw the curvature nearer to here.
                curvature = dot(new.gradient_change, old.offset.deviation)
                hessian[newer, older] = hessian[older, newer] = curvature
        n = len(moves)
        while n and not _safely_convex(hessian[:n, :n]):
            n -= 1
        if not n:
            return None
        amounts = -np.linalg.solve(hessian[:n, :n], slopes[:n])
        if -(amounts @ slopes[:n]) / 2 < thresholds.WORTH_EXTRAPOLATING * (
            self.point.value - trial.value
        ):
            return None
        amounts /= max(1.0, np.abs(amounts).max() / thresholds.FURTHEST_EXTRAPOLATION)
        offset = trial.offset
        for move, amount in zip(moves[:n], amounts, strict=True):
            offset = offset.plus(move.offset, amount)
        return offset


def _safely_convex(hessian: Floats) -> bool:
    diagonal = np.diag(hessian)
    if not (np.isfinite(hessian).all() and (diagonal > 0).all()):
        return False
    return bool(np.linalg.eigvalsh(hessian / np.sqrt(np.outer(diagonal, diagonal)))[0] > 0.02)
