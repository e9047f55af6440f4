"""Fits of one survey under many nearby models and priors, each started from another."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from mfinv._support import Floats
from mfinv.inference import Objective, Posterior, Problem, Settings, System, check_kinds, find_mode
from mfinv.models import Thermal
from mfinv.priors import Prior
from mfinv.survey import Survey

_START_TOL = 1e-5
_BARELY = 1.5  # times the step that a model asks for


@dataclass(frozen=True, eq=False)
class Trial:
    """A fit and its evidence. It keeps no matrix factor, so many can be held at once."""

    posterior: Posterior
    log_evidence: float

    @classmethod
    def first(
        cls, survey: Survey, model: Thermal, prior: Prior, settings: Settings, later: list[Thermal]
    ) -> Self:
        """Fit from nothing, on a lattice that will also suit the ``later`` models."""
        check_kinds(survey, prior)
        problems = [Problem(survey, each, prior, settings) for each in (model, *later)]
        lattices = [problem.lattice.z for problem in problems]
        # The cost goes as the cube of the nodes' density, so the coldest model's faintest lines
        # are only just resolved.
        step = min(
            max((z[-1] - z[0]) / (len(z) - 1) for z in lattices),
            settings.step or _BARELY * min(problem.needs.step or 0 for problem in problems),
        )
        low = survey.z.min()
        first, last = min(z[0] for z in lattices) - low, max(z[-1] for z in lattices) - low
        nodes = low + step * np.arange(round(first / step), round(last / step) + 1)
        return cls._solve(System(Problem(survey, model, prior, settings, nodes=nodes)), None)

    def refit(self, model: Thermal, prior: Prior, settings: Settings | None = None) -> Self:
        """Fit again on the same lattice, so that the evidence varies smoothly. It never warns."""
        old = self.posterior._problem
        problem = Problem(old.survey, model, prior, settings or old.settings, nodes=old.lattice.z)
        system = System(problem)
        return self._solve(system, self._start(system, model))

    @classmethod
    def _solve(cls, system: System, start: Floats | None) -> Self:
        fit = find_mode(system, start)
        # The evidence comes from a second Posterior, which takes its factors away with it.
        return cls(Posterior(system.problem, fit), Posterior(system.problem, fit).log_evidence)

    def _start(self, system: System, model: Thermal) -> Floats:
        """The dual, under the new prior, of gas that absorbs as this fit's does.

        This fit's own dual would not do: a small change of prior would move the whole field.
        """
        fitted, problem = self.posterior, system.problem
        assert isinstance(fitted.model, Thermal)
        fields = fitted._problem.mean + fitted._problem.deviation(fitted._fit.dual)
        fields[0] *= fitted.model.alpha / model.alpha
        deviation = fields - problem.mean
        linear = dataclasses.replace(problem.forward(deviation), prediction=fitted._fit.prediction)
        objective = Objective(problem)
        system.update(linear.jacobian, objective.variance(linear))
        rhs = objective.residual(linear) + linear.jacobian.matvec(deviation.ravel())
        weights = system.solve(rhs, _START_TOL).x
        return np.asarray(linear.jacobian.rmatvec(weights)).reshape(problem.shape)
