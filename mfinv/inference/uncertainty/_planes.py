"""Variances of a large, sparse survey, one plane across the line of sight at a time.

A voxel's covariance with any sightline is nearly a mixture of a few profiles about its own z. Each
sightline is therefore reduced to its estimates of those profiles' amplitudes, whose errors follow
from its own pixels, masks and continuum. That leaves a small problem in two dimensions. Only the
overlap between sightlines is approximate: it is taken to be that of unbroken, typical ones.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline
from scipy.spatial import cKDTree

from mfinv._support import Floats, Ints, Progress, compiled, offsets_of, plain
from mfinv.inference import _thresholds as thresholds
from mfinv.inference.uncertainty._laplace import Laplace
from mfinv.lines import Lines
from mfinv.operators import ROOT_STEP, HasKernel, tabulated_distances
from mfinv.priors import kernel_of_field
from mfinv.solvers import MarkovInverse, markov_length
from mfinv.survey import mean_separation

# Shapes along the line of sight for each sightline. The cost grows as the square of their number,
# which the compiler must know to unroll the loops over them.
N_PROFILES = 3
_PANEL = 48  # columns of a large factor that are found together
_SILENT = 0.02  # the root of a sightline's information, where a good one has 1
# The approximate overlap of two very close sightlines can leave the second less than nothing.
_LEAST_NEW = 0.05


def suits_planes(laplace: Laplace) -> bool:
    """Whether the survey is large, and each pixel sees one point through noise of known kernels."""
    parts = laplace.noise.correlated.parts if laplace.noise.correlated else ()
    return (
        laplace.prior_form == "terms"
        and laplace.census.n_pixels > thresholds.PIXELS_FOR_PLANES
        and laplace.sees_one_point
        and laplace.everywhere(all(isinstance(part, HasKernel) for part in parts))
    )


class _Basis:
    """The few shapes along the line of sight through which sightlines tell of a field.

    Attributes
    ----------
    length : float
        The field's correlation length.
    lags, shapes : ndarray
        The profiles, ``(len(lags), n)``, on a ring whose middle is the plane.
    with_field, with_others : ndarray
        The covariance of a sightline's amplitudes with the field, ``(n_distances, n)``, and with
        another's, ``(n_distances, n, n)``, at the :func:`tabulated_distances`.
    """

    def __init__(self, prior: Any, field: str, observed: str, noise_power: float) -> None:
        step = prior.along.length / 3
        self.length = kernel_of_field(prior, field).length
        half = fft.next_fast_len(math.ceil(thresholds.PROFILE_LENGTHS * self.length / step))
        self.lags = step * np.arange(-half, half)
        self.distances = tabulated_distances(thresholds.WIDEST_PLANE_HALO)
        power = self.power_of(prior.terms_along(observed, observed, self.lags).T)
        across = prior.terms_across(observed, observed, self.distances)
        root = np.sqrt((across[0] @ power).clip(0) + noise_power / step)

        def filtered(rows: Floats, factor: Floats) -> Floats:
            return np.asarray(fft.irfft(fft.rfft(rows) * factor))

        along = filtered(prior.terms_along(field, observed, -self.lags).T, 1 / root)
        white = prior.terms_across(field, observed, self.distances) @ along
        areas = np.gradient(np.square(self.distances))
        by_area = (white * np.sqrt(areas)[:, None])[::8]
        best = np.linalg.svd(by_area, full_matrices=False)[2][:N_PROFILES]
        self.shapes = plain(filtered(best, root).T)
        self._duals = filtered(best, 1 / root)
        self.with_field = white @ best.T
        by_term = np.array([self._duals @ filtered(self._duals, row).T for row in power])
        self.with_others = np.tensordot(across, by_term, 1)
        self._areas = math.pi * areas

    @staticmethod
    def power_of(kernel: Floats) -> Floats:
        """The eigenvalues of a kernel that is given at the lags."""
        return np.asarray(fft.rfft(fft.ifftshift(kernel, axes=-1)).real)

    def strength_of(self, kernel: Floats) -> float:
        """The variance that a kernel, given at the lags, adds to the first amplitude."""
        first = self._duals[0]
        return float(first @ fft.irfft(fft.rfft(first) * self.power_of(kernel)))

    def halo(self, density: float) -> float:
        """The distance past which so many sightlines in unit area add next to nothing."""
        gains = density * self._areas * np.square(self.with_field).sum(axis=1)
        beyond = np.cumsum(gains[::-1])[::-1]
        # Nearer sightlines have already said much of what the far ones could.
        is_needed = beyond > thresholds.LOST_PAST_HALO * (1 + beyond[0]) ** 2
        return float(self.distances[min(is_needed.sum(), len(beyond) - 1)])


def explained_in_planes(laplace: Laplace, target: Lines, field: str) -> Floats | None:
    """The share of the prior's variance that is explained, unless the sightlines crowd too much."""
    problem, survey, noise = laplace.problem, laplace.problem.survey, laplace.noise
    prior, positions = problem.prior, _in_space(laplace.lattice.positions)
    signal, z = plain(laplace.signal), plain(survey.z)
    offsets = plain(survey.offsets, np.int64)
    ends = np.column_stack([z[offsets[:-1]], z[offsets[1:] - 1]])
    census = laplace.census
    _, span = laplace.z_range
    length = float(census.all_lines(np.ptp(ends, axis=1)).sum())
    basis = _Basis(prior, field, problem.fields[0], _noise_power(laplace, length))
    separation = mean_separation(positions, n_neighbours=8, n_probes=1000)
    share_at_a_depth = length / len(positions) / (span or 1)
    density = share_at_a_depth / (separation**2 + 1e-300)
    halo = max(basis.halo(density), thresholds.LEAST_PLANE_HALO * prior.along.length)
    if not density * math.pi * halo**2 < thresholds.MOST_LINES_IN_HALO:
        return None
    places = _in_space(target.positions)
    eighth_neighbour = separation * math.sqrt(8 / math.pi)
    tiles = _squares(target.xy, max(halo, 2 * eighth_neighbour / 3))
    tree = cKDTree(positions)
    near = [_within(halo, places[tile], tree) for tile in tiles]
    if N_PROFILES * max(map(len, near)) > thresholds.LARGEST_BLOCK:
        return None

    filter = _line_filter(laplace, basis)
    terms = np.empty((0, len(z))) if noise.terms is None else noise.terms.shapes
    terms = whiten_terms(offsets, filter, terms)
    ragged = (*_end_to_end(tiles), *_end_to_end(near))
    reach = thresholds.PROFILE_REACH * basis.length
    n_needed = math.ceil(np.ptp(target.z) / basis.length * thresholds.PLANES_IN_A_LENGTH) + 4
    are_few = len(np.unique(target.z)) <= n_needed
    planes = target.z if are_few else np.linspace(target.z.min(), target.z.max(), n_needed)
    shares: Floats = np.zeros((len(planes), len(places)))

    def summarise(plane: int) -> Floats:
        at = planes[plane]
        lines = np.flatnonzero((ends[:, 0] - reach < at) & (at < ends[:, 1] + reach))
        roots = np.zeros((len(ends), *basis.with_others.shape[1:]))
        first, step = at + basis.lags[0], basis.lags[1] - basis.lags[0]
        inform(lines, offsets, z, signal, filter, terms, basis.shapes, first, step, roots)
        return roots

    def finish(plane: int, roots: list[Floats]) -> None:
        tables = basis.with_field, basis.with_others, ROOT_STEP
        explain(*ragged, Plane(places, positions, census.in_order(roots), *tables), shares[plane])

    with Progress("errors", len(planes), "plane") as progress:
        laplace.team.deal(summarise, finish, len(planes), progress)
    shares = laplace.team.total(shares)
    if are_few:
        return shares.T
    # A smooth field's variance is smooth too.
    return np.asarray(shares.T @ CubicSpline(planes, np.eye(len(planes)))(target.z).T)


def _noise_power(laplace: Laplace, length: float) -> float:
    """That of the better pixels, over their signal's variance, if they cover this length in all."""
    ratios = laplace.variance / (np.square(laplace.signal) + 1e-300)
    ratio = np.quantile(laplace.census.some_pixels(ratios, 100_000), 0.25)
    return float(ratio * length / laplace.census.n_pixels + 1e-9)


def _line_filter(laplace: Laplace, basis: _Basis) -> Floats:
    """Whitens a sightline by a Markov process that is as strong as all that it has along it."""
    survey, along, noise = laplace.problem.survey, laplace.problem.prior.along, laplace.noise
    length, lags = markov_length(along), np.abs(basis.lags)
    variance = np.square(laplace.signal) * basis.strength_of(along(lags))
    for part in noise.correlated.parts if noise.correlated else ():
        variance += part.diagonal() * basis.strength_of(part.kernel(lags))
    deviation = np.sqrt(variance / basis.strength_of(np.exp(-lags / length)))
    return MarkovInverse(survey.offsets, survey.z, length, deviation, noise.variance).filter


def _end_to_end(rows: list[Ints]) -> tuple[Ints, Ints]:
    return offsets_of([len(row) for row in rows]), np.concatenate(rows)


def _in_space(positions: Floats) -> Floats:
    return np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))


def _squares(xy: Floats, side: float) -> list[Ints]:
    """The lines in each square of this side, however far apart they lie."""
    cell = np.unique(xy // side @ [1, 1j], return_inverse=True)[1]
    return np.split(np.argsort(cell, kind="stable"), np.cumsum(np.bincount(cell))[:-1])


def _within(halo: float, tile: Floats, tree: cKDTree) -> Ints:
    low, high = tile.min(axis=0), tile.max(axis=0)
    radius = halo + np.linalg.norm(high - low) / 2
    found = np.array(tree.query_ball_point((low + high) / 2, radius), dtype=np.int64)
    outside = tree.data[found] - tree.data[found].clip(low, high)
    return np.compress(np.linalg.norm(outside, axis=1) < halo, found)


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
