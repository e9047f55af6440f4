"""A stationary covariance of finite reach, summed over neighbouring lines wave by wave."""

import functools
import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import fft
from scipy.spatial import cKDTree

from mfinv._support import Floats, Ints, plain, recycled_array, require_memory
from mfinv.operators import Operator, is_regular, on_nodes, periodic_sampling, split_into_tiles
from mfinv.parallel import in_parallel
from mfinv.priors._spectral._pair_sums import LANES, copy_scaled, split_modes, sum_pairs

_TILE = 48


class Tabulable(Protocol):
    """A stationary covariance that can be tabulated by distance, for each wave along the lines."""

    @property
    def reach(self) -> float:
        """The separation across the line of sight past which it is zero."""

    @property
    def padding(self) -> float:
        """The separation along the line of sight past which it is negligible."""

    @property
    def step(self) -> float:
        """A step along the line of sight between whose nodes it can be interpolated."""

    @property
    def root_step(self) -> float:
        """The step between its table's rows, in the root of the distance."""

    @property
    def quarter_turns(self) -> int:
        """The phase of its waves, which is odd if it is odd along the line of sight."""

    def on_ring(self, step: float, size: int) -> tuple[Floats, Ints]:
        """Its real FFT over ``size`` nodes, less the phase, and how many modes each row reaches."""


class Nodes(NamedTuple):
    """Lines at ``positions``, each with a node at every ``z``, where the field has a ``scale``."""

    positions: Floats
    z: Floats
    scale: Floats

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.positions), len(self.z)


class NeighbourCovariance(Operator):
    """The covariance of a field on some lines with a field on others, or on the same.

    Parameters
    ----------
    spectrum : Tabulable
    target, source : Nodes
    is_single : bool
        Work in single precision, which is good to 1e-6 of a product's largest values.

    Notes
    -----
    Each line is Fourier transformed, with padding. A mode of wavenumber ``k`` is correlated only
    over a few times ``1 / k`` across the line of sight, so a distant pair of lines shares a handful
    of modes, and only close pairs share them all. Nothing is stored for a pair: its correlations
    are one row of a table. Time and memory are therefore linear in the number of lines, and
    since only distances enter, the lines may lie on a plane or on a sphere.
    """

    def __init__(
        self, spectrum: Tabulable, target: Nodes, source: Nodes, is_single: bool = False
    ) -> None:
        super().__init__(source.shape, target.shape, "C_0")
        target_is_seen = _is_within(spectrum.padding, target.z, source.z)
        source_is_seen = _is_within(spectrum.padding, source.z, target.z)
        seen = np.concatenate([target.z[target_is_seen], source.z[source_is_seen]])
        span = float(np.ptp(seen)) if len(seen) else 0.0
        ring = _choose_ring(spectrum, target, source, span)
        precision = np.float32 if is_single else np.float64
        self._target = _RingTransform(target, ring, target_is_seen, spectrum.reach, precision)
        self._source = _RingTransform(source, ring, source_is_seen, spectrum.reach, precision)
        self._ring_size = ring.size
        self._root_step = spectrum.root_step
        self._phase = 1j**spectrum.quarter_turns
        self._table, self._n_bands = in_bands(*spectrum.on_ring(ring.step, ring.size))

    def forward(self, x: Floats) -> Floats:
        return self._carry(x, self._source, self._target, self._phase)

    def backward(self, y: Floats) -> Floats:
        return self._carry(y, self._target, self._source, self._phase.conjugate())

    def _carry(
        self, x: Floats, source: "_RingTransform", target: "_RingTransform", phase: complex
    ) -> Floats:
        modes = source.analyse(x, LANES * len(self._table))
        y = recycled_array(target.nodes.shape)
        tiles = target.tiles_near(source)

        def fill(first: int, last: int) -> None:
            for lines, near in tiles[first:last]:
                if not len(near):
                    y[lines] = 0
                    continue
                totals = np.empty((len(lines), target.size // 2 + 1), np.result_type(modes, 1j))
                sum_pairs(
                    target.positions[lines],
                    target.size,
                    source.positions,
                    source.size,
                    self._ring_size,
                    near,
                    self._table,
                    self._n_bands,
                    self._root_step,
                    modes,
                    phase,
                    totals,
                )
                target.synthesise(totals, y, lines)

        in_parallel(fill, len(tiles), np.inf)
        return y


def in_bands(table: Floats, n_modes: Ints) -> tuple[Floats, Ints]:
    """A table ``(row, mode)`` as ``(band, row, lane)``, and how many bands each row reaches."""
    n_bands = plain(np.ceil(n_modes / LANES), np.uint32)
    # Any fixed table gives a symmetric operator, and a smaller one stays in the cache.
    padded = np.zeros((len(table), LANES * int(n_bands.max())), dtype=np.float32)
    padded[:, : n_modes.max()] = table[:, : n_modes.max()]
    bands = padded.reshape(len(table), -1, LANES).swapaxes(0, 1)
    return plain(bands, np.float32), n_bands


def _is_within(distance: float, z: Floats, others: Floats) -> Any:
    """Whether each z lies within this distance of the stretch that the others cover."""
    return np.abs(z - z.clip(others.min(), others.max())) < distance


class _Ring(NamedTuple):
    """A periodic grid along the line of sight. Every ``stride``-th node is one of ``z``."""

    origin: float
    step: float
    size: int
    stride: int
    z: Floats | None


def _choose_ring(spectrum: Tabulable, target: Nodes, source: Nodes, span: float) -> _Ring:
    """A ring that is longer than ``span`` by the padding, and fine enough for the spectrum.

    A side whose nodes lie on the ring needs no interpolation, and only a short FFT. So the ring
    passes through those of the side with more lines if it can, and otherwise through the other's.
    """
    length = max(span, spectrum.padding / 2) + spectrum.padding

    def ring(origin: float, step: float, stride: int, z: Floats | None) -> _Ring:
        require_memory(
            32.0 * math.sqrt(spectrum.reach) / spectrum.root_step * length / step,
            f"a covariance with structure at {step:.2g} Mpc/h, along {span:.3g} Mpc/h,",
            "check that z is in Mpc/h",
        )
        size = stride * fft.next_fast_len(math.ceil(length / step / stride), real=True)
        return _Ring(float(origin), step, size, stride, z)

    larger, smaller = target, source
    if len(source.positions) > len(target.positions):
        larger, smaller = source, target
    is_one_plane = len(larger.z) == 1 and len(larger.positions) > len(smaller.positions)
    if is_one_plane:
        whole_ring = fft.next_fast_len(math.ceil(length / spectrum.step))
        return ring(larger.z[0], spectrum.step, whole_ring, larger.z)
    for z, other_z in [(larger.z, smaller.z), (smaller.z, larger.z)]:
        if len(z) == 1 or not is_regular(z):
            continue
        spacing = float(np.ptp(z)) / (len(z) - 1)
        if spectrum.step / 64 < spacing < length:
            is_shared = on_nodes((other_z - z[0]) / spacing)
            stride = 1 if is_shared else math.ceil(spacing / spectrum.step)
            return ring(z[0], spacing / stride, stride, z)
    return ring(source.z[0], spectrum.step, 1, None)


class _RingTransform:
    """Takes fields on some lines to their modes, and back."""

    def __init__(
        self, nodes: Nodes, ring: _Ring, is_seen: Any, reach: float, precision: Any
    ) -> None:
        self.nodes = nodes
        self._reach = reach
        self._precision = precision
        self.positions = np.zeros((len(nodes.positions), 3))
        self.positions[:, : nodes.positions.shape[1]] = nodes.positions
        is_on_ring = ring.z is not None and np.array_equal(nodes.z, ring.z) and is_seen.all()
        self.size = ring.size // ring.stride if is_on_ring else ring.size
        self._scale = plain(nodes.scale * is_seen)
        self._shrinkage = self.size / ring.size
        self._sampling = None
        if not is_on_ring:
            places = (nodes.z - ring.origin) / ring.step
            self._sampling = periodic_sampling(places, ring.size).astype(precision)
        self._tiles: list[tuple[Ints, Ints]] | None = None

    def analyse(self, x: Floats, n_modes: int) -> Floats:
        """The real and the imaginary parts of each line's first modes, ``(n_lines, 2, n)``."""
        n_bands = math.ceil(min(n_modes, self.size + LANES) / LANES)
        # With an odd number of them, lines do not all fall on the same few sets of the cache.
        modes = recycled_array((len(x), 2, LANES * (n_bands | 1)), self._precision)

        def transform(start: int, stop: int) -> None:
            width = self.size if self._sampling is None else x.shape[1]
            lines = np.empty((stop - start, width), self._precision)
            copy_scaled(x[start:stop], self._scale, lines, np.arange(len(lines)))
            on_ring = lines if self._sampling is None else lines @ self._sampling
            split_modes(np.ascontiguousarray(fft.rfft(on_ring)), self.size, modes[start:stop])

        in_parallel(transform, len(x), self.size)
        return modes

    def synthesise(self, modes: Any, y: Floats, lines: Ints) -> None:
        """The adjoint, into some lines of ``y``, but for the whole ring's normalisation."""
        values = fft.irfft(modes, self.size, overwrite_x=True)
        if self._sampling is not None:
            values = np.ascontiguousarray((self._sampling @ values.T).T)
        copy_scaled(values, self._scale * self._shrinkage, y, lines)

    def tiles_near(self, other: "_RingTransform") -> list[tuple[Ints, Ints]]:
        """Compact groups of these lines, each with the other side's lines within reach of it."""
        if self._tiles is None:
            tiles = []
            for lines in split_into_tiles(self.positions, _TILE):
                places = self.positions[lines]
                centre = places.mean(axis=0)
                radius = self._reach + np.linalg.norm(places - centre, axis=1).max()
                tiles.append((lines, plain(other.tree.query_ball_point(centre, radius), np.int32)))
            self._tiles = tiles
        return self._tiles

    @functools.cached_property
    def tree(self) -> cKDTree:
        return cKDTree(self.positions)
