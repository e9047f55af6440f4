"""Fourier modes along lines that are not periodic, and a covariance applied mode by mode."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import fft, sparse
from scipy.spatial import cKDTree
from scipy.special import expit

from mfinv._support import Floats, Ints, cache_room, charge_cache
from mfinv.operators import (
    Operator,
    periodic_sampling,
    split_into_tiles,
)
from mfinv.parallel import in_parallel

_BEND = 1.5  # modes over which the spacing turns from geometric to even
_N_BENT = 24  # modes on each side of the bend; past it they are the FFT's own to 1e-7
_N_DIRECT = 2 * _N_BENT + 1
FEWEST_NODES = 4 * _N_BENT

SAME_LINE = 1e-6
_TILE = 64


@dataclass(frozen=True)
class Modes:
    """Wavenumbers and positive weights with which ``Σ weight f(k) ≈ ∫₀^∞ f(k) dk / π``.

    Parameters
    ----------
    origin, step, size
        The regular grid on which FFTs run.
    highest : float
        Wavenumbers beyond this are left out.

    Notes
    -----
    An FFT's wavenumbers make every covariance periodic, and velocities are correlated too far for
    padding to hide that. These are the FFT's, except that the lowest crowd geometrically towards
    zero: the trapezoid rule in ``u``, with ``k ∝ ln(1 + eᵘ)``. It converges exponentially for
    separations up to half the grid's length, however slowly the correlation dies away.
    """

    origin: float
    step: float
    size: int
    highest: float

    @functools.cached_property
    def k(self) -> Floats:
        """The wavenumbers, in rising order."""
        return np.asarray(self._spacing * _BEND * np.logaddexp(0, self._index / _BEND))

    @functools.cached_property
    def weights(self) -> Floats:
        """The weight of each."""
        return np.asarray(self._spacing / np.pi * expit(self._index / _BEND))

    @property
    def _spacing(self) -> float:
        return 2 * math.pi / (self.size * self.step)

    @functools.cached_property
    def _index(self) -> Floats:
        last = min((self.size - 1) // 2, max(math.ceil(self.highest / self._spacing), _N_BENT))
        return np.arange(-_N_BENT, last + 1.0)


class Transform:
    """Between fields at the positions ``z`` and their modes.

    Parameters
    ----------
    modes : Modes
    z : ndarray
        In any order and at any spacing.
    amplitudes : complex ndarray, shape (n_modes, n_fields)
        A factor on each mode of each field.

    Notes
    -----
    Fields are ``(n_fields, n_lines, len(z))``. Modes are ``(n_modes, 2, n_fields, n_lines)``, with
    real and imaginary parts apart so that real matrices can multiply them.
    """

    def __init__(self, modes: Modes, z: Floats, amplitudes: Floats) -> None:
        self.z, self._size = z, modes.size
        self._amplitudes = (amplitudes * np.sqrt(modes.weights)[:, None])[..., None]
        self._of_fft = slice(_N_BENT + 1, len(modes.k) - _N_BENT)
        phase = np.outer(modes.k[:_N_DIRECT], z - modes.origin)
        self._waves = np.concatenate([np.cos(phase), -np.sin(phase)])
        self.sampling = periodic_sampling((z - modes.origin) / modes.step, modes.size)
        self._spreading = self.sampling.T.tocsr()

    def analyse(self, fields: Floats) -> Floats:
        """The modes of some fields: the adjoint of :meth:`synthesise`."""
        columns = np.ascontiguousarray(fields.reshape(-1, len(self.z)).T)
        modes: Any = np.empty((len(self._amplitudes), columns.shape[1]), dtype=complex)
        modes.real[:_N_DIRECT], modes.imag[:_N_DIRECT] = np.split(self._waves @ columns, 2)
        modes[_N_DIRECT:] = fft.rfft(self._spreading @ columns, axis=0)[self._of_fft]
        modes = modes.reshape(-1, *fields.shape[:2])
        modes *= self._amplitudes.conj()
        return np.stack([modes.real, modes.imag], axis=1)

    def synthesise(self, parts: Floats) -> Floats:
        """The fields that have these modes."""
        modes: Any = np.empty(parts[:, 0].shape, dtype=complex)
        modes.real, modes.imag = parts[:, 0], parts[:, 1]
        modes *= self._amplitudes
        modes = modes.reshape(len(modes), -1)
        spectrum = np.zeros((self._size // 2 + 1, modes.shape[1]), dtype=complex)
        np.multiply(modes[_N_DIRECT:], self._size / 2, out=spectrum[self._of_fft])
        columns = self.sampling @ fft.irfft(spectrum, self._size, axis=0, overwrite_x=True)
        direct = modes[:_N_DIRECT]
        columns += self._waves.T @ np.concatenate([direct.real, direct.imag])
        return np.asarray(columns.T.reshape(*parts.shape[2:], len(self.z)))


class Sites(NamedTuple):
    """Some of a covariance's fields, by number, on lines at ``positions``."""

    positions: Floats
    fields: tuple[int, ...]


class Block(NamedTuple):
    """Correlations ``(n_fields · n_sources, n_fields · n_targets)`` with the sources in reach."""

    sources: Ints | slice
    values: Floats


class Coupling(Protocol):
    """How modes are correlated from line to line, at a few wavenumbers."""

    @property
    def knots(self) -> Floats:
        """Those wavenumbers, in rising order."""

    def blocks(self, knots: Sequence[int], target: Sites, source: Sites) -> Iterator[Block]:
        """The correlations at each of the given knots."""


class Band(NamedTuple):
    """The modes in which a knot has a share."""

    knot: int
    modes: slice
    shares: Floats


def bands_of(knots: Floats, modes: Modes) -> list[Band]:
    """Share each mode between the knots on either side, linearly in ln k."""
    place = np.interp(np.log(modes.k), np.log(knots), np.arange(len(knots)))
    bands = []
    for knot in range(len(knots)):
        inside = np.flatnonzero(np.abs(place - knot) < 1)
        if len(inside):
            shares = 1 - np.abs(place[inside] - knot)
            bands.append(Band(knot, slice(inside[0], inside[-1] + 1), shares))
    return bands


class Side(NamedTuple):
    """Where an operator's input or output lies: across the line of sight, and along it."""

    sites: Sites
    transform: Transform

    @property
    def dims(self) -> tuple[int, int, int]:
        return len(self.sites.fields), len(self.sites.positions), len(self.transform.z)


class SpectralCovariance(Operator):
    """The covariance of fields on parallel lines, from their cross-spectra: equation (B11).

    A prior that follows from a spectrum builds one.

    Parameters
    ----------
    coupling : Coupling
    modes : Modes
    target, source : Side
    white : float
        A variance that field 0 has in addition, independently at each node of each line.

    Notes
    -----
    The cross-spectrum of field ``a`` on one line and ``b`` on another, ``r`` away, is
    ``s_a(k) R_ab(k, r) s_b(k)*``. The amplitudes ``s`` are exact for every mode. The correlations
    ``R`` change slowly with ``k``, and are interpolated linearly between knots. Each mode then
    costs two matrix products, however many knots there are. And since no weight is negative, the
    result is the exact covariance of a slightly different spectrum: it stays positive
    semi-definite, which a truncated sum of separable terms would not.
    """

    def __init__(
        self, coupling: Coupling, modes: Modes, target: Side, source: Side, white: float = 0.0
    ) -> None:
        super().__init__(source.dims, target.dims, "C_0")
        self._coupling, self._modes, self._white = coupling, modes, white
        self._target, self._source = target, source
        self._bands = bands_of(coupling.knots, modes)
        self._tiles = split_into_tiles(target.sites.positions, min(_TILE, 12 + target.dims[1] // 4))
        self._kept: dict[int, list[Block]] = {}
        self._n_uses = 0

    def backward(self, y: Floats) -> Floats:
        if self._target is self._source:
            return self.forward(y)
        return self._exchanged.forward(y)

    @functools.cached_property
    def _exchanged(self) -> "SpectralCovariance":
        return SpectralCovariance(
            self._coupling, self._modes, self._source, self._target, self._white
        )

    def forward(self, x: Floats) -> Floats:
        self._n_uses += 1
        parts = np.empty((len(self._modes.k), 2, *x.shape[:2]))
        y = np.empty(self._target.dims)

        def analyse(start: int, stop: int) -> None:
            parts[..., start:stop] = self._source.transform.analyse(x[:, start:stop])

        def multiply(first_tile: int, last_tile: int) -> None:
            for tile in range(first_tile, last_tile):
                y[:, self._tiles[tile]] = self._on_tile(tile, parts)

        in_parallel(analyse, x.shape[1], min(len(x) * self._modes.size, 4096))
        in_parallel(multiply, len(self._tiles), np.inf)
        if self._white and self._target.sites.fields[0] == self._source.sites.fields[0] == 0:
            across, along = self._coincidences
            y[0] += self._white * (along @ (across @ x[0]).T).T
        return y

    def _on_tile(self, tile: int, parts: Floats) -> Floats:
        total = np.zeros((len(parts), 2, len(self._target.sites.fields), len(self._tiles[tile])))
        rows = total.reshape(len(parts), -1)
        for band, block in zip(self._bands, self._blocks(tile), strict=True):
            if block.values.size:
                near = parts[band.modes][..., block.sources].reshape(-1, len(block.values))
                product = (near @ block.values).reshape(len(band.shares), -1)
                product *= band.shares[:, None]
                rows[band.modes] += product
        return self._target.transform.synthesise(total)

    def _blocks(self, tile: int) -> Iterable[Block]:
        if tile not in self._kept:
            positions, fields = self._target.sites
            sites = Sites(positions[self._tiles[tile]], fields)
            knots = [band.knot for band in self._bands]
            blocks = self._coupling.blocks(knots, sites, self._source.sites)
            # A map is often made by a single product, for which nothing is worth keeping.
            if cache_room() <= 0 or (self._n_uses < 2 and self._target is not self._source):
                return blocks
            self._kept[tile] = list(blocks)
            charge_cache(self, sum(block.values.nbytes for block in self._kept[tile]))
        return self._kept[tile]

    @functools.cached_property
    def _coincidences(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Which lines of the two sides are the same, and which nodes."""
        target, source = (cKDTree(side.sites.positions) for side in (self._target, self._source))
        pairs = target.sparse_distance_matrix(source, SAME_LINE, output_type="ndarray")
        across = sparse.csr_array(
            (np.ones(len(pairs)), (pairs["i"], pairs["j"])), (target.n, source.n)
        )
        return across, self._target.transform.sampling @ self._source.transform.sampling.T
