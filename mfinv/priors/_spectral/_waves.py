"""Draw fields on any lines, as sums of waves across the line of sight."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from mfinv._support import Floats, Ints, require_memory
from mfinv.lines import Lines
from mfinv.operators import periodic_sampling
from mfinv.parallel import in_parallel
from mfinv.priors._spectral._by_filters import GRID, KNOTS, LOG_STEP, Filter, cross_spectrum

_FEWEST_WAVES, _MOST_WAVES, _WAVES_AT_ONCE = 64, 1024, 64


class Waves:
    """Draws several fields jointly, each on its own lines.

    A wave across the line of sight has an amplitude that is a Gaussian process along it. The waves
    are chosen afresh for each draw, so the covariance is exact, the distribution is Gaussian by the
    central limit theorem, and the cost is linear in the lines.
    """

    def __init__(self, requests: Sequence[tuple[Lines, Filter]]) -> None:
        self._requests = requests
        spectra = [cross_spectrum(field, field) for _, field in requests]
        z = np.concatenate([lines.z for lines, _ in requests])
        step = min(spectrum.step for spectrum in spectra)
        length = np.ptp(z) + max(spectrum.padding for spectrum in spectra)
        n_lines = sum(len(lines.xy) for lines, _ in requests)
        self._n_batches = int(np.clip(n_lines, _FEWEST_WAVES, _MOST_WAVES)) // _WAVES_AT_ONCE
        n_values = _WAVES_AT_ONCE * (8 * length / step + self._n_batches * len(z))
        require_memory(8.0 * n_values, "this draw", "ask for a shorter stretch of z")
        self._size = fft.next_fast_len(math.ceil(length / step), real=True)
        k = 2 * math.pi * fft.rfftfreq(self._size, step)
        # Unit complex noise times these has each field's 1D power, once shared among the knots.
        scale = np.where(k > 0, 1, math.sqrt(2)) * math.sqrt(self._size / step / 2)
        log_k, units = np.log(np.maximum(k, KNOTS[0])), np.eye(len(KNOTS))
        shares = scale * np.array([np.interp(log_k, np.log(KNOTS), unit) for unit in units])
        self._amplitudes = [(shares * f.line_amplitude(k)).astype(np.float32) for _, f in requests]
        self._samplings = [
            periodic_sampling((lines.z - z.min()) / step, self._size).astype(np.float32)
            for lines, _ in requests
        ]
        # Favouring weak waves steadies the small scales, which are all that data leave uncertain.
        chance = sum(np.sqrt(_variances_across(field)) for _, field in requests)
        self._chance = chance / np.sum(chance)

    def draw(self, rng: np.random.Generator) -> list[Floats]:
        """One draw of each field."""
        n_waves = self._n_batches * _WAVES_AT_ONCE
        quantiles = (np.arange(n_waves) + rng.random(n_waves)) / n_waves
        picked = np.searchsorted(np.cumsum(self._chance)[:-1], rng.permutation(quantiles))
        batches, rngs = np.split(picked, self._n_batches), rng.spawn(self._n_batches)
        along = in_parallel(lambda i, _: self._along(batches[i], rngs[i]), len(batches), np.inf)
        k = GRID[picked] * np.exp(LOG_STEP * (rng.random(n_waves) - 0.5))
        poles = random_poles(self._requests[0][0].positions.shape[1], _WAVES_AT_ONCE, rng)
        origin = np.concatenate([lines.positions[:1] for lines, _ in self._requests])[:1]
        return [
            _add_up(lines, origin, poles, k, np.concatenate(amplitudes, axis=1))
            for (lines, _), amplitudes in zip(self._requests, zip(*along, strict=True), strict=True)
        ]

    def _along(self, picked: Ints, rng: np.random.Generator) -> list[Floats]:
        """For each field, the amplitudes ``(2, n_waves, n_nodes)`` of some cosines and sines."""
        shape = (2, len(picked), 2 * (self._size // 2 + 1))
        white = rng.standard_normal(shape, dtype=np.float32).view(np.complex64)
        n_waves = self._n_batches * _WAVES_AT_ONCE
        weights = GRID[picked] * np.sqrt(LOG_STEP / (self._chance[picked] * n_waves))
        result = []
        for (_, field), amplitudes, sampling in zip(
            self._requests, self._amplitudes, self._samplings, strict=True
        ):
            across = (field.root.shapes[:, picked] * weights).T.astype(np.float32)
            modes = white * (across @ amplitudes) * (1j if field.root.is_odd else 1)
            on_ring = fft.irfft(modes, self._size, overwrite_x=True).reshape(-1, self._size)
            result.append((sampling @ on_ring.T).T.reshape(2, len(picked), -1))
        return result


def _variances_across(field: Filter) -> Floats:
    """The share of a field's variance at each wavenumber across the line of sight."""
    along = np.square(field.line_amplitude(KNOTS)) * KNOTS
    shares = along @ np.square(field.root.shapes * GRID) * (KNOTS[-1] > GRID)
    return np.asarray(shares / shares.sum())


def _add_up(lines: Lines, origin: Floats, poles: Floats, k: Floats, amplitudes: Floats) -> Floats:
    values, wavenumbers = np.empty(lines.shape), k.reshape(-1, poles.shape[1]).astype(np.float32)
    at_origin = distances_along(poles, origin, lines)

    def fill(start: int, stop: int) -> None:
        apart = distances_along(poles, lines.positions[start:stop], lines) - at_origin
        phases = (apart.astype(np.float32)[:, None] * wavenumbers).reshape(stop - start, -1)
        values[start:stop] = np.cos(phases) @ amplitudes[0] + np.sin(phases) @ amplitudes[1]

    in_parallel(fill, len(values), len(k) / 4)
    return values


def random_poles(n_dimensions: int, n_poles: int, rng: np.random.Generator) -> Floats:
    """Unit vectors in random directions, ``(n_dimensions, n_poles)``."""
    poles = rng.standard_normal((n_dimensions, n_poles))
    return np.asarray(poles / np.linalg.norm(poles, axis=0))


def distances_along(poles: Floats, positions: Floats, lines: Lines) -> Floats:
    """How far waves have run at some positions in the frame of ``lines``, ``(n, n_poles)``.

    On a plane a wave runs towards its pole. On the sky its crests are circles about the pole, which
    have the same spacing everywhere.
    """
    if lines.frame is None:
        return positions @ poles
    cosines = (positions @ poles / lines.frame.radius).clip(-1, 1)
    return np.asarray(lines.frame.radius * np.arccos(cosines))
