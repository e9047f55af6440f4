"""The result of an inversion."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pylops import LinearOperator

from mfinv._support import (
    LENGTH,
    Bools,
    Floats,
    PathLike,
    Seed,
    count,
    counted,
    finite_floats,
    frozen,
    positive,
)
from mfinv.errors import InputError, MfinvWarning
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._gauss_newton import Fit, Step
from mfinv.inference._objective import reduced_chi2, standardised
from mfinv.inference._problem import (
    Problem,
    Result,
    Settings,
    prior_covariance,
    system_about,
    with_smoothed_prior,
)
from mfinv.inference._storage import save
from mfinv.inference._targets import Mapper, Targets, Where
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
from mfinv.models import as_model
from mfinv.operators import DataCovariance, PointwiseJacobian
from mfinv.priors import DENSITY, VELOCITY, abilities, require_fields
from mfinv.solvers import Choice, System

# Gaussian noise puts one pixel in 16,000 beyond this many σ.
_OUTLIER_SIGMAS = 4.0


class Posterior(Result):
    """What is known of the gas after the data, as returned by :func:`invert`.

    For a non-linear model, "mean" is the most probable field, and errors come from a Gaussian
    fitted there.
    """

    def __init__(self, problem: Problem, fit: Fit) -> None:
        super().__init__(problem)
        self._fit = fit
        self._mapper = Mapper(problem)
        self._methods = {what: Choice(name, reason) for what, name, reason in fit.methods}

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
    def resumed(self) -> bool:
        """Whether the fit carried on from a checkpoint. If so, :attr:`history` starts there."""
        return self._fit.resumed

    @property
    def methods(self) -> dict[str, Choice]:
        """The ``name`` of each method that mfinv chose, and the ``reason`` for it.

        The keys are ``"covariance"`` for the products with C_0, ``"preconditioner"`` for that of
        the last solve, and ``"errors"`` for the last errors that were asked for, if any were.
        """
        return dict(self._methods)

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
        prediction: Floats = frozen(self._fit.prediction[self._spectra])
        return prediction

    @property
    def shared_noise(self) -> Floats:
        """The fitted error of the continuum, and any other correlated noise, in each pixel."""
        shared = self._fit.shared_noise
        values: Floats = frozen(
            np.zeros(self.survey.n_pixels) if shared is None else shared[self._spectra]
        )
        return values

    @property
    def residuals(self) -> Floats:
        """Data less :attr:`prediction` and :attr:`shared_noise`, in σ; zero at exact pixels."""
        return standardised(self._problem, self._own_residual)[self._spectra]

    @property
    def outliers(self) -> Bools:
        """The pixels that heavy-tailed noise set aside: those beyond 4σ. Otherwise none."""
        has_tails = self._problem.likelihood.tails is not None
        return (np.abs(self.residuals) > _OUTLIER_SIGMAS) & has_tails

    @property
    def reduced_chi2(self) -> float:
        """χ² per pixel, leaving out any :attr:`outliers`."""
        return self._reduced_chi2

    @functools.cached_property
    def _reduced_chi2(self) -> float:
        kept = np.zeros(self._problem.survey.n_pixels, dtype=bool)
        kept[self._spectra] = ~self.outliers
        return reduced_chi2(self._problem, self._own_residual, self._fit.shared_noise, kept)

    @property
    def _spectra(self) -> slice:
        """The survey's own pixels, among all the data. Any others are the cells of tracers."""
        return slice(self.survey.n_pixels)

    @property
    def _own_residual(self) -> Floats:
        residual = self._problem.survey.values - self._fit.prediction
        shared = self._fit.shared_noise
        return np.asarray(residual if shared is None else residual - shared)

    @property
    def data_covariance(self) -> DataCovariance:
        """S at the solution. Its ``noise``, ``jacobian`` and ``prior`` are C_d, G and C_0."""
        return self._system.operator

    @functools.cached_property
    def _system(self) -> System:
        """S at the solution, ready to solve with."""
        return system_about(self._problem, self._problem.deviation(self._fit.dual))

    def mean(self, where: Where, field: str = DENSITY) -> Floats:
        """The field on a grid, on lines or at points, prior mean included.

        Parameters
        ----------
        where : Grid, Lines, or array_like of shape (n, 3)
            The voxels' centres, every node of every line, or scattered points ``(x, y, z)``.
        field : {"log_density", "velocity", "matter", "temperature"}
            With a linear model, ``"log_density"`` is whatever the data are, such as δ. The
            velocity and the matter need a prior that describes them, and the temperature a model
            that has one.

        Returns
        -------
        ndarray, shape (nx, ny, nz), (L, N) or (n,)
        """
        derive = self._derivation(field)
        if derive is not None:
            return derive(self.mean(where))
        with self._asking(where, field) as targets:
            return self._mapper.mean(self._fit.dual, targets, field)

    def on_pixels(self, field: str = DENSITY) -> Floats:
        """The fitted field at each of the survey's pixels, in the survey's order.

        Parameters
        ----------
        field : str
            As for :meth:`mean`.
        """
        derive = self._derivation(field)
        if derive is not None:
            return derive(self.on_pixels())
        require_fields(self.prior, [field])
        problem, survey, dual = self._problem, self._problem.survey, self._fit.dual
        if field in problem.fields:
            deviation = problem.deviation(dual)[problem.fields.index(field)]
        elif DENSITY in problem.fields:  # the lattice need not suit any other field
            return self.mean(self.survey.points, field)
        else:
            deviation = prior_covariance(problem, problem.accuracy, (field,)).matvec(dual.ravel())
        sampling = (
            problem.interpolation
            if field == problem.fields[0]
            else PointwiseJacobian.interpolation(survey.offsets, survey.z, self.lattice.z)
        )
        values = self.prior.mean_on(survey, field) + sampling.matvec(deviation.ravel())
        return np.asarray(values[self._spectra])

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
        return as_model(self.model).derived_fields.get(field)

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
        with self._problem.team.together():
            white: Floats = frozen(whitened_residuals(self._laplace)[self._spectra])
        return white

    @functools.cached_property
    def _laplace(self) -> Laplace:
        """The Gaussian from which errors, samples and the evidence come."""
        return Laplace(self._problem, self._system, self._fit.prediction)

    @functools.cached_property
    def _evidence(self) -> Evidence:
        with self._problem.team.together():
            return log_evidence(self._laplace, self._fit)

    def std(self, where: Where, field: str = DENSITY) -> Floats:
        """The standard deviation of the field, the root of the diagonal of equation (A6).

        For a large survey the answer is an estimate, and a :class:`MfinvWarning` says how good.
        :meth:`errors` returns that with the answer instead.

        Parameters
        ----------
        where, field
            As for :meth:`mean`.
        """
        errors = self._errors(where, field)
        if errors.relative_error:
            warnings.warn(f"std is {errors.quality}", MfinvWarning, stacklevel=2)
        return errors.std

    def errors(self, where: Where, field: str = DENSITY) -> Errors:
        """:meth:`std`, with how it was found and how close to exact it is.

        It warns only if that is worse than 2%.

        Parameters
        ----------
        where, field
            As for :meth:`mean`.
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
        rng : int or numpy.random.Generator, optional
            The seed of those samples.
        """
        self._check_gaussian(field)
        with self._asking(where, field) as targets:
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
            The same seed gives the same samples.

        Returns
        -------
        ndarray, shape (n_samples, nx, ny, nz), (n_samples, L, N) or (n_samples, n)
        """
        derive = self._derivation(field)
        if derive is not None:
            return derive(self.sample(where, n_samples, rng))
        self._warn_if_overconfident()
        n = 1 if n_samples is None else count(n_samples, "n_samples")
        with self._asking(where, field, n + 1) as targets:
            samples = sample_deviations(self._laplace, targets, field, n, rng)
            samples = samples.reshape(n, *targets.shape)
            samples += self._mapper.mean(self._fit.dual, targets, field)
        return samples[0] if n_samples is None else samples

    def covariance(self, where: Where, field: str = DENSITY) -> LinearOperator:
        """The covariance of the field, equation (A6), as an operator. Each product is one solve.

        Parameters
        ----------
        where, field
            As for :meth:`mean`.
        """
        self._check_gaussian(field)
        with self._asking(where, field) as targets:
            return PosteriorCovariance(self._laplace, targets, field)

    def resolution(self, where: Where, field: str = DENSITY) -> LinearOperator:
        """The resolving kernel R of equation (A7), as an operator.

        It takes the true fields on :attr:`lattice` to the map that noiseless data would give at
        ``where``, each less the prior's mean. Gas between the sightlines leaves no mark on data.

        Parameters
        ----------
        where, field
            As for :meth:`mean`.
        """
        self._check_gaussian(field)
        with self._asking(where, field) as targets:
            return Resolution(self._laplace, targets, field)

    def resolving_kernel(self, point: ArrayLike, field: str = DENSITY) -> ResolvingKernel:
        """Which gas the map at ``(x, y, z)`` is an average of: a row of R, and its widths.

        Parameters
        ----------
        point : array_like, shape (3,)
            The place in the map.
        field : str
            As for :meth:`mean`.
        """
        self._check_gaussian(field)
        point = finite_floats(point, "point", LENGTH)
        if point.shape != (3,):
            raise InputError(f"point must be (x, y, z), not an array of shape {point.shape}")
        with self._asking(point, field) as targets:
            return resolving_kernel(self._laplace, targets, field)

    def smoothed(self, length: float) -> "Posterior":
        """The same fit, with its fields smoothed by a Gaussian of sigma ``length``, in h⁻¹ Mpc.

        Its ``mean``, ``errors`` and ``sample`` are those of the smoothed fields, on any grid and
        with no effect of its edges. This needs a prior such as the forest's own.

        Parameters
        ----------
        length : float
            The Gaussian's standard deviation.
        """
        smoothed = abilities(self.prior).smoothed
        if smoothed is None:
            raise InputError(
                f"{type(self.prior).__name__} cannot smooth its fields: smooth the map, and give "
                "the same function to errors_of"
            )
        prior = smoothed(positive(length, "the smoothing length", LENGTH))
        return type(self)(with_smoothed_prior(self._problem, prior), self._fit)

    def gather(self) -> "Posterior | None":
        """Under MPI, the whole posterior on rank 0 and ``None`` elsewhere. Otherwise itself."""
        return self

    def save(self, path: PathLike) -> None:
        """Write everything to one HDF5 file, which :func:`load` reads without solving again.

        Parameters
        ----------
        path : path-like
            Any file there is replaced, whole or not at all.
        """
        save(self._problem, self._fit, path)

    def _errors(self, where: Where, field: str) -> Errors:
        derive = self._derivation(field)
        if derive is not None:
            errors = self._errors(where, DENSITY)
            mean = self.mean(where)
            low, high = derive(mean - errors.std), derive(mean + errors.std)
            return dataclasses.replace(errors, std=np.abs(high - low) / 2)
        self._warn_if_overconfident()
        with self._asking(where, field, n_maps=4) as targets:
            errors = errors_at(self._laplace, targets, field)
        self._methods["errors"] = Choice(errors.method, errors.reason)
        return errors

    def _check_gaussian(self, field: str) -> None:
        if self._derivation(field):
            raise InputError(f"the {field} is not linear in the unknowns: use sample or std")
        self._warn_if_overconfident()

    def _warn_if_overconfident(self) -> None:
        if VELOCITY in self._problem.fields:
            warnings.warn(
                "with a fitted velocity the errors come out several times too small, because a "
                "Gaussian around the fit cannot let structures slide; see mfinv.sample_posterior",
                MfinvWarning,
                stacklevel=4,
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._problem, self._fit)  # the rest is made again when needed

    def __repr__(self) -> str:
        pixels = counted(self.survey.n_pixels, "pixel")
        sightlines = counted(self.survey.n_sightlines, "sightline")
        return (
            f"Posterior({type(self.model).__name__} fit to {pixels} on {sightlines}; "
            f"reduced χ² {self.reduced_chi2:.3f}; {self.message})"
        )


def laplace_of(posterior: Posterior) -> Laplace:
    """The Gaussian behind a posterior's errors, for mfinv's other packages."""
    return posterior._laplace


def fit_behind(posterior: Posterior) -> Fit:
    """Where the iteration ended, for mfinv's other packages."""
    return posterior._fit
