"""Add up absorption lines, one for each node, and their derivatives."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import dawsn

from mfinv._support import Floats, Ints, compiled, offsets_of, require_memory
from mfinv.models._protocol import Linearisation
from mfinv.operators import BandedJacobian
from mfinv.parallel import in_parallel

_FAINTEST = 1e-8  # the optical depth at which a Gaussian core is cut
_FAINTEST_WING = 1e-7  # and a damping wing, which is far longer
_LEAST_FALL = 1e-5  # but never above this share of its peak, so that faint lines keep their area
_TABLE_END, _TABLE_PER_WIDTH = 16.0, 1024
_ROOT_PI = math.sqrt(math.pi)


@dataclass(frozen=True, eq=False)
class Absorbers:
    """Lines in arrays ``(n_sightlines, n_nodes)``, in km/s.

    ``area`` is ∫τ du and ``width`` the Doppler parameter. The two slopes are their logarithmic
    derivatives with respect to log density. ``damping`` is the Lorentzian half-width.
    """

    centre: Floats
    area: Floats
    width: Floats
    area_slope: float
    width_slope: Floats
    damping: float


def absorb(absorbers: Absorbers, offsets: Ints, pixels: Floats, moves: bool) -> Linearisation:
    """τ at the velocities ``pixels``, and its derivatives by log density and, if asked, centre."""
    peak = absorbers.area / (_ROOT_PI * absorbers.width)
    extent = absorbers.width * np.sqrt(np.log(np.maximum(peak / _FAINTEST, 1 / _LEAST_FALL)))
    if absorbers.damping:
        wing = np.sqrt(absorbers.area * (absorbers.damping / math.pi / _FAINTEST_WING))
        extent = np.maximum(extent, wing)
    offsets = np.array(offsets, dtype=np.int64)
    n_lines, n_nodes = peak.shape
    first, length = np.empty((2, n_lines, n_nodes), dtype=np.int64)
    runs = (offsets, pixels, absorbers.centre, extent, first, length)
    in_parallel(lambda a, b: _find_runs(*runs, a, b), n_lines, 4 * n_nodes)
    bounds = offsets_of(length.ravel())
    require_memory(
        24.0 * (1 + moves) * bounds[-1], "the thermal Jacobian", "fit fewer sightlines at a time"
    )
    depth, weights = np.zeros(len(pixels)), np.empty((1 + moves, bounds[-1]))
    shapes = (absorbers.centre, peak, absorbers.width, absorbers.width_slope)
    constants = (absorbers.area_slope, absorbers.damping, _wing_table())
    in_parallel(
        lambda a, b: _add_lines(pixels, first, bounds, *shapes, *constants, depth, weights, a, b),
        n_lines,
        4 * bounds[-1] / max(n_lines, 1),
    )
    return Linearisation(depth, BandedJacobian(offsets, first, length, weights))


@functools.cache
def _wing_table() -> Floats:
    """``w(x) = 2x D(x) − 1`` and its derivative, where D is Dawson's integral.

    The Voigt function is ``H(a, x) = exp(−x²) + 2a w(x) / √π`` to first order in a, which for
    Lyman-α is below 10⁻³.
    """
    x = np.arange(_TABLE_END * _TABLE_PER_WIDTH + 2) / _TABLE_PER_WIDTH
    wing = 2 * x * dawsn(x) - 1
    return np.column_stack([wing, 2 * dawsn(x) - 2 * x * wing])


@compiled
def _find_runs(
    offsets: Ints,
    pixels: Floats,
    centre: Floats,
    extent: Floats,
    first: Ints,
    length: Ints,
    a: int,
    b: int,
) -> None:
    """Each line's pixels lie near those of the line before, so both ends are found by walking."""
    for line in range(a, b):
        low = high = start = offsets[line]
        stop = offsets[line + 1]
        for node in range(centre.shape[1]):
            low = _walk(pixels, low, start, stop, centre[line, node] - extent[line, node])
            high = _walk(pixels, high, start, stop, centre[line, node] + extent[line, node])
            first[line, node], length[line, node] = low, max(high - low, 0)


@compiled
def _walk(pixels: Floats, index: int, start: int, stop: int, edge: float) -> int:
    while index > start and pixels[index - 1] >= edge:
        index -= 1
    while index < stop and pixels[index] < edge:
        index += 1
    return index


@compiled
def _add_lines(
    pixels: Floats,
    first: Ints,
    bounds: Ints,
    centre: Floats,
    peak: Floats,
    width: Floats,
    width_slope: Floats,
    area_slope: float,
    damping: float,
    table: Floats,
    depth: Floats,
    weights: Floats,
    a: int,
    b: int,
) -> None:
    n_nodes = first.shape[1]
    for line in range(a, b):
        for node in range(n_nodes):
            column, per_width = line * n_nodes + node, 1 / width[line, node]
            wing_peak = peak[line, node] * 2 / _ROOT_PI * damping * per_width
            for k in range(bounds[column + 1] - bounds[column]):
                pixel, entry = np.uint64(first[line, node] + k), np.uint64(bounds[column] + k)
                x = (pixels[pixel] - centre[line, node]) * per_width
                core = peak[line, node] * math.exp(-x * x) if abs(x) < _TABLE_END else 0.0
                wing, gradient = 0.0, -2 * x * core
                if damping:
                    shape, slope = _wing(abs(x), table)
                    wing = wing_peak * shape
                    gradient += wing_peak * (slope if x > 0 else -slope)
                depth[pixel] += core + wing
                by_log_width = -(core + 2 * wing + x * gradient)
                weights[0, entry] = (
                    area_slope * (core + wing) + width_slope[line, node] * by_log_width
                )
                if len(weights) > 1:
                    weights[1, entry] = -gradient * per_width


@compiled
def _wing(x: float, table: Floats) -> tuple[float, float]:
    if x >= _TABLE_END:
        t = 1 / (2 * x * x)
        return t * (1 + t * (3 + 15 * t)), -2 * t / x * (1 + t * (6 + 45 * t))
    row = int(x * _TABLE_PER_WIDTH)
    part = x * _TABLE_PER_WIDTH - row
    slope = table[row, 1] + part * (table[row + 1, 1] - table[row, 1])
    return table[row, 0] + part / _TABLE_PER_WIDTH * (table[row, 1] + slope) / 2, slope
