"""Variances of a large, sparse survey, one plane across the line of sight at a time.

A voxel's covariance with any sightline is nearly a mixture of a few profiles about its own z. Each
sightline is therefore reduced to its estimates of those profiles' amplitudes, whose errors follow
from its own pixels, masks and continuum. That leaves a small problem in two dimensions. Only the
overlap between sightlines is approximate: it is taken to be that of unbroken, typical ones.

Lines of different kinds, such as forests and the lines of tracers, see different fields. Each kind
has its own profiles.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline
from scipy.spatial import cKDTree

from mfinv._support import Bools, Floats, Ints, Progress, compiled, offsets_of, plain
from mfinv.inference import _thresholds as thresholds
from mfinv.inference.uncertainty._laplace import Laplace
from mfinv.lines import Lines
from mfinv.operators import ROOT_STEP, HasKernel, tabulated_distances
from mfinv.priors import TRACER, abilities, kernel_of_field
from mfinv.solvers import MarkovInverse, markov_length
from mfinv.survey import ends_of, mean_separation

# Shapes along the line of sight for each sightline. The cost grows as the square of their number,
# which the compiler must know to unroll the loops over them.
N_PROFILES = 3
# Tracers are many, and each tells so little that its first profile holds nearly all of it.
_N_TRACER_PROFILES = 1
_PANEL = 48  # columns of a large factor that are found together
_SILENT = 0.02  # the root of a sightline's information, where a good one has 1
# The approximate overlap of two very close sightlines can leave the second less than nothing.
_LEAST_NEW = 0.05
_DISTANCES = tabulated_distances(thresholds.WIDEST_PLANE_HALO)
_AREAS = math.pi * np.gradient(np.square(_DISTANCES))  # of the ring at each distance


def suits_planes(laplace: Laplace) -> bool:
    """Whether the survey is large, and each pixel sees one point through noise of known kernels."""
    parts = laplace.noise.correlated.parts if laplace.noise.correlated else ()
    return (
        laplace.prior_form == "terms"
        and laplace.census.n_pixels > thresholds.PIXELS_FOR_PLANES
        and laplace.sees_one_point
        and laplace.everywhere(all(isinstance(part, HasKernel) for part in parts))
    )


class _Kind:
    """Lines that see one field, and the few shapes along them through which they tell of another.

    Attributes
    ----------
    is_own : ndarray of bool
        Which of this rank's lines are of this kind.
    n_profiles : int
        How many of each line's amplitudes are used.
    separation, density : float
        That of the lines, and how many in unit area cross a typical depth.
    shapes : ndarray, shape (len(lags), N_PROFILES)
        The profiles, on a ring of ``lags`` whose middle is the plane.
    with_field : ndarray, shape (len(_DISTANCES), N_PROFILES)
        The covariance of a line's amplitudes with the wanted field.
    """

    def __init__(self, laplace: Laplace, field: str, seen: str, lines: Ints, lags: Floats) -> None:
        problem, census, survey = laplace.problem, laplace.census, laplace.problem.survey
        self._prior = abilities(problem.prior)
        self._seen = seen
        self._lags = lags
        step = lags[1] - lags[0]
        self.is_own = np.isin(np.arange(census.n_sightlines), lines)[census.own_lines]
        self.n_profiles = N_PROFILES
        self._along = problem.prior.along
        blur = 0.0
        if seen == TRACER and problem.tracer_lines is not None:
            self.n_profiles = _N_TRACER_PROFILES
            self._along = kernel_of_field(problem.prior, seen)
            blur = np.median(np.concatenate(laplace.team.gather(problem.tracer_lines.blurs)))
        self._blurring = np.exp(-np.square(2 * np.pi * fft.rfftfreq(len(lags), step) * blur) / 2)

        first, last = ends_of(survey)[:, 2:].T
        length = float(census.all_lines(last - first)[lines].sum())
        _, span = laplace.z_range
        share_at_a_depth = length / len(lines) / (span or 1)
        self.separation = mean_separation(laplace.lattice.positions[lines], 8, n_probes=1000)
        self.density = share_at_a_depth / (self.separation**2 + 1e-300)

        own_power = self._prior.terms_across(seen, seen, np.zeros(1))[0] @ self._powers_with(self)
        noise_power = _noise_power(laplace, self.is_own[survey.sightline], length)
        root = np.sqrt(own_power.clip(0) + noise_power / step)
        along = _filtered(self._prior.terms_along(field, seen, -lags).T, self._blurring / root)
        white = self._prior.terms_across(field, seen, _DISTANCES) @ along
        by_area = (white * np.sqrt(_AREAS)[:, None])[::8]
        best = np.linalg.svd(by_area, full_matrices=False)[2][:N_PROFILES]
        self.shapes = plain(_filtered(best, root).T)
        self.with_field = white @ best.T
        self._duals = _filtered(best, 1 / root)

    def with_lines_of(self, other: "_Kind") -> Floats:
        """The covariance of a line's amplitudes with those of another, at each distance."""
        powers = self._powers_with(other)
        by_term = np.array([self._duals @ _filtered(other._duals, power).T for power in powers])
        across = self._prior.terms_across(self._seen, other._seen, _DISTANCES)
        return np.tensordot(across, by_term, 1)

    def markov_variance(self, laplace: Laplace, length: float) -> Floats:
        """At each pixel, that of a Markov process as strong as all that the line has along it."""
        lags = np.abs(self._lags)
        own = _filtered(self._along(lags), np.square(self._blurring))
        variance = np.square(laplace.signal) * self._strength_of(own)
        for part in laplace.noise.correlated.parts if laplace.noise.correlated else ():
            variance += part.diagonal() * self._strength_of(part.kernel(lags))
        return variance / self._strength_of(np.exp(-lags / length))

    def _powers_with(self, other: "_Kind") -> Floats:
        """The spectrum, along the line of sight, of each term of their covariance."""
        terms = self._prior.terms_along(self._seen, other._seen, self._lags)
        return np.asarray(_power_of(terms.T) * self._blurring * other._blurring)

    def _strength_of(self, kernel: Floats) -> float:
        """The variance that a kernel, given at the lags, adds to the first amplitude."""
        return float(self._duals[0] @ _filtered(self._duals[0], _power_of(kernel)))


def _power_of(kernel: Floats) -> Floats:
    """The eigenvalues of a kernel that is given on a ring of lags."""
    return np.asarray(fft.rfft(fft.ifftshift(kernel, axes=-1)).real)


def _filtered(rows: Floats, factor: Floats) -> Floats:
    return np.asarray(fft.irfft(fft.rfft(rows) * factor))


def _halos(kinds: list[_Kind], least: float) -> Floats:
    """For each kind, the distance past which its lines add next to nothing."""
    gains = [kind.density * _AREAS * np.square(kind.with_field).sum(axis=1) for kind in kinds]
    beyond = np.cumsum(np.flip(gains, axis=1), axis=1)[:, ::-1]
    # Nearer lines, of any kind, have already said much of what the far ones could.
    is_needed = beyond > thresholds.LOST_PAST_HALO * (1 + beyond[:, 0].sum()) ** 2
    n_needed = np.minimum(is_needed.sum(axis=1), len(_DISTANCES) - 1)
    return np.asarray(np.maximum(_DISTANCES[n_needed], least))


def explained_in_planes(laplace: Laplace, target: Lines, field: str) -> Floats | None:
    """The share of the prior's variance that is explained, unless the sightlines crowd too much."""
    problem, survey, noise = laplace.problem, laplace.problem.survey, laplace.noise
    prior, positions = problem.prior, _in_space(laplace.lattice.positions)
    length = kernel_of_field(prior, field).length
    step = prior.along.length / 3
    half = fft.next_fast_len(math.ceil(thresholds.PROFILE_LENGTHS * length / step))
    lags = step * np.arange(-half, half)
    kinds: list[_Kind] = []
    kind_of_line = np.zeros(len(positions), np.int64)
    for seen, lines in abilities(prior).fields_on(laplace.lattice.xy, problem.fields[0]):
        kind_of_line[lines] = len(kinds)
        kinds.append(_Kind(laplace, field, seen, lines, lags))
    n_profiles = np.array([kind.n_profiles for kind in kinds])[kind_of_line]

    halos = _halos(kinds, least=thresholds.LEAST_PLANE_HALO * prior.along.length)
    if not kinds[0].density * math.pi * halos[0] ** 2 < thresholds.MOST_LINES_IN_HALO:
        return None
    places = _in_space(target.positions)
    eighth_neighbour = kinds[0].separation * math.sqrt(8 / math.pi)
    tiles = _squares(target.xy, max(halos.max(), 2 * eighth_neighbour / 3))
    tree = cKDTree(positions)
    halo_of_line = halos[kind_of_line]
    near = [_within(halo_of_line, places[tile], tree) for tile in tiles]
    if max(n_profiles[lines].sum() for lines in near) > thresholds.LARGEST_BLOCK:
        return None

    signal, z = plain(laplace.signal), plain(survey.z)
    offsets = plain(survey.offsets, np.int64)
    first, last = ends_of(survey)[:, 2:].T
    with_field = np.array([kind.with_field for kind in kinds])
    with_others = np.array([[kind.with_lines_of(other) for other in kinds] for kind in kinds])
    filter = _line_filter(laplace, kinds)
    terms = np.empty((0, len(z))) if noise.terms is None else noise.terms.shapes
    terms = whiten_terms(offsets, filter, terms)
    ragged = (*_end_to_end(tiles), *_end_to_end(near))
    reach = thresholds.PROFILE_REACH * length
    n_needed = math.ceil(np.ptp(target.z) / length * thresholds.PLANES_IN_A_LENGTH) + 4
    are_few = len(np.unique(target.z)) <= n_needed
    planes = target.z if are_few else np.linspace(target.z.min(), target.z.max(), n_needed)
    shares: Floats = np.zeros((len(planes), len(places)))

    def summarise(plane: int) -> Floats:
        at = planes[plane]
        is_heard = (first - reach < at) & (at < last + reach)
        roots = np.zeros((len(first), N_PROFILES, N_PROFILES))
        for kind in kinds:
            lines = np.flatnonzero(is_heard & kind.is_own)
            inform(lines, offsets, z, signal, filter, terms, kind.shapes, at + lags[0], step, roots)
        return roots

    def finish(plane: int, parts: list[Floats]) -> None:
        roots = laplace.census.in_order(parts)
        lines = positions, kind_of_line, n_profiles, roots
        explain(*ragged, Plane(places, *lines, with_field, with_others, ROOT_STEP), shares[plane])

    with Progress("errors", len(planes), "plane") as progress:
        laplace.team.deal(summarise, finish, len(planes), progress)
    shares = laplace.team.total(shares)
    if are_few:
        return shares.T
    # A smooth field's variance is smooth too.
    return np.asarray(shares.T @ CubicSpline(planes, np.eye(len(planes)))(target.z).T)


def _noise_power(laplace: Laplace, is_chosen: Bools, length: float) -> float:
    """That of the better of some pixels, over their signal's variance, if they span this length."""
    ratios = np.where(is_chosen, laplace.variance / (np.square(laplace.signal) + 1e-300), np.nan)
    n_chosen = laplace.team.sum(is_chosen.sum())
    n_wanted = round(100_000 * laplace.census.n_pixels / n_chosen)
    ratio = np.nanquantile(laplace.census.some_pixels(ratios, n_wanted), 0.25)
    return float(ratio * length / n_chosen + 1e-9)


def _line_filter(laplace: Laplace, kinds: list[_Kind]) -> Floats:
    """Whitens each line by its Markov process."""
    survey = laplace.problem.survey
    length = markov_length(laplace.problem.prior.along)
    variance = np.zeros(survey.n_pixels)
    for kind in kinds:
        is_own = kind.is_own[survey.sightline]
        np.copyto(variance, kind.markov_variance(laplace, length), where=is_own)
    return MarkovInverse(
        survey.offsets, survey.z, length, np.sqrt(variance), laplace.variance
    ).filter


def _end_to_end(rows: list[Ints]) -> tuple[Ints, Ints]:
    return offsets_of([len(row) for row in rows]), np.concatenate(rows)


def _in_space(positions: Floats) -> Floats:
    return np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))


def _squares(xy: Floats, side: float) -> list[Ints]:
    """The lines in each square of this side, however far apart they lie."""
    cell = np.unique(xy // side @ [1, 1j], return_inverse=True)[1]
    return np.split(np.argsort(cell, kind="stable"), np.cumsum(np.bincount(cell))[:-1])


def _within(halos: Floats, tile: Floats, tree: cKDTree) -> Ints:
    """The lines whose own halos reach the box around a tile."""
    low, high = tile.min(axis=0), tile.max(axis=0)
    radius = halos.max() + np.linalg.norm(high - low) / 2
    found = np.array(tree.query_ball_point((low + high) / 2, radius), dtype=np.int64)
    outside = tree.data[found] - tree.data[found].clip(low, high)
    return np.compress(np.linalg.norm(outside, axis=1) < halos[found], found)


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

    ``roots`` are from :func:`inform`. The two tables are indexed first by the ``kinds`` of lines.
    """

    places: Floats
    positions: Floats
    kinds: Ints
    n_profiles: Ints
    roots: Floats
    with_field: Floats
    with_others: Floats
    root_step: float


def explain(
    tile_offsets: Ints, tiles: Ints, near_offsets: Ints, near: Ints, plane: Plane, shares: Floats
) -> None:
    """The share of the variance at each tile's places that the lines near it explain."""
    n_rows = np.diff(offsets_of(plane.n_profiles[near])[near_offsets])
    is_large = n_rows > 3 * _PANEL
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
    places, positions, kinds, n_profiles, roots, with_field, with_others, root_step = plane
    n = N_PROFILES
    n_distances = with_field.shape[1]
    half = np.empty(n)
    # Unsigned indices spare a test for negative ones, and loops of fixed length are unrolled.
    lines = lines[roots[lines, 0, 0] > _SILENT].astype(np.uint64)
    first_rows = np.zeros(len(lines) + 1, np.uint32)
    for i, line in enumerate(lines):
        first_rows[i + 1] = first_rows[i] + n_profiles[line]
    block = np.eye(first_rows[-1], dtype=np.float32)
    links = np.empty((len(block), len(members)), np.float32)
    for i, line in enumerate(lines):
        kind, n_rows, row = np.uint32(kinds[line]), n_profiles[line], first_rows[i]
        for voxel, member in enumerate(members):
            at = np.uint32(_row_of(positions, line, places, member, root_step, n_distances))
            for s in range(n):
                total = 0.0
                for t in range(s, n):
                    total += roots[line, t, s] * with_field[kind, at, t]
                if s < n_rows:
                    links[row + s, voxel] = total
        for j, other in enumerate(lines[:i]):
            other_kind, n_columns, column = (
                np.uint32(kinds[other]),
                n_profiles[other],
                first_rows[j],
            )
            at = np.uint32(_row_of(positions, line, positions, other, root_step, n_distances))
            for t in range(n):
                if t == n_columns:
                    break
                for s in range(n):
                    total = 0.0
                    for k in range(t, n):
                        total += with_others[kind, other_kind, at, s, k] * roots[other, k, t]
                    half[s] = total
                for s in range(n):
                    total = 0.0
                    for k in range(s, n):
                        total += roots[line, k, s] * half[k]
                    if s < n_rows:
                        block[row + s, column + t] = total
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
