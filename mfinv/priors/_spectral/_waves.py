"""Draw fields on any lines, as sums of plane waves across the line of sight.

The modes along the line of sight are cut into bands. Each band gets waves of its own, chosen afresh
for each draw, with Gaussian amplitudes. So the covariance is exact on average, the distribution is
Gaussian by the central limit theorem, and the cost is linear in the number of lines.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, sparse

from mfinv._support import Floats, Ints, require_memory
from mfinv.lines import Lines
from mfinv.operators import is_regular, on_nodes, periodic_sampling
from mfinv.parallel import in_parallel
from mfinv.priors._spectral._by_filters import GRID, KNOTS, LOG_STEP, Filter, cross_spectrum

# In a band. More lines can tell more waves apart, so their number grows as the root of the lines'.
_FEWEST_WAVES = 32
_MOST_WAVES = 256
_WAVES_PER_ROOT_OF_LINES = 4
# A band of more modes than this has fewer waves in proportion. Its modes average one another out.
_MANY_MODES = 128
_FIRST_BAND = 4  # modes; each band after it is as wide as all before
_LARGEST_MATRIX = 1 << 25  # entries
_LINES_AT_ONCE = 256


def pick_waves(
    grid: Floats, chance: Floats, n_waves: int, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Cells of a geometric grid, one from each equal share of the chance, and a k within each."""
    quantiles = (rng.permutation(n_waves) + rng.random(n_waves)) / n_waves
    picked = np.searchsorted(np.cumsum(chance)[:-1], quantiles)
    return picked, grid[picked] * (grid[1] / grid[0]) ** (rng.random(n_waves) - 0.5)


def random_poles(lines: Lines, n_poles: int, rng: np.random.Generator) -> Floats:
    """Unit vectors in random directions among the lines' positions, ``(2 or 3, n_poles)``."""
    poles = rng.standard_normal((lines.positions.shape[1], n_poles))
    return np.asarray(poles / np.linalg.norm(poles, axis=0))


def distances_run(poles: Floats, origin: Floats, lines: Lines, some: slice) -> Floats:
    """How far waves have run from ``origin`` to some of the lines, ``(n_lines, n_poles)``.

    On a plane a wave runs towards its pole. On the sky its crests are circles about the pole, which
    have the same spacing everywhere.
    """
    distances = np.vstack([origin, lines.positions[some]]) @ poles
    if lines.frame is not None:
        distances = lines.frame.radius * np.arccos((distances / lines.frame.radius).clip(-1, 1))
    return np.asarray(distances[1:] - distances[0], np.float32)


def cosines_and_sines(distances: Floats, k: Floats) -> Floats:
    """The waves on each line, ``(n_lines, 2, n_waves)``."""
    phases = distances[:, : len(k)] * k.astype(np.float32)
    waves = np.empty((len(phases), 2, len(k)), np.float32)
    np.cos(phases, out=waves[:, 0])
    np.sin(phases, out=waves[:, 1])
    return waves


class _BandDraw(NamedTuple):
    """A band's waves in one draw, with white noise ``(n_modes, re and im, cos and sin, wave)``."""

    picked: Ints
    k: Floats
    weights: Floats
    white: Floats


class Waves:
    """Draws several filters of one white noise jointly, each on its own lines."""

    def __init__(self, requests: Sequence[tuple[Lines, Filter]]) -> None:
        self._sets = [lines for lines, _ in requests]
        spectra = [cross_spectrum(field, field) for _, field in requests]
        z = np.concatenate([lines.z for lines in self._sets])
        length = float(np.ptp(z)) + max(spectrum.padding for spectrum in spectra)
        # The largest request needs no interpolation if the period holds a whole number of steps.
        largest = max(self._sets, key=lambda lines: len(lines.xy))
        step = _step_of(largest.z)
        highest = max(spectrum.highest for spectrum in spectra)
        require_memory(2048.0 * highest * length, "this draw", "ask for a shorter stretch of z")
        if step * highest > 1:
            length = step * fft.next_fast_len(math.ceil(length / step), real=True)
        n_modes = math.ceil(highest * length / (2 * math.pi))
        edges = [0, _FIRST_BAND]
        while edges[-1] < n_modes:
            edges.append(min(2 * edges[-1], n_modes))
        self._bands = [np.arange(first, last) for first, last in itertools.pairwise(edges)]
        self._syntheses = [
            _Synthesis(lines, field, length, z.min(), self._bands) for lines, field in requests
        ]
        n_lines = sum(len(lines.xy) for lines in self._sets)
        n_waves = min(_WAVES_PER_ROOT_OF_LINES * math.sqrt(n_lines), _MOST_WAVES)
        self._n_waves = [
            max(int(n_waves * min(_MANY_MODES / len(band), 1)), _FEWEST_WAVES)
            for band in self._bands
        ]
        self._chances = []
        for band in range(len(self._bands)):
            # Favouring weak waves steadies the small scales, which data leave uncertain.
            chance = np.sum([np.sqrt(each.variances_across(band)) for each in self._syntheses], 0)
            self._chances.append(chance / chance.sum())

    def draw(self, rng: np.random.Generator, into: Sequence[Floats]) -> None:
        """Put one draw of each field into its array."""
        poles = random_poles(self._sets[0], max(self._n_waves), rng)
        origin = np.concatenate([lines.positions[:1] for lines in self._sets])[:1]
        bands = []
        for modes, chance, n_waves in zip(self._bands, self._chances, self._n_waves, strict=True):
            picked, k = pick_waves(GRID, chance, n_waves, rng)
            weights = 1 / np.sqrt(chance[picked] * n_waves)
            white = rng.standard_normal((len(modes), 2, 2, n_waves), dtype=np.float32)
            bands.append(_BandDraw(picked, k, weights, white))
        for synthesis, values in zip(self._syntheses, into, strict=True):
            synthesis.add_up(bands, poles, origin, values)


class _Synthesis:
    """Makes one field on its lines from the bands' waves, whose period along z is ``length``.

    The waves are summed in whichever ``columns`` are fewer: the nodes themselves, or the modes of
    a ring through them. On a coarse ring short modes look like long ones, and share their columns.
    """

    def __init__(
        self, lines: Lines, field: Filter, length: float, origin: float, bands: Sequence[Ints]
    ) -> None:
        spectrum = cross_spectrum(field, field)
        spacing = 2 * math.pi / length
        bands = [band for band in bands if band[0] * spacing < spectrum.highest]
        self._lines = lines
        self._shapes = field.root.shapes * GRID * math.sqrt(LOG_STEP)  # each row has unit norm
        self._shares = [_shares_of_knots(spacing * band) for band in bands]
        self._amplitudes = []
        for band in bands:
            k = spacing * band
            weights = np.where(k > 0, 2, 1) / length
            phases = np.exp(1j * k * (lines.z[0] - origin)) * 1j**field.root.is_odd
            self._amplitudes.append(field.line_amplitude(k) * np.sqrt(weights) * phases)

        z = lines.z - lines.z[0]
        step = _step_of(z)
        is_on_ring = step > spectrum.step / 2 and on_nodes(np.array([length / step]))
        fine = fft.next_fast_len(math.ceil(2 * length / spectrum.step), real=True)
        self._size = round(length / step) if is_on_ring else fine
        self._sampling: Any = None
        n_reals = 2 * sum(map(len, bands))
        by_nodes = len(z) * (n_reals + len(lines.xy) * len(bands))
        by_ring = len(lines.xy) * sum(min(2 * len(band), self._size) for band in bands)
        self._is_by_nodes = by_nodes < by_ring and len(z) * n_reals < _LARGEST_MATRIX
        pairs = zip(bands, self._amplitudes, strict=True)
        if self._is_by_nodes:
            self._n_columns = len(z)
            self._to_columns = [_to_nodes(spacing * band, each, z) for band, each in pairs]
            return
        self._n_columns = 2 * (self._size // 2 + 1)
        self._to_columns = [_to_ring(band, each, self._size) for band, each in pairs]
        if not is_on_ring:
            self._sampling = periodic_sampling(z / length * self._size, self._size)

    def variances_across(self, band: int) -> Floats:
        """The share of a band's variance at each wavenumber across the line of sight."""
        if band >= len(self._shares):
            return np.zeros(len(GRID))
        of_knots = np.square(np.abs(self._amplitudes[band])) @ self._shares[band]
        shares = of_knots @ np.square(self._shapes) * (KNOTS[-1] > GRID) + 1e-100
        return np.asarray(shares / shares.sum())

    def add_up(self, bands: list[_BandDraw], poles: Floats, origin: Floats, into: Floats) -> None:
        """Put the sum of all the waves into an array ``lines.shape``."""
        terms = []
        for band, shares, (columns, matrix) in zip(
            bands, self._shares, self._to_columns, strict=False
        ):
            across = shares @ (self._shapes[:, band.picked] * band.weights).astype(np.float32)
            modes = band.white * across[:, None, None]
            terms.append((band.k, columns, matrix @ modes.reshape(2 * len(modes), -1)))

        def fill(start: int, stop: int) -> None:
            distances = distances_run(poles, origin, self._lines, slice(start, stop))
            total = np.zeros((stop - start, self._n_columns), np.float32)
            for k, columns, amplitudes in terms:
                waves = cosines_and_sines(distances, k).reshape(stop - start, -1)
                total[:, columns] += waves @ amplitudes.T
            into[start:stop] = self._on_nodes(total)

        in_parallel(fill, len(into), (1 << 16) / _LINES_AT_ONCE)

    def _on_nodes(self, columns: Floats) -> Floats:
        if self._is_by_nodes:
            return columns
        ring = fft.irfft(columns.view(np.complex64), self._size, norm="forward", overwrite_x=True)
        if self._sampling is None:
            return np.asarray(ring[:, : len(self._lines.z)])
        return np.asarray((self._sampling @ ring.T).T)


def _step_of(z: Floats) -> float:
    """The distance between evenly spaced nodes, or else zero."""
    return float(np.ptp(z)) / (len(z) - 1) if len(z) > 1 and is_regular(z) else 0.0


def _shares_of_knots(k: Floats) -> Floats:
    """The weights ``(len(k), n_knots)`` that interpolate linearly in ln k."""
    places = np.interp(np.log(np.maximum(k, KNOTS[0])), np.log(KNOTS), np.arange(len(KNOTS)))
    apart = np.abs(places[:, None] - np.arange(len(KNOTS)))
    return np.asarray(np.maximum(1 - apart, 0), np.float32)


def _to_nodes(k: Floats, amplitudes: Any, z: Floats) -> tuple[slice, Any]:
    """The matrix that takes modes, as real and imaginary parts in turn, to values at ``z``."""
    waves = amplitudes * np.exp(1j * np.outer(z, k))
    return slice(None), waves.conj().astype(np.complex64).view(np.float32)


def _to_ring(modes: Ints, amplitudes: Any, size: int) -> tuple[slice, Any]:
    """The same to the real FFT of a ring of ``size`` nodes, and which of its parts they reach."""
    alias = modes % size
    is_mirrored = 2 * alias > size
    alias = np.where(is_mirrored, size - alias, alias)
    # An inverse real FFT counts each mode twice, but for the first and the highest.
    factors = amplitudes * np.where(2 * alias % size == 0, 1, 0.5)
    signs = np.where(is_mirrored, -1, 1)
    blocks = np.array([[factors.real, -factors.imag], [signs * factors.imag, signs * factors.real]])
    parts = np.arange(2)[:, None]
    rows = 2 * (alias - alias.min()) + parts[:, None]
    columns = 2 * np.arange(len(modes)) + parts
    rows, columns = np.broadcast_arrays(rows, columns)
    matrix = sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), dtype=np.float32)
    return slice(2 * alias.min(), 2 * alias.max() + 2), matrix
