"""Maximise the evidence over the parameters of the prior and of the noise."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfinv._support import Floats, Progress, count
from mfinv.analysis.validation._family import OWN, Family, learnable, with_noise
from mfinv.analysis.validation._part import part_to_learn_from
from mfinv.errors import ConvergenceWarning, InputError, MfinvWarning
from mfinv.inference import Posterior, Problem, check_kinds, invert, made_common
from mfinv.inference.uncertainty import Probes
from mfinv.models import AnyModel
from mfinv.noise import AnyNoise, as_noise
from mfinv.parallel import ALONE, Team, serial_blas
from mfinv.priors import Learnable, Prior
from mfinv.survey import Survey

PARAMETERS = ("sigma", "along", "across", "noise")

_LONGEST_STEP = 0.7
_WEAKEST_INFORMATION = 0.1
_PROBED_PIXELS, _FEWEST_PROBES, _MOST_PROBES = 3e5, 6, 128
_MOST_PROBES_IF_HELD = 9  # which adds a twentieth to errors that are mostly the spreads
_NEAR = 50.0  # twice the gain in log evidence of a step that ends near the top
_UNDETERMINED = 0.5
_LENGTHS = ("along", "across", "own_length")


@dataclass(frozen=True, eq=False, repr=False)
class FittedPrior:
    """The prior and the noise under which the data are most probable.

    Attributes
    ----------
    prior : Prior
    noise_scale : float
        The factor on every pixel's σ.
    posterior : Posterior
        The fit with all that was learned. Its ``survey`` has the rescaled σ, and its ``noise``
        includes the sightlines' own power.
    relative_errors : dict
        The standard error of each learned parameter, as a fraction of it. They assume that the
        kernels or the spectrum have the right shape.
    converged : bool
    n_steps : int
    values : dict
        Each parameter's, by name.
    """

    prior: Any
    noise_scale: float
    posterior: Posterior
    relative_errors: dict[str, float]
    converged: bool
    n_steps: int
    values: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        values = self.values or {**self.prior.parameters, "noise": self.noise_scale}
        found = Learned(self.prior, values, self.relative_errors, self.converged, self.n_steps)
        return f"FittedPrior({found})"


@dataclass(frozen=True, eq=False)
class Learned:
    """A :class:`FittedPrior` without its fit."""

    prior: Any
    values: dict[str, Any]
    relative_errors: dict[str, float]
    converged: bool
    n_steps: int

    def __str__(self) -> str:
        found = []
        for name, error in self.relative_errors.items():
            value = self.values[name]
            size = f"{value:.4g}" if isinstance(value, float) else "rescaled"
            size = f"× {size}" if name == "noise" else size + " Mpc/h" * (name in _LENGTHS)
            found.append(f"{name} {size} ± {error:.1%}")
        ending = "converged" if self.converged else "did not converge"
        return f"{', '.join(found)}; {ending} after {self.n_steps} steps"


def fit_prior(
    survey: Survey | None,
    model: AnyModel,
    prior: Prior,
    parameters: Sequence[str] = PARAMETERS,
    *,
    noise: AnyNoise = None,
    step: float | None = None,
    robust: bool = False,
    max_steps: int = 40,
    comm: Any = None,
) -> FittedPrior:
    """Find the parameters of the prior and of the noise that maximise the evidence.

    A forest's are learned from the most crowded part of a large survey, which is then fitted whole.

    Parameters
    ----------
    survey, model, noise, step, robust, comm
        As for :func:`invert`. The sightlines' own power is learned without heavy tails, and a
        ``robust`` fit then takes it as white noise.
    prior : ForestPrior, SeparablePrior, or any that is :class:`~mfinv.priors.Learnable`
        Where to start. A forest's parameters stay near these where the data say little. Kernels
        keep their shapes, and the mean is kept.
    parameters : sequence of str, optional
        Which to learn. A forest has ``"bias"``, ``"beta"`` and ``"nonlinearity"``, and a separable
        prior ``"sigma"``, ``"along"`` and ``"across"``. ``"noise"`` is a factor on every σ.
        The power that each sightline has to itself is a :class:`CorrelatedNoise` with two Gaussian
        kernels: one has ``"own_sigma"`` and ``"own_length"``, and the other ``"broad_sigma"`` and
        20 h⁻¹ Mpc. By default all are learned, except those three under a separable prior.
    max_steps : int

    Notes
    -----
    These are Newton steps in the parameters' logarithms. With ``W = S⁻¹ r``, and ``S_i`` the
    derivative of S with respect to one of them, the gradient and the curvature are

        g_i = ½ Wᵀ S_i W − ½ tr(S⁻¹ S_i),    H_ij = ½ (S_i W)ᵀ S⁻¹ (S_j W)

    H is the average information of Gilmour, Thompson & Cullis (1995). The trace is the mean of the
    first term over mock data, so no determinant is needed, and its scatter is a fraction of the
    statistical error. For a non-linear model, ``S_i`` includes the shift of G with the solution.
    """
    team = Team(comm)
    with team.together():
        if survey is not None or team.size == 1:
            check_kinds(survey, prior)
        if not isinstance(prior, Learnable):
            raise InputError(
                f"{type(prior).__name__} has no parameters to learn: only a ForestPrior, a "
                "SeparablePrior, or your own that follows mfinv.priors.Learnable"
            )
        if parameters is PARAMETERS:
            # A prior that is held to known values cannot bend to take up the sightlines' own power.
            parameters = [*prior.parameters, "noise", *(OWN if prior.spreads else ())]
        survey, model, prior, noise = made_common(survey, model, prior, noise, team)
        options: dict[str, Any] = {"step": step, "robust": robust}
        found = learn(
            survey, model, prior, parameters, noise=noise, max_steps=max_steps, team=team, **options
        )
        rescaled, own = with_noise(survey, found.values, robust)
        noise = noise if own is None else own + noise
        posterior = invert(rescaled, model, found.prior, noise=noise, comm=comm, **options)
    return FittedPrior(noise_scale=found.values["noise"], posterior=posterior, **vars(found))


def learn(
    survey: Survey,
    model: AnyModel,
    prior: Any,
    parameters: Sequence[str],
    *,
    noise: AnyNoise = None,
    own: Mapping[str, float] | None = None,
    step: float | None = None,
    robust: bool = False,
    max_steps: int = 40,
    team: Team = ALONE,
) -> Learned:
    """Learn as :func:`fit_prior` does, with ``own`` values for the sightlines' own power.

    Each rank brings its part, or all bring the whole, and all get the same answer.
    """
    prior, noise = prior.attached(survey), as_noise(noise, survey)
    part, holders = part_to_learn_from(survey, prior, noise, team)
    names = learnable(parameters, part, prior, holders)
    # Heavy tails beside the sightlines' own power would take many times as long.
    is_robust = robust and not (own or OWN.keys() & names)
    problem = Problem(part, model, prior, noise, _team=holders, step=step, robust=is_robust)
    family = Family(problem, names, own or {})
    # Ranks that each hold the whole part share out its solves instead.
    found = _climb(family, count(max_steps, "max_steps"), team if holders.size == 1 else ALONE)
    loose = [name for name, error in found.relative_errors.items() if error > _UNDETERMINED]
    if not found.converged:
        message = f"{found}: raise max_steps, or learn fewer parameters"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    elif loose := [name for name in loose if name not in family.spreads]:
        message = f"the data hardly determine {' or '.join(loose)}: {found}"
        warnings.warn(message, MfinvWarning, stacklevel=3)
    return found


@serial_blas()
def _climb(family: Family, max_steps: int, helpers: Team) -> Learned:
    most = _MOST_PROBES_IF_HELD if family.is_held else _MOST_PROBES
    n_probes = int(np.clip(_PROBED_PIXELS / family.n_pixels, _FEWEST_PROBES, most))
    holds = np.array([family.spreads.get(name, np.inf) ** -2 for name in family.names])
    logs: Floats = np.zeros(len(family.names))
    move: Floats = np.zeros_like(logs)
    slope, longest, is_near, converged, n_steps = 0.0, _LONGEST_STEP, False, False, 0
    with Progress("learning the prior") as progress:
        while not converged and n_steps < max_steps:
            # Far from the top a few probes will do. Near it, the same ones make the steps settle.
            if not is_near:
                is_near = n_steps > 0 and slope < _NEAR
                probes = Probes(n_probes if is_near else n_probes // 3)
            are_new = probes.are_new
            gradient, information = helpers.first(family.derivatives(logs, probes, helpers))
            gradient -= holds * logs
            information += np.diag(holds + _WEAKEST_INFORMATION)
            # Where the last step overshot, the information understates the curvature.
            overshoot = (slope - gradient @ move) / (move @ information @ move + 1e-300)
            if not are_new and gradient @ move < -slope:
                # The last step ended lower than it began, and such steps could swing for ever.
                longest = np.abs(move).max() / 2
            curvature = information * np.clip(overshoot / 1.3, 1, 4)
            move = _limited_step(gradient, curvature, longest)
            slope, logs, n_steps = float(gradient @ move), logs + move, n_steps + 1
            left_to_gain = float(gradient @ _limited_step(gradient, curvature, _LONGEST_STEP))
            converged = is_near and left_to_gain < 2 * len(logs) / n_probes
            progress.advance(status=f"gain {slope / 2:.3g}")
    errors = np.sqrt(np.diag(np.linalg.inv(information)) * (1 + 1 / n_probes))
    relative_errors = dict(zip(family.names, map(float, errors), strict=True))
    return Learned(*family.at(logs), relative_errors, bool(converged), n_steps)


def _limited_step(gradient: Floats, information: Floats, longest: float) -> Floats:
    """Newton's step, damped as by Levenberg until no parameter moves too far."""
    damping = 0.0
    while True:
        step = np.linalg.solve(information + damping * np.eye(len(gradient)), gradient)
        if not np.abs(step).max() > longest:
            return step
        damping = 1.5 * damping + _WEAKEST_INFORMATION
