"""Fits of one survey under many nearby models and priors, each started from another."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mfinv._support import Bools, Floats
from mfinv.inference import (
    Posterior,
    Problem,
    Settings,
    find_mode,
    fit_behind,
    problem_of,
    start_near,
)
from mfinv.models import Thermal
from mfinv.noise import ROBUST
from mfinv.priors import Prior
from mfinv.survey import Survey

_BARELY = 1.5  # times the step that a model asks for
_COLDEST_HYDROGEN, _METALS = 6000.0, 1500.0  # K: lines with b of 10 and 5 km/s
_HALF_WINDOW = 25.0  # km/s
_SIGNIFICANT = 20.0  # gain in χ²; noise alone gives about 5


@dataclass(frozen=True, eq=False)
class Trial:
    """A fit and its evidence. It keeps no matrix factor, so many can be held at once."""

    posterior: Posterior
    log_evidence: float

    @classmethod
    def first(
        cls,
        survey: Survey,
        model: Thermal,
        prior: Prior,
        settings: Settings,
        later: Sequence[Thermal] = (),
    ) -> Self:
        """Fit from nothing, on a lattice that will also suit the ``later`` models."""
        problems = [Problem(survey, each, prior, **vars(settings)) for each in (model, *later)]
        lattices = [problem.lattice.z for problem in problems]
        # The cost goes as the cube of the nodes' density, so the coldest model's faintest lines
        # are only just resolved.
        finest = min((problem.needs.step or 0) * problem.needs.coarsening for problem in problems)
        coarsest = max((z[-1] - z[0]) / (len(z) - 1) for z in lattices)
        step = min(coarsest, settings.step or _BARELY * finest)
        low = survey.z.min()
        first, last = min(z[0] for z in lattices) - low, max(z[-1] for z in lattices) - low
        nodes = low + step * np.arange(round(first / step), round(last / step) + 1)
        return cls._solve(Problem(survey, model, prior, nodes=nodes, **vars(settings)), None)

    def refit(self, model: Thermal, prior: Prior, settings: Settings | None = None) -> Self:
        """Fit again on the same lattice, so that the evidence varies smoothly. It never warns."""
        old = problem_of(self.posterior)
        assert isinstance(old.model, Thermal)
        problem = old.replace(model=model, prior=prior, **vars(settings or old.settings))
        same_depth = old.model.alpha / model.alpha  # the factor on log density that keeps τ
        return self._solve(
            problem, start_near(fit_behind(self.posterior), old, problem, same_depth)
        )

    @classmethod
    def _solve(cls, problem: Problem, start: Floats | None) -> Self:
        fit = find_mode(problem, start)
        # The evidence comes from a second Posterior, which takes its factors away with it.
        return cls(Posterior(problem, fit), Posterior(problem, fit).log_evidence)


def narrow_lines(survey: Survey, model: Thermal, prior: Prior, settings: Settings) -> Bools:
    """The pixels near any place that narrow lines fit far better than the coldest hydrogen does.

    Robust noise keeps a metal line out of the density, but colder gas still fits it a little
    better. A real forest has enough of them to make the evidence choose cold gas, so they must be
    masked. The test does not use the fitted temperature, so a wrong one cannot confirm itself.
    """

    def misfit(temperature: float) -> Floats:
        gas = dataclasses.replace(model, temperature=temperature, beta=0.0)
        squares = np.square(Trial.first(survey, gas, prior, settings).posterior.residuals)
        return ROBUST.misfit(squares)

    u = survey.z * survey.kms_per_mpc
    # The sightlines are laid end to end, too far apart for a window to hold two of them.
    u += survey.sightline * (np.ptp(u) + 4 * _HALF_WINDOW)
    low, high = np.searchsorted(u, [u - _HALF_WINDOW, u + _HALF_WINDOW])

    def in_windows(values: Floats | Bools) -> Floats:
        running = np.append(0, np.cumsum(values))
        return np.asarray(running[high] - running[low])

    gain = in_windows(misfit(_COLDEST_HYDROGEN) - misfit(_METALS))
    return in_windows(gain > _SIGNIFICANT) > 0
