"""The kinds of noise that come with mfinv."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pylops import LinearOperator
from scipy import fft, sparse

from mfinv._support import (
    Floats,
    Ints,
    count,
    finite_floats,
    frozen,
    offsets_of,
    positive,
    storable,
)
from mfinv.errors import InputError
from mfinv.kernels import Kernel, check_kernel, reach
from mfinv.lines import Lines
from mfinv.noise._base import Noise, on_sightlines, tied_to_sightlines
from mfinv.noise._tails import StudentTails
from mfinv.operators import LineTerms, PointwiseJacobian, SymmetricOperator, is_regular
from mfinv.priors import Accuracy, SeparablePrior, choose_nodes
from mfinv.survey import Census, Profiles, Survey, continuum_terms, describe_profile

# The length, as a vector of pixels, that stands for an infinite term. The data then pull it back
# by about 1e-7 of its size, and S still has eight digits to spare.
_FREE = 1e4
_CONTINUUM_SIGMA = "the continuum's sigma"
_NOISE_SIGMA = "the noise's sigma"
_LATTICE_TOL = 1e-8
_NEGLIGIBLE = 1e-12  # correlation


@storable
@dataclass(frozen=True, eq=False, repr=False)
class ContinuumNoise(Noise):
    """Each sightline has an unknown polynomial in z: added to δ, and a relative error of flux.

    It takes the place of any ``continuum_sigma`` that the survey carries. If that had free terms
    and this has not, the map's errors shrink, and an :class:`~mfinv.MfinvWarning` says so. Several
    of these in a sum add in quadrature.

    Parameters
    ----------
    sigma : float or array_like
        The rms of each term over the sightline's pixels: one number, one for each sightline, or
        an array ``(n_sightlines, order + 1)``. ``np.inf`` leaves the terms free, as after picca's
        continuum fit, and zero makes the continuum exact.
    order : int
        The highest degree: 0 for an offset, and 1 for a slope as well.
    balanced : bool
        Make the offsets of a non-linear fit to flux average to zero over the survey, as they do
        if the continua were tied to the mean flux. Without that, the most probable fit raises
        every continuum, since denser and more even voids please the prior.

    Notes
    -----
    It adds ``U Uᵀ`` to C_d, where the columns of U are polynomials that are orthogonal over one
    sightline's pixels. For flux they are multiplied by the flux that the model predicts.

    Examples
    --------
    With a free offset, a sightline's mean level says nothing about the gas:

    >>> survey = mfinv.Survey.from_arrays([[0, 0]], np.arange(20.0), np.ones((1, 20)), 0.1, "delta")
    >>> prior = mfinv.SeparablePrior(0.3, mfinv.Gaussian(3.0), None)
    >>> posterior = mfinv.invert(survey, mfinv.Linear(), prior, noise=mfinv.ContinuumNoise(np.inf))
    >>> np.allclose(posterior.on_pixels(), 0, atol=1e-4), np.allclose(posterior.shared_noise, 1)
    (True, True)
    """

    sigma: Any
    order: int = 0
    balanced: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", count(self.order, "order", minimum=0))
        if not isinstance(self.sigma, Profiles):
            terms = continuum_terms(self.sigma, self.order)
            object.__setattr__(self, "sigma", terms if np.ndim(self.sigma) else float(terms[0, 0]))

    def attached(self, survey: Survey) -> Self:
        return dataclasses.replace(
            self, sigma=tied_to_sightlines(self.sigma, survey, _CONTINUUM_SIGMA)
        )

    def covariance(self, survey: Survey) -> LinearOperator:
        """``U Uᵀ``, for δ or for a flux of 1.

        Parameters
        ----------
        survey : Survey
            The one whose pixels it is between.
        """
        terms, _, _ = polynomial_terms(survey, self._continuum_sigma(survey))
        return terms @ terms.H

    def _continuum_sigma(self, survey: Survey) -> Floats:
        return on_sightlines(self.sigma, survey, _CONTINUUM_SIGMA, self.order + 1)

    def _is_balanced(self) -> bool:
        return self.balanced

    def _operator(self, survey: Survey, census: Census) -> None:
        """Its terms are all of it."""

    def __repr__(self) -> str:
        extra = ", balanced=True" * self.balanced
        return f"ContinuumNoise({describe_profile(self.sigma)}, order={self.order}{extra})"


def polynomial_terms(survey: Survey, rms: Floats) -> tuple[LineTerms, float, Floats]:
    """The terms of this rms, and what to add to the log evidence for those that were too large.

    That gives a free term a flat prior of unit density. Last come the weights with which the
    coefficients add up to the sum of the offsets over all pixels.
    """
    lengths = np.diff(survey.offsets)
    size = np.maximum(np.sqrt(np.add.reduceat(survey.values**2, survey.offsets[:-1]) / lengths), 1)
    used = np.minimum(rms, (_FREE * size / np.sqrt(lengths))[:, None])
    terms = LineTerms.polynomials(survey.offsets, survey.z, used)
    is_capped = (used < rms) & (np.arange(rms.shape[1]) < lengths[:, None])
    wanted = np.where(np.isinf(rms), 1 / np.sqrt(2 * np.pi), rms)
    level = used * lengths[:, None] * (np.arange(rms.shape[1]) == 0)
    return terms, float(np.log(used[is_capped] / wanted[is_capped]).sum()), level


@storable
@dataclass(frozen=True, eq=False, repr=False)
class CorrelatedNoise(Noise):
    """Noise with the covariance ``σ² kernel(|Δz|)`` along each sightline, and none between them.

    It stands for whatever one sightline has and its neighbours lack, such as metal lines, wiggles
    of the continuum, or structure too small for the prior.

    Parameters
    ----------
    sigma : float or array_like
        Its standard deviation, in the units of the data: one number, or one for each sightline.
    kernel : Kernel
        Its correlation against the distance along a sightline.
    """

    sigma: Any
    kernel: Kernel

    def __post_init__(self) -> None:
        check_kernel(self.kernel, "the noise's kernel")
        if isinstance(self.sigma, Profiles):
            return
        sigma = finite_floats(self.sigma, _NOISE_SIGMA)
        if sigma.shape[1:] not in ((), (1,)) or not sigma.size or (sigma < 0).any():
            raise InputError(
                f"{_NOISE_SIGMA} must be 0 or more: one number, or one for each sightline"
            )
        object.__setattr__(
            self, "sigma", frozen(sigma.reshape(-1, 1)) if sigma.ndim else float(sigma)
        )

    def attached(self, survey: Survey) -> Self:
        return dataclasses.replace(self, sigma=tied_to_sightlines(self.sigma, survey, _NOISE_SIGMA))

    def covariance(self, survey: Survey) -> LinearOperator:
        return self._on_rank(survey, Census(survey))

    @property
    def _draws_alike_on_ranks(self) -> bool:  # type: ignore[override]
        return type(self).covariance is CorrelatedNoise.covariance  # a subclass may have its own

    def _operator(self, survey: Survey, census: Census) -> LinearOperator | None:
        if self._draws_alike_on_ranks:
            return self._on_rank(survey, census)
        return super()._operator(survey, census)

    def _on_rank(self, part: Survey, census: Census) -> LinearOperator:
        sigma = on_sightlines(self.sigma, part, _NOISE_SIGMA, 1)[:, 0]
        return AlongSightlines(self.kernel, part, np.repeat(sigma, np.diff(part.offsets)), census)

    def __repr__(self) -> str:
        return f"CorrelatedNoise({describe_profile(self.sigma)}, {self.kernel})"


class AlongSightlines(SymmetricOperator):
    """A kernel between the pixels of each sightline, applied through a lattice.

    All ranks use the same lattice, so that their draws are those of one process.
    """

    def __init__(self, kernel: Kernel, survey: Survey, sigma: Floats, census: Census) -> None:
        super().__init__(survey.n_pixels, "N")
        self.kernel, self._survey, self._census = kernel, survey, census
        noise = np.maximum(survey.sigma, 1e-5 * sigma + 1e-300)
        accuracy = Accuracy(_LATTICE_TOL, census.team.max(np.max(sigma / noise, initial=0)) ** 2)
        self._lines = Lines(survey.xy, choose_nodes(survey, kernel, accuracy, None, census.team))
        self._field = SeparablePrior(1.0, kernel)
        self._on_lattice = self._field.covariance(self._lines)
        sampling = PointwiseJacobian.interpolation(survey.offsets, survey.z, self._lines.z)
        self._sampling = sampling.scaled(sigma)
        self._sigma = self._sampling.slope

    def forward(self, x: Floats) -> Floats:
        return np.asarray(self._sampling.matvec(self._on_lattice.matvec(self._sampling.rmatvec(x))))

    def diagonal(self) -> Floats:
        return np.square(self._sigma)

    def block(self, pixels: Ints) -> Any:
        z, sigma = self._survey.z[pixels], self._sigma[pixels]
        line = np.searchsorted(self._survey.offsets, pixels, side="right")
        width = min(reach(self.kernel, _NEGLIGIBLE), np.ptp(z) + 1)
        keys = line * 3 * (np.ptp(z) + 1) + (z - z.min())  # end to end, so one search serves all
        first, last = np.searchsorted(keys, keys - width), np.searchsorted(keys, keys + width)
        bounds, row = offsets_of(last - first), np.repeat(np.arange(len(z)), last - first)
        column = np.arange(bounds[-1]) + (first - bounds[:-1])[row]
        values = sigma[row] * sigma[column] * self.kernel(np.abs(z[row] - z[column]))
        return sparse.csr_array((values, column, bounds), (len(z), len(z)))

    def draw(self, n_draws: int, rng: np.random.Generator) -> Floats:
        return np.array([self._sampling.matvec(f.ravel()) for f in self._fields(n_draws, rng)])

    def _fields(self, n_draws: int, rng: np.random.Generator) -> Iterable[Floats]:
        """Draws on the lattice, by FFT if a ring not much longer than it holds the kernel."""
        census, z, n_nodes = self._census, self._lines.z, len(self._lines.z)
        span, width = float(np.ptp(z)), reach(self.kernel, _NEGLIGIBLE)
        if not (is_regular(z) and width < 4 * span):
            request = Lines(census.xy, z), self._field.fields[0]
            return self._field.draw_jointly([request], n_draws, rng)[0][:, census.own_lines]
        step = span / (n_nodes - 1)
        size = fft.next_fast_len(math.ceil((max(span, width) + width) / step) + 1, real=True)
        root = np.sqrt(fft.rfft(self.kernel(np.abs(fft.fftfreq(size)) * size * step)).real.clip(0))
        white = (census.white_lines(size, rng) for _ in range(n_draws))
        return (fft.irfft(fft.rfft(lines) * root, size)[:, :n_nodes] for lines in white)


@storable
@dataclass(frozen=True)
class StudentTNoise(Noise):
    """Give each pixel's own noise Student's t distribution, with the survey's σ as its scale.

    Metal lines and other outliers are then set aside rather than fitted. It changes the shape of
    that noise and adds none, and any other kinds in a sum stay Gaussian.

    Parameters
    ----------
    nu : float
        The degrees of freedom: the fewer, the heavier the tails. ``robust=True`` stands for 4.
    """

    nu: float = 4.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "nu", positive(self.nu, "nu"))

    def pixel_distribution(self) -> Any:
        from scipy import stats  # slow to load, and a fit does not need it

        return stats.t(self.nu)

    def _tails(self) -> StudentTails:
        return StudentTails(self.nu)
