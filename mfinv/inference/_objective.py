"""Minus the log posterior, the argument of the exponential in (fpost)."""

from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats
from mfinv.inference._problem import Problem
from mfinv.models import Linearisation
from mfinv.solvers import dot

DEGREES_OF_FREEDOM = 4.0  # of robust noise
OUTLIER_SIGMAS = 4.0


@dataclass(frozen=True, eq=False)
class Offset:
    """A change of the fields, ``deviation = C_0 dual``.

    Carrying both means that C_0 never needs inverting: the prior's term is their inner product.
    """

    dual: Floats
    deviation: Floats

    def plus(self, other: "Offset", scale: float = 1.0) -> "Offset":
        """``self + scale · other``."""
        return Offset(self.dual + scale * other.dual, self.deviation + scale * other.deviation)


@dataclass(frozen=True, eq=False)
class Point:
    """The fields ``M_0 + offset``, with the model and the objective there."""

    offset: Offset
    model: Linearisation
    penalty: float  # (M − M_0)ᵀ C_0⁻¹ (M − M_0)
    value: float


class Objective:
    """Half of χ², or of its Student's t counterpart, plus half the prior's penalty."""

    def __init__(self, problem: Problem, inflation: float = 1.0) -> None:
        self.problem, self.inflation = problem, inflation
        self._variance: Floats = np.square(problem.survey.sigma * inflation)

    def at(self, offset: Offset, model: Linearisation | None = None) -> Point:
        """Evaluate the objective, and the model too unless it is given."""
        with np.errstate(over="ignore", invalid="ignore"):  # the line search rejects such trials
            model = model or self.problem.forward(offset.deviation)
            squares = np.square(self.residual(model)) / self._variance
            if self.problem.settings.robust:
                squares = (DEGREES_OF_FREEDOM + 1) * np.log1p(squares / DEGREES_OF_FREEDOM)
            misfit = self.problem.team.sum(float(squares.sum()))
        penalty = self.dot(offset.dual, offset.deviation)
        return Point(offset, model, penalty, (misfit + penalty) / 2)

    def residual(self, model: Linearisation) -> Floats:
        """``D − g(M)``."""
        return self.problem.survey.values - model.prediction

    def variance(self, model: Linearisation) -> Floats:
        """The diagonal C_d of the Gaussian noise that has this objective's gradient here."""
        if not self.problem.settings.robust:
            return self._variance
        squares: Floats = np.square(self.residual(model))
        return (DEGREES_OF_FREEDOM * self._variance + squares) / (DEGREES_OF_FREEDOM + 1)

    def gradient(self, point: Point) -> Floats:
        """The derivative with respect to the fields."""
        pull = point.model.jacobian.rmatvec(self.residual(point.model) / self.variance(point.model))
        return np.asarray(point.offset.dual - pull.reshape(self.problem.shape))

    def dot(self, x: Floats, y: Floats) -> float:
        """An inner product over all ranks."""
        return self.problem.team.sum(dot(x, y))


def standardised(problem: Problem, prediction: Floats) -> Floats:
    """Data less prediction, in units of σ; zero at exact pixels."""
    survey = problem.survey
    return (survey.values - prediction) / np.where(survey.sigma > 0, survey.sigma, np.inf)
