"""Coordinates for T̄, β and the prior, in which the evidence is close to a round Gaussian."""

import dataclasses
import math
from typing import Any

import numpy as np

from mfinv._support import Floats
from mfinv.analysis.eos._estimate import Estimate
from mfinv.errors import InputError
from mfinv.models import Thermal, amplitude_at
from mfinv.priors import SeparablePrior
from mfinv.survey import Survey

BETA = 4  # the last coordinate, which a vector leaves out if β is held

# Lines that are just saturated tell most about the temperature.
_PIVOT_DEPTH = 4.0
# A shorter prior is white noise on the lattice, and Laplace's approximation overrates its evidence.
_SHORTEST_LENGTH = 15.0  # km/s
_MIDDLE_BETA, _BETA_RANGE = 0.25, 0.75  # all that Thermal accepts
_WIDTHS = np.array([1.5, 1.0, 1.0, 2.0, 0.4])  # of the weak priors on the coordinates
_USUAL_ERRORS, _USUAL_PATH = np.array([0.08, 0.08, 0.15, 0.25, 0.08]), 4000.0  # km/s


class Parameters:
    """Turns a vector into a model and a prior.

    The data measure optical depth, so the coordinates describe that, and do not shift with β:

    0. ln T at the density that gives the pivot's optical depth;
    1. the log of the rms of ln τ;
    2. the log of the prior's length over that variance, which sets the power on small scales;
    3. the mean of ln τ;
    4. β, stretched so that its limits lie at infinity. Without it, β is the model's.
    """

    def __init__(self, survey: Survey, model: Thermal, prior: SeparablePrior) -> None:
        self._model, self._prior = model, prior
        self._shortest = _SHORTEST_LENGTH / survey.kms_per_mpc
        amplitude = np.median(amplitude_at(model.amplitude, survey, survey.z))
        self.log_pivot = math.log(_PIVOT_DEPTH / amplitude) / model.alpha
        rms = model.alpha * prior.sigma
        self.start = np.array(
            [
                math.log(model.temperature) + 2 * model.beta * self.log_pivot,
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
        temperature = math.exp(x[0] - 2 * beta * self.log_pivot)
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
            jacobian[:, BETA] = -2 * self.log_pivot * slope, slope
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
