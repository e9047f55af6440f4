"""What every answer to a problem has."""

from mfinv.inference._problem import Problem
from mfinv.models import AnyModel
from mfinv.noise import Noise
from mfinv.priors import Prior
from mfinv.survey import Survey


class Result:
    """The base of a posterior and of an ensemble: the parts of the problem that they answer."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @property
    def survey(self) -> Survey:
        """The data."""
        return self._problem.survey

    @property
    def model(self) -> AnyModel:
        """The forward model."""
        return self._problem.model

    @property
    def prior(self) -> Prior:
        """The prior."""
        return self._problem.prior

    @property
    def noise(self) -> Noise | None:
        """The noise that was given on top of the survey's own."""
        return self._problem.noise


def problem_of(result: Result) -> Problem:
    """The problem behind a result, for mfinv's other packages."""
    return result._problem
