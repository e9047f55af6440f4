"""Maximise the evidence over the parameters of the prior and of the noise."""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfinv._support import count, one_of, stage
from mfinv.analysis.validation._family import OWN, Family, Peak, climb, first_own_power, with_noise
from mfinv.analysis.validation._part import LongWaves, long_waves, part_to_learn_from
from mfinv.errors import ConvergenceWarning, InputError, MfinvWarning
from mfinv.inference import Posterior, Problem, check_kinds, invert, made_common
from mfinv.models import AnyModel
from mfinv.noise import AnyNoise, as_noise, is_divisible
from mfinv.parallel import ALONE, Team
from mfinv.priors import Prior, abilities
from mfinv.survey import Survey, Tracers

PARAMETERS = ("sigma", "along", "across", "noise")

_UNDETERMINED = 0.5  # a relative error
_LENGTHS = ("along", "across", "own_length")
_FAR_FROM_PUBLISHED = 2.0  # in a parameter's spreads
# Long waves that leave the noise less certain than this are helped by so many single pixels, which
# measure it to about 1%.
_LOOSE_NOISE, _PIXELS_FOR_NOISE = 0.05, 5000


@dataclass(frozen=True, eq=False, repr=False)
class FittedPrior:
    """The prior and the noise under which the data are most probable.

    Attributes
    ----------
    prior : Prior
        With the values that were learned.
    noise_scale : float
        The factor on every pixel's σ. Under a forest's prior it is that of long waves, which is
        larger if the noise of neighbouring pixels is correlated.
    posterior : Posterior
        The fit with all that was learned. Its ``survey`` has the rescaled σ, and its ``noise``
        includes the sightlines' own power.
    relative_errors : dict
        The standard error of each learned parameter, as a fraction of it. They assume that the
        kernels have the right shape, or that a forest's spectrum has it in long waves.
    converged : bool
        Whether the steps reached the top.
    n_steps : int
        How many there were.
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
    tracers: Tracers | None = None,
) -> FittedPrior:
    """Find the parameters of the prior and of the noise that maximise the evidence.

    A forest's are learned from waves longer than about four separations of the sightlines, which
    are those that they share, and from the most crowded part of a large survey. The whole survey is
    then fitted. A value that is far from the published one gets a warning.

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
        The most steps to take.
    tracers : Tracers, optional
        They join the fit, and are calibrated against the forests once those are learned.

    Notes
    -----
    These are Newton steps in the parameters' logarithms. With ``W = S⁻¹ r``, and ``S_i`` the
    derivative of S with respect to one of them, the gradient and the curvature are

        g_i = ½ Wᵀ S_i W − ½ tr(S⁻¹ S_i),    H_ij = ½ (S_i W)ᵀ S⁻¹ (S_j W)

    H is the average information of Gilmour, Thompson & Cullis (1995). The trace is the mean of the
    first term over mock data, so no determinant is needed, and its scatter is a fraction of the
    statistical error. For a non-linear model, ``S_i`` includes the shift of G with the solution.

    Examples
    --------
    >>> true = mfinv.SeparablePrior(0.5, mfinv.Gaussian(2.0), None)
    >>> z = np.arange(500.0)
    >>> mock = mfinv.simulate.mock_sightlines(true, mfinv.Linear(), [[0, 0]], z, snr=10.0, rng=0)
    >>> guess = mfinv.SeparablePrior(1.5, mfinv.Gaussian(2.0), None)
    >>> learned = mfinv.fit_prior(mock.survey, mfinv.Linear(), guess, ["sigma"])
    >>> round(learned.prior.sigma, 1)
    0.5
    """
    team = Team(comm)
    with team.together():
        if survey is not None or team.size == 1:
            check_kinds(survey, prior)
        if abilities(prior).rescaled is None:
            raise InputError(
                f"{type(prior).__name__} has no parameters to learn: only a ForestPrior, a "
                "SeparablePrior, or your own that follows mfinv.priors.Learnable"
            )
        if set(parameters) == set(PARAMETERS):
            # A prior that is held to known values cannot bend to take up the sightlines' own power.
            can = abilities(prior)
            parameters = [*can.parameters, "noise", *(OWN if can.spreads else ())]
        survey, model, prior, noise = made_common(survey, model, prior, noise, team)
        options: dict[str, Any] = {"step": step, "robust": robust}
        found = learn(
            survey, model, prior, parameters, noise=noise, max_steps=max_steps, team=team, **options
        )
        rescaled, own = with_noise(survey, found.values, robust)
        noise = noise if own is None else own + noise
        options |= {"noise": noise, "comm": comm, "tracers": tracers}
        posterior = invert(rescaled, model, found.prior, **options)
    return FittedPrior(noise_scale=found.values["noise"], posterior=posterior, **vars(found))


@stage("learning the prior")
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
    max_steps = count(max_steps, "max_steps")
    prior, noise = prior.attached(survey), as_noise(noise, survey)
    part, holders, width = part_to_learn_from(survey, prior, noise, team)
    names = _learnable(parameters, part, prior, holders)
    # Heavy tails beside the sightlines' own power would take many times as long.
    is_robust = robust and not (own or OWN.keys() & names)
    pixels = Problem(part, model, prior, noise, _team=holders, step=step, robust=is_robust)
    # Short waves far outnumber long ones. Sightlines do not share them, and their power depends on
    # the resolution, the rebinning and metal lines, so any error in those would bend the prior.
    data = long_waves(part, model, noise, width) if width else LongWaves(part, model, noise)
    problem = pixels.replace(survey=data.survey, model=data.model, noise=data.noise, nodes=None)
    family = Family(problem, names, first_own_power(pixels, names, own or {}), data.width)
    # Ranks that each hold the whole part share out its solves instead.
    helpers = team if holders.size == 1 else ALONE
    peak = climb(family, max_steps, helpers)
    if data.width and peak.converged and "noise" in names and is_divisible(noise):
        peak = _with_noise_of_pixels(family, peak, pixels, helpers)
    errors = dict(zip(names, map(float, peak.errors), strict=True))
    found = Learned(*family.at(peak.logs), errors, peak.converged, peak.n_steps)
    _warn_of_doubts(found, family)
    return found


def _learnable(parameters: Sequence[str], survey: Survey, prior: Any, team: Team) -> list[str]:
    """Those of the parameters that these data can say anything about."""
    known = list(dict.fromkeys([*prior.parameters, "noise", *OWN]))
    asked = [parameters] if isinstance(parameters, str) else parameters
    names = {one_of(name, "each parameter", known) for name in asked}
    if prior.across is None or team.sum(survey.n_sightlines) == 1:
        names.discard("across")
    if not team.any(survey.sigma.any()):
        names.discard("noise")
    if not names:
        raise InputError(f"these data and this prior leave nothing to learn among {parameters!r}")
    return [name for name in known if name in names]


def _with_noise_of_pixels(family: Family, peak: Peak, pixels: Problem, helpers: Team) -> Peak:
    """The peak again, with the noise that single pixels show, if the long waves allow it.

    Long waves hardly tell small noise from the sightlines' own power. Pixels measure it well, but
    only if the resolution is right and the spectra were not resampled.
    """
    noise = family.names.index("noise")
    if peak.errors[noise] < _LOOSE_NOISE:
        return peak
    prior, values = family.at(peak.logs)
    stride = math.ceil(pixels.survey.n_pixels / _PIXELS_FOR_NOISE)
    some = pixels.replace(survey=pixels.survey.select(slice(None, None, stride)), prior=prior)
    own = {name: values[name] for name in OWN if name in values}
    fine = climb(Family(some, ["noise"], own), 10, helpers, start=peak.logs[[noise]])
    if not fine.converged or abs(fine.logs[0] - peak.logs[noise]) > 2 * peak.errors[noise]:
        return peak
    family.centres[noise], family.spreads[noise] = fine.logs[0], fine.errors[0]
    start = peak.logs.copy()
    start[noise] = fine.logs[0]
    again = climb(family, 10, helpers, start)
    return again._replace(n_steps=peak.n_steps + again.n_steps) if again.converged else peak


def _warn_of_doubts(found: Learned, family: Family) -> None:
    if not found.converged:
        message = f"{found}: raise max_steps, or learn fewer parameters"
        warnings.warn(message, ConvergenceWarning, stacklevel=1)
        return
    spreads = dict(zip(family.names, family.spreads, strict=True))
    errors = found.relative_errors
    loose = [name for name in errors if errors[name] > _UNDETERMINED and spreads[name] == np.inf]
    if loose:
        message = f"the data hardly determine {' or '.join(loose)}: {found}"
        warnings.warn(message, MfinvWarning, stacklevel=1)
    for name, published in abilities(found.prior).published.items():
        value = found.values[name]
        if (
            name in spreads
            and abs(math.log(value / published)) > _FAR_FROM_PUBLISHED * spreads[name]
        ):
            warnings.warn(
                f"the learned {name} of {value:.3g} is far from the published {published:.3g}: the "
                "map may be too faint or too strong, so check the spectra's redshifts, mean flux "
                "and errors, and test the map on sightlines that were left out",
                MfinvWarning,
                stacklevel=1,
            )
