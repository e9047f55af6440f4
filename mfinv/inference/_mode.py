"""The most probable field, and how well it fits the data."""

import contextlib
import functools
from collections.abc import Callable, Iterator

import numpy as np

from mfinv._support import Bools, Floats, frozen
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._gauss_newton import Fit, Step
from mfinv.inference._mapping import Mapper
from mfinv.inference._objective import reduced_chi2, standardised
from mfinv.inference._problem import Problem
from mfinv.inference._result import Result
from mfinv.inference._settings import Settings
from mfinv.inference._sharing import shared_covariance
from mfinv.inference._targets import Targets, Where
from mfinv.lines import Lines
from mfinv.models import Deriving
from mfinv.operators import DataCovariance, PointwiseJacobian
from mfinv.priors import DENSITY, require_fields
from mfinv.solvers import System


class Mode(Result):
    """The part of a :class:`Posterior` that needs no errors."""

    def __init__(self, problem: Problem, fit: Fit) -> None:
        super().__init__(problem)
        self._fit, self._mapper = fit, Mapper(problem)

    @property
    def settings(self) -> Settings:
        """The options given to :func:`invert`."""
        return self._problem.settings

    @property
    def lattice(self) -> Lines:
        """The sightlines, with the nodes on which the field was solved for."""
        return self._problem.lattice

    @property
    def converged(self) -> bool:
        """Whether the fit reached its tolerance."""
        return self._fit.converged

    @property
    def message(self) -> str:
        """How the fit ended and, if badly, what to try."""
        return self._fit.message

    @property
    def history(self) -> tuple[Step, ...]:
        """Each linear solve: its CG residuals, and the reduced χ² and step length that followed."""
        return self._fit.history

    @property
    def cg_iterations(self) -> list[int]:
        """The number of CG iterations in each linear solve."""
        return [step.cg_iterations for step in self.history]

    @property
    def prediction(self) -> Floats:
        """The fitted value of each of the survey's pixels."""
        prediction: Floats = frozen(self._fit.prediction)
        return prediction

    @property
    def shared_noise(self) -> Floats:
        """The fitted error of the continuum, and any other correlated noise, in each pixel."""
        shared = self._fit.shared_noise
        values: Floats = frozen(np.zeros(self.survey.n_pixels) if shared is None else shared)
        return values

    @property
    def residuals(self) -> Floats:
        """Data less :attr:`prediction` and :attr:`shared_noise`, in σ; zero at exact pixels."""
        return standardised(self._problem, self._own_residual)

    @property
    def outliers(self) -> Bools:
        """The pixels that heavy-tailed noise set aside: those beyond 4σ. Otherwise none."""
        has_tails = self._problem.likelihood.tails is not None
        return (np.abs(self.residuals) > thresholds.OUTLIER_SIGMAS) & has_tails

    @property
    def reduced_chi2(self) -> float:
        """χ² per pixel, leaving out any :attr:`outliers`."""
        return self._reduced_chi2

    @functools.cached_property
    def _reduced_chi2(self) -> float:
        return reduced_chi2(
            self._problem, self._own_residual, self._fit.shared_noise, ~self.outliers
        )

    @property
    def _own_residual(self) -> Floats:
        residual, shared = self.survey.values - self._fit.prediction, self._fit.shared_noise
        return np.asarray(residual if shared is None else residual - shared)

    @property
    def data_covariance(self) -> DataCovariance:
        """S at the solution. Its ``noise``, ``jacobian`` and ``prior`` are C_d, G and C_0."""
        return self._system.operator

    @functools.cached_property
    def _system(self) -> System:
        """S at the solution, ready to solve with."""
        return self._problem._about(self._problem._deviation(self._fit.dual))

    def mean(self, where: Where, field: str = DENSITY) -> Floats:
        """The field on a grid, on lines or at points, prior mean included.

        Parameters
        ----------
        where : Grid, Lines, or array_like of shape (n, 3)
        field : {"log_density", "velocity", "matter", "temperature"}
            With a linear model, ``"log_density"`` is whatever the data are, such as δ. The
            velocity and the matter need a prior that describes them, and the temperature a model
            that has one.

        Returns
        -------
        ndarray, shape (nx, ny, nz), (L, N) or (n,)
        """
        if derive := self._derivation(field):
            return derive(self.mean(where))
        with self._asking(where, field) as targets:
            return self._mapper.mean(self._fit.dual, targets, field)

    def on_pixels(self, field: str = DENSITY) -> Floats:
        """The fitted field at each of the survey's pixels, in the survey's order."""
        if derive := self._derivation(field):
            return derive(self.on_pixels())
        require_fields(self.prior, [field])
        problem, survey, dual = self._problem, self.survey, self._fit.dual
        if field in problem.fields:
            deviation = problem._deviation(dual)[problem.fields.index(field)]
        elif DENSITY in problem.fields:  # the lattice need not suit any other field
            return self.mean(survey.points, field)
        else:
            arguments = self.prior, self.lattice, problem.fields, problem.accuracy, problem.team
            deviation = shared_covariance(*arguments, (field,)).matvec(dual.ravel())
        sampling = (
            problem._sampling
            if field == problem.fields[0]
            else PointwiseJacobian.interpolation(survey.offsets, survey.z, self.lattice.z)
        )
        return np.asarray(self.prior.mean_on(survey, field) + sampling.matvec(deviation.ravel()))

    @contextlib.contextmanager
    def _asking(self, where: Where, field: str, n_maps: int = 1) -> Iterator[Targets]:
        """A request, checked. Under MPI, an error in answering it is raised on every rank."""
        with self._problem.team.together():
            require_fields(self.prior, [field])
            targets = Targets(where, self.survey.frame, n_maps)
            targets.require_same(self._problem.team, field, n_maps)
            yield targets

    def _derivation(self, field: str) -> Callable[[Floats], Floats] | None:
        """The function that gives this field from the first, if the model has one."""
        return self.model.derived_fields.get(field) if isinstance(self.model, Deriving) else None


def fit_behind(mode: Mode) -> Fit:
    """Where the iteration ended, for mfinv's other packages."""
    return mode._fit
