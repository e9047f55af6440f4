"""A stationary covariance of finite reach, summed over neighbouring lines wave by wave."""

import functools
import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import fft
from scipy.spatial import cKDTree

from mfinv._support import Floats, Ints, plain, recycled_array, require_memory
from mfinv.operators._base import Operator
from mfinv.operators._modes import periodic_sampling
from mfinv.operators._pair_sums import LANES, copy_scaled, split_modes, sum_pairs
from mfinv.operators._pointwise import is_regular, on_nodes
from mfinv.operators._tiles import split_into_tiles
from mfinv.parallel import in_parallel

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
        dimsd, dims = ((len(side.positions), len(side.z)) for side in (target, source))
        super().__init__(dims, dimsd, "C_0")
        target_sees, source_sees = (
            np.abs(own.z - own.z.clip(other.z.min(), other.z.max())) < spectrum.padding
            for own, other in ((target, source), (source, target))
        )
        seen = np.concatenate([target.z[target_sees], source.z[source_sees]])
        ring = _ring_for(spectrum, target, source, float(np.ptp(seen)) if len(seen) else 0.0)
        precision = np.float32 if is_single else np.float64
        self._target = _Side(target, ring, target_sees, spectrum.reach, precision)
        self._source = _Side(source, ring, source_sees, spectrum.reach, precision)
        self._ring_size, self._root_step = ring.size, spectrum.root_step
        self._phase = 1j**spectrum.quarter_turns
        table, n_modes = spectrum.on_ring(ring.step, ring.size)
        self._n_bands = plain(-(-n_modes // LANES), np.uint32)
        # Any fixed table gives a symmetric operator, and a smaller one stays in the cache.
        padded = np.zeros((len(table), LANES * int(self._n_bands.max())), dtype=np.float32)
        padded[:, : n_modes.max()] = table[:, : n_modes.max()]
        self._table = plain(padded.reshape(len(table), -1, LANES).swapaxes(0, 1), np.float32)

    def forward(self, x: Floats) -> Floats:
        return self._carry(x, self._source, self._target, self._phase)

    def backward(self, y: Floats) -> Floats:
        return self._carry(y, self._target, self._source, self._phase.conjugate())

    def _carry(self, x: Floats, source: "_Side", target: "_Side", phase: complex) -> Floats:
        modes = source.analyse(x, LANES * len(self._table))
        y = recycled_array((len(target.positions), len(target.nodes.z)))
        tiles = target.tiles_near(source)

        def fill(first: int, last: int) -> None:
            for lines, near in tiles[first:last]:
                if not len(near):
                    y[lines] = 0
                    continue
                total = np.empty((len(lines), target.size // 2 + 1), np.result_type(modes, 1j))
                ends = target.positions[lines], target.size, source.positions, source.size
                table = self._table, self._n_bands, self._root_step
                sum_pairs(*ends, self._ring_size, near, *table, modes, phase, total)
                target.synthesise(total, y, lines)

        in_parallel(fill, len(tiles), np.inf)
        return y


class _Ring(NamedTuple):
    """A periodic grid along the line of sight. Every ``stride``-th node is one of ``z``."""

    origin: float
    step: float
    size: int
    stride: int
    z: Floats | None


def _ring_for(spectrum: Tabulable, target: Nodes, source: Nodes, span: float) -> _Ring:
    """A ring through the nodes of the side that has more lines, if they are evenly spaced."""
    length, step = max(span, spectrum.padding / 2) + spectrum.padding, spectrum.step
    origin, stride, z = float(source.z[0]), 1, None
    most, fewest = sorted((target, source), key=lambda side: -len(side.positions))
    if len(most.z) == 1 < len(most.positions) / len(fewest.positions):  # one plane of a map
        origin, stride, z = float(most.z[0]), fft.next_fast_len(math.ceil(length / step)), most.z
    for side, other in ((most, fewest), (fewest, most)) if z is None else ():
        if len(side.z) > 1 and is_regular(side.z):
            spacing = float(np.ptp(side.z)) / (len(side.z) - 1)
            if step / 64 < spacing < length:
                origin, z = float(side.z[0]), side.z
                stride = 1 if on_nodes((other.z - origin) / spacing) else math.ceil(spacing / step)
                step = spacing / stride
                break
    require_memory(
        32.0 * math.sqrt(spectrum.reach) / spectrum.root_step * length / step,
        f"a covariance with structure at {step:.2g} Mpc/h, along {span:.3g} Mpc/h,",
        "check that z is in Mpc/h",
    )
    size = stride * fft.next_fast_len(math.ceil(length / step / stride), real=True)
    return _Ring(origin, step, size, stride, z)


class _Side:
    """Takes fields on some lines to their modes, and back."""

    def __init__(
        self, nodes: Nodes, ring: _Ring, is_seen: Any, reach: float, precision: Any
    ) -> None:
        self.nodes, self._reach, self._precision = nodes, reach, precision
        self.positions = np.zeros((len(nodes.positions), 3))
        self.positions[:, : nodes.positions.shape[1]] = nodes.positions
        is_on_ring = ring.z is not None and np.array_equal(nodes.z, ring.z) and is_seen.all()
        self.size = ring.size // ring.stride if is_on_ring else ring.size
        self._scale, self._shrinkage = plain(nodes.scale * is_seen), self.size / ring.size
        self._sampling = None
        if not is_on_ring:
            places = (nodes.z - ring.origin) / ring.step
            self._sampling = periodic_sampling(places, ring.size).astype(precision)
        self._tiles: list[tuple[Ints, Ints]] | None = None

    def analyse(self, x: Floats, n_modes: int) -> Floats:
        """The real and the imaginary parts of each line's first modes, ``(n_lines, 2, n)``."""
        n_bands = -(-min(n_modes, self.size + LANES) // LANES)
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

    def tiles_near(self, other: "_Side") -> list[tuple[Ints, Ints]]:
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
