"""Maximise the evidence over the prior's parameters and the scale of the noise."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats, Progress, count, one_of
from mfinv.analysis.validation._gradient import NUDGE, Derivatives, Nudged, derivatives
from mfinv.analysis.validation._scaling import scaled_prior
from mfinv.errors import ConvergenceWarning, InputError, MfinvWarning
from mfinv.inference import Posterior, Problem, check_kinds, invert
from mfinv.models import AnyModel
from mfinv.noise import AnyNoise
from mfinv.parallel import serial_blas
from mfinv.priors import SeparablePrior
from mfinv.survey import Survey

PARAMETERS = ("sigma", "along", "across", "noise")

_LONGEST_STEP = 0.7
_WEAKEST_INFORMATION = 0.1
_PROBED_PIXELS, _FEWEST_PROBES, _MOST_PROBES = 3e5, 6, 128
_TOL = 1e-5
_LATTICE_DRIFT = 0.3  # in the logarithm of the length along, before a new lattice is chosen
_UNDETERMINED = 0.5


@dataclass(frozen=True, eq=False, repr=False)
class FittedPrior:
    """The prior and the noise under which the data are most probable.

    Attributes
    ----------
    prior : SeparablePrior
    noise_scale : float
        The factor on every pixel's σ.
    posterior : Posterior
        The fit with both. Its ``survey`` has the rescaled noise.
    relative_errors : dict
        The standard error of each learned parameter, as a fraction of it. They assume that the
        kernels have the right shape.
    converged : bool
    n_steps : int
    """

    prior: SeparablePrior
    noise_scale: float
    posterior: Posterior
    relative_errors: dict[str, float]
    converged: bool
    n_steps: int

    def __repr__(self) -> str:
        prior = self.prior
        values = {
            "sigma": f"{prior.sigma:.4g}" if isinstance(prior.sigma, float) else "rescaled",
            "along": f"{prior.along.length:.4g} Mpc/h",
            "across": f"{prior.across.length:.4g} Mpc/h" if prior.across else "",
            "noise": f"× {self.noise_scale:.4g}",
        }
        found = [f"{name} {values[name]} ± {e:.1%}" for name, e in self.relative_errors.items()]
        ending = "converged" if self.converged else "did not converge"
        return f"FittedPrior({', '.join(found)}; {ending} after {self.n_steps} steps)"


def fit_prior(
    survey: Survey,
    model: AnyModel,
    prior: SeparablePrior,
    parameters: Sequence[str] = PARAMETERS,
    *,
    noise: AnyNoise = None,
    step: float | None = None,
    robust: bool = False,
    max_steps: int = 40,
) -> FittedPrior:
    """Find the σ, the lengths and the scale of the noise that maximise the evidence.

    Parameters
    ----------
    survey, model, noise, step, robust
        As for :func:`invert`.
    prior : SeparablePrior
        Where to start. The kernels keep their shapes, and the mean is kept.
    parameters : sequence of {"sigma", "along", "across", "noise"}
        Which to learn. Independent sightlines have no length across, nor exact data any noise.
    max_steps : int

    Notes
    -----
    These are Newton steps in the parameters' logarithms θ. With ``W = S⁻¹ r``, the gradient is
    ``½ Wᵀ S' W − ½ tr(S⁻¹ S')``, and the curvature is taken as ``½ (S'_i W)ᵀ S⁻¹ (S'_j W)``, the
    average information of Gilmour, Thompson & Cullis (1995). The trace is the mean of the first
    term over mock data, so no determinant is needed, and its scatter is a fraction of the
    statistical error. For a non-linear model, S' includes the shift of G with the solution.
    """
    check_kinds(survey, prior)
    if not isinstance(prior, SeparablePrior):
        raise InputError(f"only a SeparablePrior can be learned, not {type(prior).__name__}")
    problem = Problem(survey, model, prior, noise, step=step, robust=robust)
    family = _Family(problem, _learnable(parameters, survey, prior))
    n_probes = int(np.clip(_PROBED_PIXELS / survey.n_pixels, _FEWEST_PROBES, _MOST_PROBES))
    logs: Floats = np.zeros(len(family.names))
    move: Floats = np.zeros_like(logs)
    slope, converged = 0.0, False
    n_steps, max_steps = 0, count(max_steps, "max_steps")
    with serial_blas(), Progress("learning the prior") as progress:
        while not converged and n_steps < max_steps:
            gradient, information = family.derivatives(logs, n_probes)
            information += _WEAKEST_INFORMATION * np.eye(len(logs))
            # Where the last step overshot, the information understates the curvature.
            overshoot = (slope - gradient @ move) / (move @ information @ move + 1e-300)
            move = _limited_step(gradient, information * np.clip(overshoot / 1.3, 1, 4))
            slope, logs, n_steps = float(gradient @ move), logs + move, n_steps + 1
            converged = slope < 2 * len(logs) / n_probes
            progress.advance(status=f"gain {slope / 2:.3g}")
    errors = np.sqrt(np.diag(np.linalg.inv(information)) * (1 + 1 / n_probes))
    learned, rescaled = family.at(logs)
    result = FittedPrior(
        learned,
        family.factors(logs).get("noise", 1.0),
        invert(rescaled, problem.model, learned, noise=problem.noise, step=step, robust=robust),
        dict(zip(family.names, map(float, errors), strict=True)),
        bool(converged),
        n_steps,
    )
    _warn_if_doubtful(result)
    return result


class _Family:
    """The problems that differ from a first one by factors ``exp(logs)`` on some parameters."""

    def __init__(self, problem: Problem, names: list[str]) -> None:
        self.problem, self.names = problem, names
        self._last: Posterior | None = None
        self._lattice_length = math.inf

    def factors(self, logs: Floats) -> dict[str, float]:
        return dict(zip(self.names, map(math.exp, logs), strict=True))

    def at(self, logs: Floats) -> tuple[SeparablePrior, Survey]:
        factors, survey, prior = self.factors(logs), self.problem.survey, self.problem.prior
        assert isinstance(prior, SeparablePrior)
        noisier = dataclasses.replace(survey, sigma=survey.sigma * factors.get("noise", 1.0))
        return scaled_prior(prior, factors), noisier

    def fit(self, logs: Floats) -> Posterior:
        """Invert, from the last fit while its lattice still suits."""
        (prior, survey), model = self.at(logs), self.problem.model
        drift = abs(math.log(prior.along.length) - math.log(self._lattice_length))
        if drift > _LATTICE_DRIFT:
            self._last, self._lattice_length = None, prior.along.length
        step, robust = self.problem.settings.step, self.problem.settings.robust
        self._last = invert(
            survey,
            model,
            prior,
            _TOL,
            noise=self.problem.noise,
            step=step,
            robust=robust,
            start=self._last,
        )
        return self._last

    def derivatives(self, logs: Floats, n_probes: int) -> Derivatives:
        """Those of the log evidence."""
        posterior, nudges = self.fit(logs), []
        fitted = posterior._problem
        for name, nudge in zip(self.names, NUDGE * np.eye(len(logs)), strict=True):
            prior, survey = self.at(logs + nudge)
            problem = fitted._with(survey=survey, prior=prior)
            problem.accuracy = fitted.accuracy
            nudges.append(Nudged(problem, name == "noise"))
        return derivatives(posterior, nudges, n_probes)


def _limited_step(gradient: Floats, information: Floats) -> Floats:
    """Newton's step, damped as by Levenberg until no parameter moves too far."""
    damping = 0.0
    while True:
        step = np.linalg.solve(information + damping * np.eye(len(gradient)), gradient)
        if not np.abs(step).max() > _LONGEST_STEP:
            return step
        damping = 1.5 * damping + _WEAKEST_INFORMATION


def _learnable(parameters: Sequence[str], survey: Survey, prior: SeparablePrior) -> list[str]:
    asked = [parameters] if isinstance(parameters, str) else parameters
    names = {one_of(name, "each parameter", PARAMETERS) for name in asked}
    if prior.across is None or survey.n_sightlines == 1:
        names.discard("across")
    if not survey.sigma.any():
        names.discard("noise")
    if not names:
        raise InputError(f"these data and this prior leave nothing to learn among {parameters!r}")
    return [name for name in PARAMETERS if name in names]


def _warn_if_doubtful(result: FittedPrior) -> None:
    if not result.converged:
        message = f"{result}: raise max_steps, or learn fewer parameters"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    elif loose := [name for name, e in result.relative_errors.items() if e > _UNDETERMINED]:
        message = f"the data hardly determine {' or '.join(loose)}: {result}"
        warnings.warn(message, MfinvWarning, stacklevel=3)
