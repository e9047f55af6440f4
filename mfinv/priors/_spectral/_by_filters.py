"""Fields as filters of one white noise, each filter cut off at a finite distance.

Cutting a covariance off would make it indefinite. Cutting off its root cannot: whatever the
filters are, the fields that they make have a positive semi-definite joint covariance, and it is
zero past the sum of their radii.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline, PchipInterpolator

from mfinv._support import Floats, Ints, compiled, plain
from mfinv.operators import ROOT_STEP, periodic_sampling, tabulated_distances
from mfinv.priors._spectral._hankel import hankel

_NEGLIGIBLE = 1e-6  # of the variance
_WEAKEST_TERM = 1e-6  # beside the strongest
_INTERPOLATION_ERROR = 1e-3
_SIX_POINT_ERROR = 0.0049  # of interpolating a wave, over (k × step)⁶

KNOTS = np.geomspace(1e-3, 150, 76)  # h/Mpc, along the line of sight

_SIZE = 2048
LOG_STEP = 0.018
GRID = np.exp(LOG_STEP * (np.arange(_SIZE) - (_SIZE - 1) / 2))  # of k and of r, across
_EVALUATED = slice(*np.searchsorted(GRID, [1e-5, 1e3]))
_LOST = 1e-6  # the share of a wave's variance that lies past its filter's radius
_DECAYED = 7.0  # a smooth spectrum's filter falls as exp(−k_along r)
_FULL_WITHIN = 0.8  # of the radius, past which a filter fades out
# The variance that each line has to itself, which outweighs the errors of the tables.
_NUGGET = 5e-4
_FAINTEST = 1e-6  # correlation that is kept


@dataclass(frozen=True, eq=False)
class CrossSpectrum:
    """``C(r, Δz) = ∫ power(k) R(k, r) cos(k Δz − quarter_turns π/2) dk / π`` over ``k > 0``.

    Parameters
    ----------
    knots : ndarray, shape (n_knots,)
        Rising wavenumbers along the line of sight. ``R`` is linear in ``ln k`` between them, and
        since no weight is negative it is positive definite wherever they all are.
    across : ndarray, shape (n_distances, n_knots)
        ``R`` at the :func:`tabulated_distances`. It must be zero in the last two rows.
    power : callable
    quarter_turns : int
        Odd if the covariance is odd in ``Δz``.
    padding : float
        The separation along the line of sight past which the covariance is negligible.
    """

    knots: Floats
    across: Floats
    power: Callable[[Floats], Floats]
    quarter_turns: int
    padding: float
    root_step: ClassVar[float] = ROOT_STEP

    @property
    def reach(self) -> float:
        """The separation across the line of sight past which the covariance is zero."""
        return float(ROOT_STEP * (len(self.across) - 1)) ** 2

    @functools.cached_property
    def variance(self) -> float:
        """The covariance at no separation."""
        _, size, weights = self._ring
        return float(fft.irfft(self.across[0] @ weights * 1j**self.quarter_turns, size)[0])

    @functools.cached_property
    def step(self) -> float:
        """A step along the line of sight between whose nodes the covariance can be interpolated."""
        sixth_moment = np.average(self.knots**6, weights=self._variances)
        return float((_INTERPOLATION_ERROR / _SIX_POINT_ERROR / sixth_moment) ** (1 / 6))

    @functools.cached_property
    def highest(self) -> float:
        """The wavenumber along the line of sight past which there is next to no variance."""
        beyond = np.cumsum(self._variances[::-1])[::-1]
        return float(self.knots[beyond > _NEGLIGIBLE * beyond[0]][-1])

    def on_ring(self, step: float, size: int) -> tuple[Floats, Ints]:
        """Its real FFT over ``size`` nodes, less the phase, and how many modes each row reaches."""
        table = self.across @ self._folded(step, size)
        is_used = table[:, ::-1] != 0
        n_modes = np.where(is_used.any(axis=1), table.shape[1] - is_used.argmax(axis=1), 0)
        return table, np.maximum.accumulate(n_modes[::-1])[::-1]

    def terms_across(self, distances: Floats) -> Floats:
        """The covariance is a sum of products. These are their factors across, ``(n, n_terms)``."""
        across = self._terms[0]
        values = np.empty((len(distances), across.shape[1]))
        _between_rows(across, plain(distances), values)
        return values

    def terms_along(self, lags: Floats) -> Floats:
        """Their factors along the line of sight, ``(len(lags), n_terms)``."""
        _, step, along = self._terms
        values = periodic_sampling(lags / step, len(along)) @ along
        return np.asarray(values * (np.abs(lags) < 2 * self.padding)[:, None])

    def __call__(self, distances: Floats, lags: Floats) -> Floats:
        """The covariance at pairs of separations, quickly and to about 1e-3 of the variance."""
        distances, lags = np.broadcast_arrays(distances, lags)
        values = np.empty(distances.shape)
        _look_up(self._table, plain(distances).ravel(), plain(lags).ravel(), values.ravel())
        return values * np.sign(lags) if self.quarter_turns % 2 else values

    @functools.cached_property
    def _variances(self) -> Floats:
        """In proportion to the variance that each knot stands for."""
        return np.asarray(np.abs(self.power(self.knots)) * np.gradient(self.knots))

    def _folded(self, step: float, size: int) -> Floats:
        """Each knot's power in the modes that have any, with that of waves which look like them."""
        spacing = 2 * math.pi / (step * size)
        wave = np.arange(-int(self.highest / spacing), int(self.highest / spacing) + 1)
        wave = wave[wave % size <= size // 2]
        k = np.abs(wave) * spacing
        power = self.power(k) * np.sign(wave) ** (self.quarter_turns % 2) / step
        place = np.interp(np.log(k + 1e-300), np.log(self.knots), np.arange(len(self.knots)))
        knot = np.minimum(place.astype(np.intp), len(self.knots) - 2)
        weights = np.zeros((len(self.knots), (wave % size).max() + 1))
        np.add.at(weights, (knot, wave % size), power * (knot + 1 - place))
        np.add.at(weights, (knot + 1, wave % size), power * (place - knot))
        return weights

    @functools.cached_property
    def _ring(self) -> tuple[float, int, Floats]:
        """The step and the size of a fine, long ring, and each knot's power in its modes."""
        step = self.step / 3
        size = fft.next_fast_len(math.ceil(4 * self.padding / step), real=True)
        return step, size, self._folded(step, size)

    @functools.cached_property
    def _terms(self) -> tuple[Floats, float, Floats]:
        """As few products as make up the knots' own: their tables across, and a step and a ring."""
        step, size, weights = self._ring
        across, triangle = np.linalg.qr(self.across)
        mixed = triangle @ weights
        squares, vectors = np.linalg.eigh(mixed @ mixed.T)
        vectors = vectors[:, squares > _WEAKEST_TERM**2 * squares[-1]]
        along = fft.irfft(vectors.T @ mixed * 1j**self.quarter_turns, size)
        return across @ vectors, step, np.ascontiguousarray(along.T)

    @functools.cached_property
    def _table(self) -> Floats:
        table = self._terms[0] @ self.terms_along(tabulated_distances(self.padding)).T
        table[:, -2:] = 0
        return np.asarray(table)


@compiled
def _between_rows(table: Floats, distances: Floats, values: Floats) -> None:
    for n in range(len(values)):
        place = min(np.sqrt(distances[n]) / ROOT_STEP, len(table) - 2)
        row = int(place)
        for i in range(table.shape[1]):
            values[n, i] = table[row, i] + (place - row) * (table[row + 1, i] - table[row, i])


@compiled
def _look_up(table: Floats, distances: Floats, lags: Floats, values: Floats) -> None:
    for n in range(len(values)):
        u = min(np.sqrt(distances[n]) / ROOT_STEP, table.shape[0] - 2)
        v = min(np.sqrt(abs(lags[n])) / ROOT_STEP, table.shape[1] - 2)
        i, j = np.uint32(u), np.uint32(v)
        near = table[i, j] + (v - j) * (table[i, j + 1] - table[i, j])
        far = table[i + 1, j] + (v - j) * (table[i + 1, j + 1] - table[i + 1, j])
        values[n] = near + (u - i) * (far - near)


class Root:
    """The filter that makes one field, for each wave along the line of sight.

    Parameters
    ----------
    amplitude : callable
        The root of the field's power, signed, as a function of ``(k_across, k_along)``.
    widest : float
        The largest radius.
    is_odd : bool
        Whether the filter is odd along the line of sight, as a velocity's is.

    Attributes
    ----------
    shapes : ndarray, shape (n_knots, len(GRID))
        The transform of the filter that was cut off, at each knot, for unit variance.
    """

    def __init__(
        self, amplitude: Callable[[Floats, Floats], Floats], widest: float, is_odd: bool
    ) -> None:
        self.widest, self.is_odd = widest, is_odd
        shapes: Floats = np.zeros((len(KNOTS), _SIZE))
        shapes[:, _EVALUATED] = amplitude(GRID[_EVALUATED], KNOTS[:, None])
        shapes[:, : _EVALUATED.start] = shapes[:, _EVALUATED.start, None]
        shapes, line_amplitudes = _normalised(shapes)
        self._log_amplitude = PchipInterpolator(np.log(KNOTS), np.log(line_amplitudes))
        filters = hankel(shapes, GRID)
        outside = np.cumsum(np.square(filters * GRID)[:, ::-1], axis=1)[:, ::-1] * LOG_STEP
        # The baryons' acoustic shell would stretch a filter far for a millionth of its variance.
        whole = GRID[(outside > _LOST).sum(axis=1)]
        core = GRID[(outside > 0.1).sum(axis=1)]
        radii = np.minimum(whole, _DECAYED / KNOTS + 4 * core)
        self.radii = np.maximum.accumulate(radii[::-1])[::-1].clip(max=widest)
        fading = np.clip((GRID / self.radii[:, None] - _FULL_WITHIN) / (1 - _FULL_WITHIN), 0, 1)
        self.shapes, _ = _normalised(hankel(filters * (1 - fading**2 * (3 - 2 * fading)), GRID))

    def line_amplitude(self, k: Floats) -> Floats:
        """The root of the field's 1D power."""
        amplitude = np.exp(self._log_amplitude(np.log(np.clip(k, KNOTS[0], KNOTS[-1]))))
        return np.asarray(amplitude * np.minimum(k / KNOTS[0], 1) ** self.is_odd * (k <= KNOTS[-1]))


@dataclass(frozen=True)
class Filter:
    """A root, then smoothed along the line of sight by a Gaussian and by a top hat.

    ``blur`` is the sigma of the one and ``width`` the full width of the other, in h⁻¹ Mpc.
    """

    root: Root
    blur: float = 0.0
    width: float = 0.0

    def line_amplitude(self, k: Floats) -> Floats:
        """The root of the field's 1D power."""
        window = np.exp(-np.square(k * self.blur) / 2) * np.sinc(k * self.width / (2 * math.pi))
        return np.asarray(self.root.line_amplitude(k) * window)


@functools.lru_cache(maxsize=16)
def cross_spectrum(a: Filter, b: Filter) -> CrossSpectrum:
    """That of two fields."""
    padding = a.root.widest + b.root.widest + 4 * (a.blur + b.blur) + a.width + b.width
    return CrossSpectrum(
        KNOTS,
        _across(a.root, b.root),
        lambda k: a.line_amplitude(k) * b.line_amplitude(k),
        a.root.is_odd - b.root.is_odd,
        padding * (2.5 if a.root.is_odd and b.root.is_odd else 1),  # two flows have a long tail
    )


@functools.lru_cache(maxsize=16)
def _across(a: Root, b: Root) -> Floats:
    products, reaches = a.shapes * b.shapes, a.radii + b.radii
    distances = tabulated_distances(reaches.max())
    used = slice(*np.searchsorted(GRID, [distances[1] / 2, 2 * distances[-1]]))
    across = np.empty((len(distances), len(KNOTS)))
    across[0] = products @ np.square(GRID) * LOG_STEP
    spline = CubicSpline(np.log(GRID[used]), hankel(products, GRID)[:, used].T)
    across[1:] = spline(np.log(distances[1:]))
    # Straight lines between the rows then miss the curve as much one way as the other.
    across[1:-1] -= np.diff(across, 2, axis=0) / 12
    across[1:] *= 1 - _NUGGET
    # Towards its reach the covariance falls to nothing so quickly that its last stretch is noise.
    is_felt = np.maximum.accumulate(np.abs(across[::-1]))[::-1] > _FAINTEST
    return np.asarray(across * (is_felt & (distances[:, None] < reaches)))


def _normalised(shapes: Floats) -> tuple[Floats, Floats]:
    """Each row scaled so that ``∫ row² k dk`` is 1, and the root of its ``∫ row² d²k / (2π)²``."""
    norms = np.sqrt(np.square(shapes) @ np.square(GRID) * LOG_STEP + 1e-200)
    return shapes / norms[:, None], norms / math.sqrt(2 * math.pi)
