"""The result of an inversion."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pylops import LinearOperator

from mfinv._support import LENGTH, Bools, Floats, PathLike, Seed, count, counted, frozen, positive
from mfinv.errors import InputError, MfinvWarning
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._gauss_newton import Fit, Step
from mfinv.inference._mapping import Mapper
from mfinv.inference._objective import reduced_chi2, standardised
from mfinv.inference._problem import Problem
from mfinv.inference._settings import Settings
from mfinv.inference._sharing import shared_covariance
from mfinv.inference._storage import save
from mfinv.inference._targets import Targets, Where
from mfinv.inference.uncertainty import (
    Errors,
    Evidence,
    Laplace,
    PosteriorCovariance,
    Resolution,
    ResolvingKernel,
    Summary,
    errors_at,
    errors_of_summary,
    log_evidence,
    resolving_kernel,
    sample_deviations,
    whitened_residuals,
)
from mfinv.lines import Lines
from mfinv.models import AnyModel, Deriving
from mfinv.noise import Noise
from mfinv.operators import DataCovariance, PointwiseJacobian
from mfinv.priors import DENSITY, VELOCITY, Prior, Smoothable, require_fields
from mfinv.solvers import System
from mfinv.survey import Survey


class Posterior:
    """What is known of the gas after the data, as returned by :func:`invert`.

    For a non-linear model, "mean" is the most probable field, and errors come from a Gaussian
    fitted there.
    """

    def __init__(self, problem: Problem, fit: Fit) -> None:
        self._problem, self._fit = problem, fit
        self._mapper = Mapper(problem)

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

    @property
    def log_evidence(self) -> float:
        """The natural logarithm of the data's probability density, given the model and the prior.

        It is fully normalised, and for a non-linear fit it is Laplace's approximation. It is
        computed when first asked for: exactly if the survey is small or narrow or its sightlines
        are independent, and otherwise to within :attr:`log_evidence_error`.
        """
        return self._evidence.value

    @property
    def log_evidence_error(self) -> float:
        """The standard error of :attr:`log_evidence` if that is a stochastic estimate, else 0."""
        return self._evidence.error

    @functools.cached_property
    def whitened_residuals(self) -> Floats:
        """The data less the prior's mean, with the correlations of signal and noise removed.

        If the model, the prior and the noise are right, these are independent unit Gaussians, one
        a pixel. :attr:`residuals` are not: the fit absorbs part of the noise.
        """
        white: Floats = frozen(whitened_residuals(self._laplace))
        return white

    @functools.cached_property
    def _laplace(self) -> Laplace:
        """The Gaussian from which errors, samples and the evidence come."""
        return Laplace(self._problem, self._system, self._fit.prediction)

    @functools.cached_property
    def _evidence(self) -> Evidence:
        return log_evidence(self._laplace, self._fit)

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
        self._check_field(field)
        return self._mapper.mean(self._fit.dual, Targets(where, self.survey.frame), field)

    def std(self, where: Where, field: str = DENSITY) -> Floats:
        """The standard deviation of the field, the root of the diagonal of equation (A6).

        The arguments and the result's shape are those of :meth:`mean`. For a large survey the
        answer is an estimate, and a :class:`MfinvWarning` says how good. :meth:`errors` returns
        that with the answer instead.
        """
        errors = self._errors(where, field)
        if errors.relative_error:
            warnings.warn(f"std is {errors.quality}", MfinvWarning, stacklevel=2)
        return errors.std

    def errors(self, where: Where, field: str = DENSITY) -> Errors:
        """:meth:`std`, with how it was found and how close to exact it is.

        It warns only if that is worse than 2%.
        """
        errors = self._errors(where, field)
        if errors.relative_error > thresholds.WANTED_ERROR:
            warnings.warn(f"std is {errors.quality}", MfinvWarning, stacklevel=2)
        return errors

    def errors_of(
        self,
        summary: Summary,
        where: Where,
        field: str = DENSITY,
        *,
        n_samples: int | None = None,
        rng: Seed = 0,
    ) -> Errors:
        """The errors of a summary of the field, such as a region's mean or a smoothed map.

        Parameters
        ----------
        summary : array_like, LinearOperator or callable
            Weights shaped like the map, or a stack of them; or an operator on the map; or any
            function of it. A function, or an operator with many outputs, is applied to samples.
        where, field
            As for :meth:`mean`.
        n_samples : int, optional
            How many, if samples are needed: by default 1,500 (1.8%), or for a large map 200 (5%).
        """
        self._check_gaussian(field)
        targets = Targets(where, self.survey.frame)
        mean = self._mapper.mean(self._fit.dual, targets, field)
        return errors_of_summary(self._laplace, targets, field, summary, mean, n_samples, rng)

    def sample(
        self, where: Where, n_samples: int | None = None, rng: Seed = None, field: str = DENSITY
    ) -> Floats:
        """Realisations of the field that agree with the data, the prior's mean included.

        Parameters
        ----------
        where, field
            As for :meth:`mean`.
        n_samples : int, optional
            Without it there is one, and the result has no axis for them.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        ndarray, shape (n_samples, nx, ny, nz), (n_samples, L, N) or (n_samples, n)
        """
        if derive := self._derivation(field):
            return derive(self.sample(where, n_samples, rng))
        self._check_field(field)
        self._warn_if_overconfident()
        n = 1 if n_samples is None else count(n_samples, "n_samples")
        targets = Targets(where, self.survey.frame, n + 1)
        samples = sample_deviations(self._laplace, targets, field, n, rng)
        samples = samples.reshape(n, *targets.shape)
        samples += self._mapper.mean(self._fit.dual, targets, field)
        return samples[0] if n_samples is None else samples

    def covariance(self, where: Where, field: str = DENSITY) -> LinearOperator:
        """The covariance of the field, equation (A6), as an operator. Each product is one solve."""
        self._check_gaussian(field)
        return PosteriorCovariance(self._laplace, Targets(where, self.survey.frame), field)

    def resolution(self, where: Where, field: str = DENSITY) -> LinearOperator:
        """The resolving kernel R of equation (A7), as an operator.

        It takes the true fields on :attr:`lattice` to the map that noiseless data would give at
        ``where``, each less the prior's mean. Gas between the sightlines leaves no mark on data.
        """
        self._check_gaussian(field)
        return Resolution(self._laplace, Targets(where, self.survey.frame), field)

    def resolving_kernel(self, point: ArrayLike, field: str = DENSITY) -> ResolvingKernel:
        """Which gas the map at ``(x, y, z)`` is an average of: a row of R, and its widths."""
        self._check_gaussian(field)
        return resolving_kernel(self._laplace, point, field)

    def on_pixels(self, field: str = DENSITY) -> Floats:
        """The fitted field at each of the survey's pixels, in the survey's order."""
        if derive := self._derivation(field):
            return derive(self.on_pixels())
        self._check_field(field)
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

    def smoothed(self, length: float) -> "Posterior":
        """The same fit, with its fields smoothed by a Gaussian of sigma ``length``, in h⁻¹ Mpc.

        Its ``mean``, ``errors`` and ``sample`` are those of the smoothed fields, on any grid and
        with no effect of its edges. This needs a prior such as the forest's own.
        """
        if not isinstance(self.prior, Smoothable):
            raise InputError(
                f"{type(self.prior).__name__} cannot smooth its fields: smooth the map, and give "
                "the same function to errors_of"
            )
        prior = self.prior.smoothed(positive(length, "the smoothing length", LENGTH))
        return type(self)(self._problem._seen_as(prior), self._fit)

    def gather(self) -> "Posterior | None":
        """Under MPI, the whole posterior on rank 0 and ``None`` elsewhere. Otherwise itself."""
        return self

    def save(self, path: PathLike) -> None:
        """Write everything to one HDF5 file, which :func:`load` reads without solving again."""
        save(self._problem, self._fit, path)

    def _errors(self, where: Where, field: str) -> Errors:
        if derive := self._derivation(field):
            errors, mean = self._errors(where, DENSITY), self.mean(where)
            low, high = (derive(mean + side * errors.std) for side in (-1, 1))
            return dataclasses.replace(errors, std=np.abs(high - low) / 2)
        self._check_field(field)
        self._warn_if_overconfident()
        return errors_at(self._laplace, Targets(where, self.survey.frame, 4), field)

    def _check_gaussian(self, field: str) -> None:
        if self._derivation(field):
            raise InputError(f"the {field} is not linear in the unknowns: use sample or std")
        self._check_field(field)
        self._warn_if_overconfident()

    def _warn_if_overconfident(self) -> None:
        if VELOCITY in self._problem.fields:
            warnings.warn(
                "with a fitted velocity the errors come out several times too small, because a "
                "Gaussian around the fit cannot let structures slide; see mfinv.sample_posterior",
                MfinvWarning,
                stacklevel=4,
            )

    def _check_field(self, field: str) -> None:
        require_fields(self.prior, [field])

    def _derivation(self, field: str) -> Callable[[Floats], Floats] | None:
        """The function that gives this field from the first, if the model has one."""
        return self.model.derived_fields.get(field) if isinstance(self.model, Deriving) else None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._problem, self._fit)  # the rest is made again when needed

    def __repr__(self) -> str:
        pixels = counted(self.survey.n_pixels, "pixel")
        sightlines = counted(self.survey.n_sightlines, "sightline")
        return (
            f"Posterior({type(self.model).__name__} fit to {pixels} on {sightlines}; "
            f"reduced χ² {self.reduced_chi2:.3f}; {self.message})"
        )
