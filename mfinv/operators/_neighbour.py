"""A stationary covariance of finite reach, summed over neighbouring lines wave by wave."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from scipy.spatial import cKDTree

from mfinv._support import Floats, Ints, compiled, plain, recycled_array, require_memory
from mfinv.operators._base import Operator
from mfinv.operators._cross_spectrum import ROOT_STEP, CrossSpectrum
from mfinv.operators._modes import periodic_sampling
from mfinv.operators._pointwise import is_regular, on_nodes
from mfinv.operators._tiles import split_into_tiles
from mfinv.parallel import in_parallel

_TILE = 48
_VECTOR = 8  # modes that a compiled loop takes at a time


class Nodes(NamedTuple):
    """Lines at ``positions``, each with a node at every ``z``, where the field has a ``scale``."""

    positions: Floats
    z: Floats
    scale: Floats


class NeighbourCovariance(Operator):
    """The covariance of a field on some lines with a field on others, or on the same.

    Parameters
    ----------
    spectrum : CrossSpectrum
    target, source : Nodes

    Notes
    -----
    Each line is Fourier transformed, with padding. A mode of wavenumber ``k`` is correlated only
    over a few times ``1 / k`` across the line of sight, so a distant pair of lines shares a handful
    of modes, and only close pairs share them all. Nothing is stored for a pair: its correlations
    are one row of a table. Time and memory are therefore linear in the number of lines, and
    since only distances enter, the lines may lie on a plane or on a sphere.
    """

    def __init__(self, spectrum: CrossSpectrum, target: Nodes, source: Nodes) -> None:
        dimsd, dims = ((len(side.positions), len(side.z)) for side in (target, source))
        super().__init__(dims, dimsd, "C_0")
        target_sees, source_sees = (
            np.abs(own.z - own.z.clip(other.z.min(), other.z.max())) < spectrum.padding
            for own, other in ((target, source), (source, target))
        )
        seen = np.concatenate([target.z[target_sees], source.z[source_sees]])
        ring = _ring_for(spectrum, target, source, float(np.ptp(seen)) if len(seen) else 0.0)
        self._target = _Side(target, ring, target_sees, spectrum.reach)
        self._source = _Side(source, ring, source_sees, spectrum.reach)
        self._ring_size = ring.size
        self._phase = 1j**spectrum.quarter_turns
        table, n_modes = spectrum.on_ring(ring.step, ring.size)
        self._lengths = -(-n_modes // _VECTOR) * _VECTOR
        # Any fixed table gives a symmetric operator, and a smaller one stays in the cache.
        self._table = np.zeros((len(table), self._lengths.max()), dtype=np.float32)
        self._table[:, : n_modes.max()] = table[:, : n_modes.max()]

    def forward(self, x: Floats) -> Floats:
        return self._carry(x, self._source, self._target, self._phase)

    def backward(self, y: Floats) -> Floats:
        return self._carry(y, self._target, self._source, self._phase.conjugate())

    def _carry(self, x: Floats, source: "_Side", target: "_Side", phase: complex) -> Floats:
        modes = source.analyse(x, self._table.shape[1])
        y = recycled_array((len(target.positions), len(target.nodes.z)))
        tiles = target.tiles_near(source)

        def fill(first: int, last: int) -> None:
            for lines, near in tiles[first:last]:
                if not len(near):
                    y[lines] = 0
                    continue
                total = np.zeros((len(lines), target.size // 2 + 1), dtype=complex)
                ends = target.positions[lines], target.size, source.positions, source.size
                _sum_pairs(
                    *ends, self._ring_size, near, self._table, self._lengths, modes, phase, total
                )
                y[lines] = target.synthesise(total)

        in_parallel(fill, len(tiles), np.inf)
        return y


class _Ring(NamedTuple):
    """A periodic grid along the line of sight. Every ``stride``-th node is one of ``z``."""

    origin: float
    step: float
    size: int
    stride: int
    z: Floats | None


def _ring_for(spectrum: CrossSpectrum, target: Nodes, source: Nodes, span: float) -> _Ring:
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
        32.0 * len(spectrum.across) * length / step,
        f"a covariance with structure at {step:.2g} Mpc/h, along {span:.3g} Mpc/h,",
        "check that z is in Mpc/h",
    )
    size = stride * fft.next_fast_len(math.ceil(length / step / stride), real=True)
    return _Ring(origin, step, size, stride, z)


class _Side:
    """Takes fields on some lines to their modes, and back."""

    def __init__(self, nodes: Nodes, ring: _Ring, is_seen: Any, reach: float) -> None:
        self.nodes, self._reach = nodes, reach
        self.positions = np.zeros((len(nodes.positions), 3))
        self.positions[:, : nodes.positions.shape[1]] = nodes.positions
        is_on_ring = ring.z is not None and np.array_equal(nodes.z, ring.z) and is_seen.all()
        self.size = ring.size // ring.stride if is_on_ring else ring.size
        self._scale, self._shrinkage = nodes.scale * is_seen, self.size / ring.size
        self._sampling = None
        if not is_on_ring:
            self._sampling = periodic_sampling((nodes.z - ring.origin) / ring.step, ring.size)
        self._tiles: list[tuple[Ints, Ints]] | None = None

    def analyse(self, x: Floats, n_modes: int) -> Floats:
        """The real and the imaginary parts of each line's first modes, ``(n_lines, 2, n)``."""
        n_known = min(n_modes, self.size // 2 + 1)
        modes = recycled_array((len(x), 2, -(-n_known // _VECTOR) * _VECTOR))

        def transform(start: int, stop: int) -> None:
            if self._sampling is None:
                on_ring = np.zeros((stop - start, self.size))
                np.multiply(x[start:stop], self._scale, out=on_ring[:, : x.shape[1]])
            else:
                on_ring = (x[start:stop] * self._scale) @ self._sampling
            _split(fft.rfft(on_ring), n_known, modes[start:stop])

        in_parallel(transform, len(x), self.size)
        return modes

    def synthesise(self, modes: Any) -> Floats:
        """The adjoint, but for the normalisation of an inverse FFT on the whole ring."""
        on_ring, n_nodes = fft.irfft(modes, self.size, overwrite_x=True), len(self.nodes.z)
        lines = on_ring[:, :n_nodes] if self._sampling is None else (self._sampling @ on_ring.T).T
        lines *= self._scale * self._shrinkage
        return np.asarray(lines)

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


@compiled
def _sum_pairs(
    targets: Floats,
    target_size: int,
    sources: Floats,
    source_size: int,
    whole: int,
    near: Ints,
    table: Floats,
    lengths: Ints,
    modes: Floats,
    phase: complex,
    totals: Any,
) -> None:
    """Add to each target's modes those of the ``near`` sources, times their rows of the table.

    The table is for a ring of ``whole`` nodes, of which either side may use every few.
    """
    places, real, imaginary = np.empty(len(near)), np.zeros(lengths.max()), np.zeros(lengths.max())
    x, y, w = sources[near, 0], sources[near, 1], sources[near, 2]
    for target in range(len(targets)):
        a, b, c = targets[target]
        for n in range(len(near)):
            squared = (x[n] - a) ** 2 + (y[n] - b) ** 2 + (w[n] - c) ** 2
            places[n] = min(np.sqrt(np.sqrt(squared)) / ROOT_STEP, len(table) - 2)
        longest = 0
        for n in range(len(near)):
            row, source = np.uint32(places[n]), np.uint32(near[n])
            following, share, length = np.uint32(row + 1), np.float32(places[n] - row), lengths[row]
            longest = max(longest, length)
            for i in range(np.uint64(min(length, modes.shape[2]))):
                value = table[row, i] + share * (table[following, i] - table[row, i])
                real[i] += value * modes[source, 0, i]
                imaginary[i] += value * modes[source, 1, i]
            # On a coarser ring than the table's, short waves repeat the long ones.
            for wave in range(source_size // 2 + 1, length):
                value = table[row, wave] + share * (table[following, wave] - table[row, wave])
                mode = wave % source_size
                like = min(mode, source_size - mode)
                real[wave] += value * modes[source, 0, like]
                imaginary[wave] += (value if like == mode else -value) * modes[source, 1, like]
        _fold(real[:longest], imaginary[:longest], phase, whole, target_size, totals[target])
        real[:longest] = imaginary[:longest] = 0


@compiled
def _fold(
    real: Floats, imaginary: Floats, phase: complex, whole: int, size: int, modes: Any
) -> None:
    """Add the modes of a ring of ``whole`` nodes to those of every few of them, ``size`` in all."""
    mode = 0
    for wave in range(min(len(real), whole // 2 + 1)):
        value = phase * complex(real[wave], imaginary[wave])
        if 2 * mode <= size:
            modes[mode] += value
        if 0 < 2 * wave < whole and (mode == 0 or 2 * mode >= size):
            modes[size - mode if mode else 0] += value.conjugate()
        mode = mode + 1 if mode + 1 < size else 0


@compiled
def _split(values: Any, n_known: int, parts: Floats) -> None:
    for line in range(len(values)):
        for mode in range(n_known):
            parts[line, 0, mode] = values[line, mode].real
            parts[line, 1, mode] = values[line, mode].imag
        parts[line, :, n_known:] = 0
