"""Minus the log posterior, the argument of the exponential in equation (10)."""

from dataclasses import dataclass

import numpy as np

from mfinv._support import Bools, Floats
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._problem import Problem
from mfinv.models import Linearisation
from mfinv.parallel import elementwise
from mfinv.solvers import dot


@dataclass(frozen=True, eq=False)
class Offset:
    """A change of the fields, ``deviation = C_0 dual``.

    Carrying both means that C_0 never needs inverting: the prior's term is their inner product.
    """

    dual: Floats
    deviation: Floats

    def plus(self, other: "Offset", scale: float = 1.0) -> "Offset":
        """``self + scale · other``."""
        pairs = (self.dual, other.dual), (self.deviation, other.deviation)
        return Offset(*(elementwise(lambda x, y: x + scale * y, *pair) for pair in pairs))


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
        self.problem, self.inflation = problem, inflation
        likelihood = problem._likelihood_at(prediction, inflation)
        # Only the search for the peak needs the balance, so errors leave the mean flux uncertain.
        self.likelihood = likelihood.balanced() if problem._noise_follows_flux else likelihood

    def at(self, offset: Offset, model: Linearisation | None = None) -> Point:
        """Evaluate the objective, and the model too unless it is given."""
        with np.errstate(over="ignore", invalid="ignore"):  # the line search rejects such trials
            model = model or self.problem._forward(offset.deviation)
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
    total, n_kept = dot(pulls, pulls), problem.team.sum(len(pulls))
    if shared is not None:
        variance = problem.likelihood.reweighted(own)
        total += dot(own / np.where(problem.survey.sigma > 0, variance, np.inf), shared)
    total = problem.team.sum(total)
    return total / n_kept if n_kept else np.inf


def continuum_drift(problem: Problem, prediction: Floats, shared: Floats | None) -> float:
    """The mean relative change that a fit made to the continua, or 0 if chance explains it."""
    rms, team = problem.likelihood.continuum_sigma, problem.team
    if not problem._noise_follows_flux or rms is None or shared is None:
        return 0.0
    drift, lengths = (
        team.sum(shared.sum()) / team.sum(prediction.sum()),
        np.diff(problem.survey.offsets),
    )
    chance = np.sqrt(team.sum(np.square(rms[:, 0] * lengths).sum())) / team.sum(lengths.sum())
    least, most = thresholds.NOTABLE_DRIFTS
    return drift if abs(drift) > min(max(3 * chance, least), most) else 0.0
