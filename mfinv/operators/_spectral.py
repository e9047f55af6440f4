"""A stationary covariance that does not separate, applied mode by mode."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from mfinv._support import Floats, Ints, total_memory
from mfinv.operators._base import Operator
from mfinv.operators._modes import Modes, Transform
from mfinv.operators._tiles import split_into_tiles
from mfinv.parallel import in_parallel

SAME_LINE = 1e-6
_TILE = 64
_MEMORY_SHARE = 0.25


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
        self._product = _Product(coupling, modes, target, source, white)

    def forward(self, x: Floats) -> Floats:
        return self._product.times(x)

    def backward(self, y: Floats) -> Floats:
        return self._product.transposed.times(y)


class _Product:
    def __init__(
        self, coupling: Coupling, modes: Modes, target: Side, source: Side, white: float
    ) -> None:
        self._coupling, self._modes, self._white = coupling, modes, white
        self._target, self._source = target, source
        self._bands = bands_of(coupling.knots, modes)
        self._tiles = split_into_tiles(target.sites.positions, min(_TILE, 12 + target.dims[1] // 4))
        self._kept: dict[int, list[Block]] = {}
        self._bytes_left = _MEMORY_SHARE * total_memory()
        self._n_uses = 0

    @functools.cached_property
    def transposed(self) -> "_Product":
        if self._target is self._source:
            return self
        return _Product(self._coupling, self._modes, self._source, self._target, self._white)

    def times(self, x: Floats) -> Floats:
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
            if self._bytes_left <= 0 or (self._n_uses < 2 and self._target is not self._source):
                return blocks
            self._kept[tile] = list(blocks)
            self._bytes_left -= sum(block.values.nbytes for block in self._kept[tile])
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
