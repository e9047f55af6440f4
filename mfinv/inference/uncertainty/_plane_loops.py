"""The compiled loops behind the variances of one plane."""

from typing import NamedTuple

import numpy as np

from mfinv._support import Floats, Ints, compiled

# Shapes along the line of sight for each sightline. The cost grows as the square of their number,
# which the compiler must know to unroll the loops over them.
N_PROFILES = 3
_PANEL = 48  # columns of a large factor that are found together
_SILENT = 0.02  # the root of a sightline's information, where a good one has 1
# The approximate overlap of two very close sightlines can leave the second less than nothing.
_LEAST_NEW = 0.05


@compiled
def whiten_terms(offsets: Ints, filter: Floats, terms: Floats) -> Floats:
    """Rows ``Q`` such that ``I − Qᵀ Q`` takes each line's unknown terms out of its white pixels."""
    result = np.empty(terms.shape, np.float32)
    for line in range(len(offsets) - 1 if len(terms) else 0):
        start, stop = offsets[line], offsets[line + 1]
        white = terms[:, start:stop].copy()
        _whiten(filter[start:stop], white)
        core = np.eye(len(terms))
        _add_products(white, white, 1.0, core)
        _factorise(core, 1.0)
        _substitute(core, white)
        for k in range(len(terms)):
            for pixel in range(start, stop):
                result[k, pixel] = white[k, pixel - start]
    return result


@compiled
def inform(
    lines: Ints,
    offsets: Ints,
    z: Floats,
    signal: Floats,
    filter: Floats,
    terms: Floats,
    shapes: Floats,
    first: float,
    step: float,
    roots: Floats,
) -> None:
    """The Cholesky factor of each line's information on the amplitudes of some shapes.

    Those are tabulated from the z ``first``, at every ``step``.
    """
    n_shapes = shapes.shape[1]
    for line in lines:
        start, stop = offsets[line], offsets[line + 1]
        white = np.zeros((n_shapes, stop - start))
        for pixel in range(start, stop):
            place = (z[pixel] - first) / step
            if 0 <= place < len(shapes) - 1:
                row = np.uint32(place)
                for t in range(n_shapes):
                    rise = shapes[row + 1, t] - shapes[row, t]
                    white[t, pixel - start] = signal[pixel] * (
                        shapes[row, t] + (place - row) * rise
                    )
        _whiten(filter[start:stop], white)
        lost = np.zeros((n_shapes, len(terms)))
        for k in range(len(terms)):
            term = terms[k, start:stop]
            for t in range(n_shapes):
                lost[t, k] = _dot(white[t], term)
        _add_products(white, white, 1.0, roots[line])
        _add_products(lost, lost, -1.0, roots[line])
        _factorise(roots[line], _SILENT**6)


class Plane(NamedTuple):
    """The voxels of one plane at ``places``, and the sightlines at ``positions`` that inform them.

    ``roots`` are from :func:`inform`, and the two tables are those of the profiles' basis.
    """

    places: Floats
    positions: Floats
    roots: Floats
    with_field: Floats
    with_others: Floats
    root_step: float


def explain(
    tile_offsets: Ints, tiles: Ints, near_offsets: Ints, near: Ints, plane: Plane, shares: Floats
) -> None:
    """The share of the variance at each tile's places that the lines near it explain."""
    is_large = N_PROFILES * np.diff(near_offsets) > 3 * _PANEL
    _explain_small(
        np.flatnonzero(~is_large), tile_offsets, tiles, near_offsets, near, plane, shares
    )
    for tile in np.flatnonzero(is_large):
        members = tiles[tile_offsets[tile] : tile_offsets[tile + 1]]
        block, links = _covariances(
            members, near[near_offsets[tile] : near_offsets[tile + 1]], plane
        )
        shares[members] = np.square(_whitened_by_panels(block, links)).sum(axis=0, dtype=float)


def _whitened_by_panels(block: Floats, links: Floats) -> Floats:
    """As :func:`_factorise` and then :func:`_substitute`, with most of the work left to BLAS."""
    for start in range(0, len(block), _PANEL):
        own, done = slice(start, start + _PANEL), slice(start)
        panel = block[start:, own] - block[start:, done] @ block[own, done].T
        inverse = np.eye(panel.shape[1], dtype=block.dtype)
        _factorise(panel[:_PANEL], _LEAST_NEW)
        _substitute(panel[:_PANEL], inverse)
        block[start + _PANEL :, own] = panel[_PANEL:] @ inverse.T
        links[own] = inverse @ (links[own] - block[own, done] @ links[done])
    return links


@compiled
def _explain_small(
    chosen: Ints,
    tile_offsets: Ints,
    tiles: Ints,
    near_offsets: Ints,
    near: Ints,
    plane: Plane,
    shares: Floats,
) -> None:
    for tile in chosen:
        members = tiles[tile_offsets[tile] : tile_offsets[tile + 1]]
        block, links = _covariances(
            members, near[near_offsets[tile] : near_offsets[tile + 1]], plane
        )
        _factorise(block, _LEAST_NEW)
        _substitute(block, links)
        for row in links:
            for voxel, member in enumerate(members):
                shares[member] += row[voxel] ** 2


@compiled
def _covariances(members: Ints, lines: Ints, plane: Plane) -> tuple[Floats, Floats]:
    """Those of some lines' amplitudes with one another (below the diagonal) and with some voxels.

    Both are in units of each line's own scatter.
    """
    places, positions, roots, with_field, with_others, root_step = plane
    n, lines = N_PROFILES, lines[roots[lines, 0, 0] > _SILENT]
    block, half = np.eye(n * len(lines), dtype=np.float32), np.empty((n, n))
    links = np.empty((n * len(lines), len(members)), np.float32)
    for i, line in enumerate(lines):
        for voxel, member in enumerate(members):
            at = _row_of(positions, line, places, member, root_step, len(with_field))
            for s in range(n):
                total = 0.0
                for t in range(s, n):
                    total += roots[line, t, s] * with_field[at, t]
                links[n * i + s, voxel] = total
        for j, other in enumerate(lines[:i]):
            at = _row_of(positions, line, positions, other, root_step, len(with_others))
            for s in range(n):
                for t in range(n):
                    total = 0.0
                    for k in range(t, n):
                        total += with_others[at, s, k] * roots[other, k, t]
                    half[s, t] = total
            for s in range(n):
                for t in range(n):
                    total = 0.0
                    for k in range(s, n):
                        total += roots[line, k, s] * half[k, t]
                    block[n * i + s, n * j + t] = total
    return block, links


@compiled
def _row_of(a: Floats, i: int, b: Floats, j: int, root_step: float, n_rows: int) -> int:
    squared = (a[i, 0] - b[j, 0]) ** 2 + (a[i, 1] - b[j, 1]) ** 2 + (a[i, 2] - b[j, 2]) ** 2
    return int(min(np.sqrt(np.sqrt(squared)) / root_step + 0.5, n_rows - 1))


@compiled
def _whiten(filter: Floats, rows: Floats) -> None:
    for row in rows:
        predicted = 0.0
        for i in range(len(row)):
            value = row[i]
            row[i] = np.sqrt(filter[i, 0]) * (value - predicted)
            predicted = filter[i, 1] * predicted + filter[i, 2] * value


@compiled
def _dot(a: Floats, b: Floats) -> float:
    total = a.dtype.type(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total  # type: ignore[return-value]


@compiled
def _add_products(a: Floats, b: Floats, factor: float, lower: Floats) -> None:
    for i in range(len(a)):
        for j in range(i + 1):
            lower[i, j] += factor * _dot(a[i], b[j])


@compiled
def _factorise(lower: Floats, least: float) -> None:
    """Cholesky's factor in place, with no pivot below ``least``."""
    for i in range(len(lower)):
        for j in range(i):
            lower[i, j] = (lower[i, j] - _dot(lower[i, :j], lower[j, :j])) / lower[j, j]
        lower[i, i] = np.sqrt(max(lower[i, i] - _dot(lower[i, :i], lower[i, :i]), least))


@compiled
def _substitute(lower: Floats, columns: Floats) -> None:
    """``lower⁻¹ columns``, in place."""
    for i in range(len(lower)):
        for j in range(i):
            factor = lower[i, j]
            for k in range(columns.shape[1]):
                columns[i, k] -= factor * columns[j, k]
        for k in range(columns.shape[1]):
            columns[i, k] /= lower[i, i]
