"""The result of an inversion."""

import dataclasses
import functools
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pylops import LinearOperator

from mfinv._support import (
    LENGTH,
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
from mfinv.inference._mode import Mode
from mfinv.inference._storage import save
from mfinv.inference._targets import Where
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
from mfinv.priors import DENSITY, VELOCITY, Smoothable


class Posterior(Mode):
    """What is known of the gas after the data, as returned by :func:`invert`.

    For a non-linear model, "mean" is the most probable field, and errors come from a Gaussian
    fitted there.
    """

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
            white: Floats = frozen(whitened_residuals(self._laplace))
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

        Returns
        -------
        ndarray, shape (n_samples, nx, ny, nz), (n_samples, L, N) or (n_samples, n)
        """
        if derive := self._derivation(field):
            return derive(self.sample(where, n_samples, rng))
        self._warn_if_overconfident()
        n = 1 if n_samples is None else count(n_samples, "n_samples")
        with self._asking(where, field, n + 1) as targets:
            samples = sample_deviations(self._laplace, targets, field, n, rng)
            samples = samples.reshape(n, *targets.shape)
            samples += self._mapper.mean(self._fit.dual, targets, field)
        return samples[0] if n_samples is None else samples

    def covariance(self, where: Where, field: str = DENSITY) -> LinearOperator:
        """The covariance of the field, equation (A6), as an operator. Each product is one solve."""
        self._check_gaussian(field)
        with self._asking(where, field) as targets:
            return PosteriorCovariance(self._laplace, targets, field)

    def resolution(self, where: Where, field: str = DENSITY) -> LinearOperator:
        """The resolving kernel R of equation (A7), as an operator.

        It takes the true fields on :attr:`lattice` to the map that noiseless data would give at
        ``where``, each less the prior's mean. Gas between the sightlines leaves no mark on data.
        """
        self._check_gaussian(field)
        with self._asking(where, field) as targets:
            return Resolution(self._laplace, targets, field)

    def resolving_kernel(self, point: ArrayLike, field: str = DENSITY) -> ResolvingKernel:
        """Which gas the map at ``(x, y, z)`` is an average of: a row of R, and its widths."""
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
        self._warn_if_overconfident()
        with self._asking(where, field, n_maps=4) as targets:
            return errors_at(self._laplace, targets, field)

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
