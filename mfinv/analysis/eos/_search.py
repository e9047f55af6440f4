"""Climb the evidence over T̄, β and the prior, and measure the width of its peak."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from mfinv._support import Floats, Progress
from mfinv.analysis.eos._estimate import Estimate
from mfinv.analysis.eos._trials import Trial
from mfinv.errors import InputError
from mfinv.models import Thermal, amplitude_at
from mfinv.parallel import in_parallel
from mfinv.priors import SeparablePrior
from mfinv.survey import Survey

State = TypeVar("State")

_REACH = 2.0  # of the stencil, in standard deviations
_FLATTEST, _SHARPEST = 0.3, 30.0  # how much one round may widen or narrow it, in variance
_NEAR = 1.5  # standard deviations: the quadratic is then trusted to place the peak
_SETTLED = 4.0  # the most by which the last round may narrow it
_LENGTHS = (0.35, 1.0)  # the shares of Newton's step that are tried
_MOST_ROUNDS = 12

BETA = 4  # the last coordinate, which a vector leaves out if β is held

# Lines that are just saturated tell most about the temperature. This is their optical depth.
_SATURATED = 4.0
# A shorter prior is white noise on the lattice, and Laplace's approximation overrates its evidence.
_SHORTEST_LENGTH = 15.0  # km/s
_MIDDLE_BETA, _BETA_RANGE = 0.25, 0.75  # all that Thermal accepts
_WIDTHS = np.array([1.5, 1.0, 1.0, 2.0, 0.4])  # of the weak priors on the coordinates
_USUAL_ERRORS, _USUAL_PATH = np.array([0.08, 0.08, 0.15, 0.25, 0.08]), 4000.0  # km/s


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


class Parameters:
    """Turns a vector into a model and a prior. In it, the evidence is nearly a round Gaussian.

    The data measure optical depth, so the coordinates describe that, and do not shift with β:

    0. ln T at the density that gives just saturated lines;
    1. the log of the rms of ln τ;
    2. the log of the prior's length over that variance, which sets the power on small scales;
    3. the mean of ln τ;
    4. β, stretched so that its limits lie at infinity. Without it, β is the model's.
    """

    def __init__(self, survey: Survey, model: Thermal, prior: SeparablePrior) -> None:
        self._model, self._prior = model, prior
        self._shortest = _SHORTEST_LENGTH / survey.kms_per_mpc
        amplitude = np.median(amplitude_at(model.amplitude, survey, survey.z))
        self.log_density = math.log(_SATURATED / amplitude) / model.alpha
        rms = model.alpha * prior.sigma
        self.start = np.array(
            [
                math.log(model.temperature) + 2 * model.beta * self.log_density,
                math.log(rms),
                math.log(max(prior.along.length, self._shortest) / rms**2),
                model.alpha * prior.mean,
                math.atanh((model.beta - _MIDDLE_BETA) / _BETA_RANGE * (1 - 1e-12)),
            ]
        )
        lengths = survey.z[survey.offsets[1:] - 1] - survey.z[survey.offsets[:-1]]
        path = max(lengths.sum() * survey.kms_per_mpc, _USUAL_PATH / 8)
        self.errors: Floats = _USUAL_ERRORS * math.sqrt(_USUAL_PATH / path)
        self.longest_moves: Floats = _WIDTHS / 2

    def model(self, x: Floats) -> Thermal:
        beta = self._model.beta
        if len(x) > BETA:
            beta = _MIDDLE_BETA + _BETA_RANGE * math.tanh(x[BETA])
        temperature = math.exp(x[0] - 2 * beta * self.log_density)
        return dataclasses.replace(self._model, temperature=temperature, beta=beta)

    def prior(self, x: Floats) -> SeparablePrior:
        alpha = self.model(x).alpha
        kernel: Any = self._prior.along
        along = dataclasses.replace(
            kernel, length=math.hypot(self._shortest, math.exp(x[2] + 2 * x[1]))
        )
        return SeparablePrior(math.exp(x[1]) / alpha, along, self._prior.across, x[3] / alpha)

    def log_prior(self, x: Floats) -> float:
        """Wide Gaussians about the start, which matter only where the data say nothing."""
        return -float(np.square((x - self.start[: len(x)]) / _WIDTHS[: len(x)]).sum()) / 2

    def estimate(self, x: Floats, covariance: Floats) -> Estimate:
        """T̄ and β, with the prior's parameters marginalised."""
        model, jacobian = self.model(x), np.zeros((2, len(x)))  # of (ln T̄, β)
        jacobian[0, 0] = 1
        if len(x) > BETA:
            slope = _BETA_RANGE / math.cosh(x[BETA]) ** 2
            jacobian[:, BETA] = -2 * self.log_density * slope, slope
        mean = np.array([math.log(model.temperature), model.beta])
        return Estimate(mean, jacobian @ covariance @ jacobian.T)


def checked_prior(prior: object) -> SeparablePrior:
    """Return ``prior`` if its σ, length and mean are numbers that a fit can change."""
    if not (
        isinstance(prior, SeparablePrior)
        and "length" in getattr(prior.along, "__dataclass_fields__", ())
        and isinstance(prior.sigma, float)
        and isinstance(prior.mean, float)
    ):
        raise InputError(
            "to be fitted, the prior must be a SeparablePrior with one sigma, one mean and one "
            "of mfinv's kernels along; scan_equation_of_state takes any prior"
        )
    return prior


def climb_with_beta(parameters: Parameters, held: Peak[Trial]) -> Peak[Trial]:
    """Go on from the peak at which β was held."""
    guess = np.diag(parameters.errors**2)
    guess[:BETA, :BETA] = held.covariance
    start = np.append(held.sample.x, parameters.start[BETA])
    return climb(parameters, start, held.sample.state, guess)


def climb(parameters: Parameters, start: Floats, trial: Trial, guess: Floats) -> Peak[Trial]:
    """Find the peak from ``start``, where the fit is ``trial``. ``guess`` is at its covariance."""

    def scored(x: Floats, trial: Trial) -> Sample[Trial]:
        return Sample(x, trial.log_evidence + parameters.log_prior(x), trial)

    def evaluate(x: Floats, near: Trial) -> Sample[Trial]:
        return scored(x, near.refit(parameters.model(x), parameters.prior(x)))

    return find_peak(evaluate, scored(start, trial), guess, parameters.longest_moves[: len(start)])
