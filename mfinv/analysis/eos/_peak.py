"""Climb a noisy log probability of a few parameters, and measure its width."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from mfinv._support import Floats, Progress
from mfinv.parallel import in_parallel

State = TypeVar("State")

_REACH = 2.0  # of the stencil, in standard deviations
_FLATTEST, _SHARPEST = 0.3, 30.0  # how much one round may widen or narrow it, in variance
_NEAR = 1.5  # standard deviations: the quadratic is then trusted to place the peak
_SETTLED = 4.0  # the most by which the last round may narrow it
_LENGTHS = (0.35, 1.0)  # the shares of Newton's step that are tried
_MOST_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class Sample(Generic[State]):
    """The function's value at ``x``, and a state from which to evaluate it nearby."""

    x: Floats
    value: float
    state: State


@dataclass(frozen=True, eq=False)
class Peak(Generic[State]):
    """The maximum, and the inverse of the curvature there."""

    sample: Sample[State]
    covariance: Floats
    found: bool


def find_peak(
    evaluate: Callable[[Floats, State], Sample[State]],
    start: Sample[State],
    covariance: Floats,
    longest: Floats,
) -> Peak[State]:
    """Newton's method, on quadratics through points two standard deviations away.

    The evidence jumps by about 1 wherever a saturated line's best fit changes shape, so its
    derivatives mislead. So wide a stencil sees past the jumps, and its points run in parallel.

    ``covariance`` is a guess at the peak's, and ``longest`` limits each move.
    """
    centre, axes = start, np.linalg.cholesky(covariance)
    stencil, seen = _stencil(len(axes)), [(start.x, start.value)]

    def around(moves: Floats) -> list[Sample[State]]:
        points = centre.x + moves
        return in_parallel(lambda i, _: evaluate(points[i], centre.state), len(points), math.inf)

    with Progress("climbing the evidence", unit="round") as progress:
        for _ in range(_MOST_ROUNDS):
            stencil = -stencil  # so that cubic terms cancel between one round and the next
            fresh = around(stencil @ axes.T)
            seen += [(sample.x, sample.value) for sample in fresh]
            points, values = map(np.array, zip(*seen, strict=True))
            whitened = np.linalg.solve(axes, (points - centre.x).T).T
            slope, curvature = _quadratic(whitened, values - centre.value)
            sharpness, directions = np.linalg.eigh(curvature)
            scales = directions / np.sqrt(np.clip(np.abs(sharpness), _FLATTEST, _SHARPEST))
            axes, step = axes @ scales, scales.T @ slope
            move, distance = axes @ step, float(np.linalg.norm(step))
            progress.advance(status=f"{distance:.1f}σ to go")
            if distance < _NEAR and sharpness[0] > _FLATTEST and sharpness[-1] < _SETTLED:
                return Peak(around(move[None])[0], axes @ axes.T, True)
            move /= max(np.abs(move / longest).max(), 1)
            ahead = around(np.outer(_LENGTHS, move))
            seen += [(sample.x, sample.value) for sample in ahead]
            centre = max(centre, *fresh, *ahead, key=lambda sample: sample.value)
    return Peak(centre, axes @ axes.T, False)


def _stencil(n: int) -> Floats:
    """The fewest points that fix a quadratic: both ends of each axis, and one between each two."""
    unit = np.eye(n)
    between = [
        (-1) ** (i + j) * (unit[i] + unit[j]) / math.sqrt(2)
        for i, j in itertools.combinations(range(n), 2)
    ]
    return np.asarray(_REACH * np.array([*unit, *-unit, *between]))


def _quadratic(points: Floats, values: Floats) -> tuple[Floats, Floats]:
    """``g`` and ``H`` of ``c + gᵀx − xᵀHx / 2``, fitted to the points within about the reach."""
    n = points.shape[1]
    weights = np.exp(-np.square(np.maximum(np.linalg.norm(points, axis=1) - _REACH, 0)))
    products = (points[:, :, None] * points[:, None, :]).reshape(len(points), -1)
    design = np.column_stack([points, -products / 2, np.ones(len(points))])
    terms = np.linalg.lstsq(design * weights[:, None], values * weights)[0]
    return terms[:n], terms[n:-1].reshape(n, n)
