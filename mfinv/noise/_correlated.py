"""Noise that is correlated along each sightline, and independent between them."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pylops import LinearOperator
from scipy import fft, sparse

from mfinv._support import Floats, Ints, finite_floats, frozen, offsets_of, storable
from mfinv.errors import InputError
from mfinv.kernels import Kernel, check_kernel, reach
from mfinv.lines import Lines
from mfinv.noise._base import Noise, on_sightlines, tied_to_sightlines
from mfinv.operators import PointwiseJacobian, SymmetricOperator, is_regular
from mfinv.priors import Accuracy, SeparablePrior, choose_nodes
from mfinv.survey import Census, Profiles, Survey, describe_profile

_NAME = "the noise's sigma"
_LATTICE_TOL = 1e-8
_NEGLIGIBLE = 1e-12  # correlation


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
    """

    sigma: Any
    kernel: Kernel

    def __post_init__(self) -> None:
        check_kernel(self.kernel, "the noise's kernel")
        if isinstance(self.sigma, Profiles):
            return
        sigma = finite_floats(self.sigma, _NAME)
        if sigma.shape[1:] not in ((), (1,)) or not sigma.size or (sigma < 0).any():
            raise InputError(f"{_NAME} must be 0 or more: one number, or one for each sightline")
        object.__setattr__(
            self, "sigma", frozen(sigma.reshape(-1, 1)) if sigma.ndim else float(sigma)
        )

    def attached(self, survey: Survey) -> Self:
        return dataclasses.replace(self, sigma=tied_to_sightlines(self.sigma, survey, _NAME))

    def covariance(self, survey: Survey) -> LinearOperator:
        return self._on_rank(survey, Census(survey))

    def _on_rank(self, part: Survey, census: Census) -> LinearOperator:
        sigma = on_sightlines(self.sigma, part, _NAME, 1)[:, 0]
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
