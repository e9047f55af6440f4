"""Variances from the data nearby: many small solves in place of one for each voxel."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mfinv._support import Floats, Ints, Progress, elements_of, offsets_of, row_of_each
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._problem import Problem
from mfinv.inference._targets import Targets
from mfinv.inference.uncertainty._laplace import Laplace
from mfinv.inference.uncertainty._rows import (
    Rows,
    across_between,
    along_times,
    covariance,
    rows_of_targets,
)
from mfinv.kernels import Kernel
from mfinv.lines import Lines
from mfinv.operators import split_into_tiles
from mfinv.priors import (
    EXACT,
    Prior,
    abilities,
    kernel_of_field,
)
from mfinv.solvers import cholesky, inverse_of_factor, low_rank_root


@dataclass(frozen=True)
class Tuning:
    """How local solves are sized and checked. The thresholds' module explains each number."""

    n_probes: int  # exact solves to check against
    n_tried: int  # those of them at which each halo is tried
    halos: Sequence[float]
    error_at_worst: float
    overhead: float
    negligible_mode: float
    voxel_cost: float = 0
    rows_worth_a_sample: float = math.inf

    @classmethod
    def of(cls, laplace: Laplace) -> Tuning:
        """What suits the form of the prior."""
        separable = cls(
            n_probes=thresholds.N_PROBES,
            n_tried=thresholds.N_PROBES,
            halos=thresholds.HALOS,
            error_at_worst=thresholds.ERROR_AT_WORST,
            overhead=thresholds.SEPARABLE_OVERHEAD,
            negligible_mode=thresholds.NEGLIGIBLE_MODE,
        )
        if laplace.prior_form == "separable":
            return separable
        if laplace.prior_form == "terms":
            return dataclasses.replace(
                separable,
                n_probes=thresholds.N_TERMS_PROBES,
                n_tried=thresholds.N_COSTLY_PROBES,
                error_at_worst=thresholds.TERMS_ERROR_AT_WORST,
                negligible_mode=thresholds.NEGLIGIBLE_TERMS_MODE,
                voxel_cost=thresholds.VOXEL_COST,
                rows_worth_a_sample=thresholds.ROWS_WORTH_A_SAMPLE,
            )
        return dataclasses.replace(
            separable,
            n_tried=thresholds.N_COSTLY_PROBES,
            halos=thresholds.COSTLY_HALOS,
            overhead=thresholds.OTHER_OVERHEAD,
        )


class LocalSolver:
    """Cuts the targets into slabs along z and tiles across, each with its own window of data.

    A window holds the data within ``halo`` correlation lengths of its targets. Leaving out the
    rest can only raise a variance, so the errors are upper bounds. Ranks deal the slabs among
    themselves, and each sends the others what its own sightlines say of theirs.
    """

    def __init__(
        self, laplace: Laplace, targets: Targets, field: str, sigma: Floats, tuning: Tuning
    ) -> None:
        self._laplace, self._problem, self._tuning = laplace, laplace.problem, tuning
        self._targets, self._field, self._sigma = targets, field, sigma
        survey, prior = self._problem.survey, self._problem.prior
        self._kernel = prior.along
        self._across = prior.reach(EXACT) if prior.across is None else prior.across.length
        if laplace.prior_form == "terms":
            # A field that is smoother than the data draws on a wider region, and only on its
            # longer waves.
            self._kernel = max(prior.along, kernel_of_field(prior, field), key=lambda k: k.length)
            self._across = self._kernel.length
        self._along = self._kernel.length
        self._rows = laplace.rows if survey.n_pixels else None
        # Laid end to end, all the sightlines need only one search.
        self._origin, self._span = laplace.z_range
        self._keys = survey.sightline * (self._span + 2) + (survey.z - self._origin)
        self._continuum = None if laplace.noise.terms is None else ContinuumErrors(laplace)
        self.most_rows = 0  # in any window so far
        self.is_full = False  # whether some window had to leave out data within its halo

    def at_worst(self, indices: Ints, halo: float) -> Floats:
        """The variance explained at some targets, each as if it were in its window's corner."""
        slabs = list(indices[:, None])
        explained = self._solve(slabs, halo, True, Progress("trying a halo", len(slabs), "point"))
        return self._laplace.team.total(explained[indices])

    def everywhere(self, halo: float) -> Floats:
        """The variance explained at all the targets, flattened."""
        targets, z = self._targets, self._targets.lines.z
        if targets.is_scattered:
            z = z[targets.locate(np.arange(targets.size))[1]]
        # A core as wide as its halo costs least, unless the windows would be tiny.
        width = max(
            halo * self._along, self._tuning.overhead * self._span / self._laplace.census.n_pixels
        )
        order = np.argsort(z, kind="stable")
        slabs = np.split(order, 1 + np.flatnonzero(np.diff((z[order] - z.min()) // width)))
        progress = Progress("errors", len(slabs), "slab")
        return self._laplace.team.total(self._solve(slabs, halo, targets.is_scattered, progress))

    def _solve(
        self, slabs: Sequence[Ints], halo: float, are_points: bool, progress: Progress
    ) -> Floats:
        """The variance explained at this rank's share of the slabs, and zero elsewhere."""
        team, explained = self._laplace.team, np.zeros(self._targets.size)

        def summarise(index: int) -> Rows | None:
            return self._rows_near(*self._extent(slabs[index], are_points), halo)

        def finish(index: int, parts: list[Rows | None]) -> None:
            rows = self._laplace.pooled(parts)
            if rows is not None:
                self._fill(slabs[index], rows, halo, explained, are_points)

        with progress:
            team.deal(summarise, finish, len(slabs), progress)
        self.most_rows = int(team.max(self.most_rows))
        self.is_full = team.any(self.is_full)
        return explained

    def _extent(self, members: Ints, are_points: bool) -> tuple[Floats, Floats]:
        """Where a slab lies, across and along. Its members are points, or nodes of every line."""
        lines, nodes = self._targets.locate(members) if are_points else (slice(None), members)
        return self._targets.lines.positions[lines], self._targets.lines.z[nodes]

    def _rows_near(self, places: Floats, z: Floats, halo: float) -> Rows | None:
        """This rank's data within the halo of a slab, in as few rows as hold their signal."""
        near = np.flatnonzero(_gap(self._problem.lattice.positions, places) <= halo * self._across)
        pixels = self._pixels(near, z.min() - halo * self._along, z.max() + halo * self._along)
        if self._rows is None or not len(pixels):
            return None
        rows = self._laplace.take(self._rows, pixels)
        modes = None
        if self._laplace.prior_form != "general":
            modes = compressed(rows, self._kernel, self._tuning.negligible_mode / halo**2)
        rows, mixing = modes or (rows, None)
        return self._laplace.with_noise(rows, pixels, mixing)

    def _fill(
        self, members: Ints, rows: Rows, halo: float, explained: Floats, are_points: bool
    ) -> None:
        """Fill in a slab, tile by tile."""
        targets, field, sigma = self._targets, self._field, self._sigma
        places, z = self._extent(members, are_points)
        positions = rows.lines.positions
        beyond: Floats = np.zeros(len(rows))
        if rows.pixel_z is not None:
            beyond = _gap(rows.pixel_z[:, None], z[:, None]) / self._along
        sightlines, lengths = np.unique(rows.line, return_counts=True)
        tiling = _Tiling(
            places=places,
            sightlines=positions[sightlines],
            n_rows=lengths,
            halo=halo * self._across,
            overhead=self._tuning.overhead,
            place_cost=self._tuning.voxel_cost * (1 if are_points else len(members)),
        )
        offsets = offsets_of(lengths)
        for tile, seen in tiling.tiles(np.arange(len(places)), np.arange(len(sightlines))):
            chosen = elements_of(offsets, seen)
            if len(chosen) > thresholds.LARGEST_BLOCK:
                self.is_full = True
                aside = _gap(positions[rows.line[chosen]], places[tile]) / self._across
                nearest = np.argsort(np.hypot(aside, beyond[chosen]), kind="stable")
                chosen = np.sort(chosen[nearest[: thresholds.LARGEST_BLOCK]])
            window = self._window(self._laplace.take(rows, chosen))
            if are_points:
                explained[members[tile]] = window.at_points(targets, field, sigma, members[tile])
            else:
                found = window.on_lines(targets, field, sigma, tile, members)
                explained[(tile[:, None] * len(targets.lines.z) + members).ravel()] = found

    def _window(self, rows: Rows) -> Window:
        self.most_rows = max(self.most_rows, len(rows))
        whitener = inverse_of_factor(self._laplace.factor_of(rows, with_terms=False))
        if self._continuum is None:
            return Window(self._problem, rows, whitener)
        lines = np.unique(rows.line)
        lost = whitened_terms(rows, whitener, lines) @ cholesky(self._continuum.among(lines))
        return Window(self._problem, rows, whitener, lost)

    def _pixels(self, sightlines: Ints, low: float, high: float) -> Ints:
        ends = np.clip(np.array([low, high]) - self._origin, -0.5, self._span + 0.5)
        return _ranges(*np.searchsorted(self._keys, sightlines * (self._span + 2) + ends[:, None]))


@dataclass(frozen=True, eq=False)
class _Tiling:
    """Halves a set of targets for as long as that makes their windows cheaper."""

    places: Floats
    sightlines: Floats
    n_rows: Ints
    halo: float
    overhead: float
    place_cost: float  # for each row

    def tiles(self, tile: Ints, seen: Ints) -> Iterator[tuple[Ints, Ints]]:
        """Each tile's targets, with the sightlines within its halo if there are any."""
        if not len(seen):
            return
        parts = []
        if np.ptp(self.places[tile], axis=0).max() > thresholds.NARROWEST_TILE * self.halo:
            for half in split_into_tiles(self.places[tile], (len(tile) + 1) // 2):
                gap = _gap(self.sightlines[seen], self.places[tile[half]])
                parts.append((tile[half], seen[gap <= self.halo]))
        is_too_large = self.n_rows[seen].sum() > thresholds.LARGEST_BLOCK
        if parts and (is_too_large or sum(self._cost(*p) for p in parts) < self._cost(tile, seen)):
            yield from itertools.chain.from_iterable(self.tiles(*part) for part in parts)
        else:
            yield tile, seen

    def _cost(self, tile: Ints, seen: Ints) -> float:
        # Small factors run far below BLAS's peak, so the time grows more slowly than the cube.
        n_rows = self.n_rows[seen].sum()
        return float(n_rows**2.5 + self.overhead**2.5 + self.place_cost * len(tile) * n_rows)


def _gap(points: Floats, others: Floats) -> Floats:
    """The distance from each point to the box around the others."""
    outside = points - np.clip(points, others.min(axis=0), others.max(axis=0))
    return np.asarray(np.linalg.norm(outside, axis=1))


def _ranges(starts: Ints, stops: Ints) -> Ints:
    """``arange(start, stop)`` for each pair, end to end."""
    offsets = offsets_of(stops - starts)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], stops - starts)


class Window:
    """Some data, with the ``whitener`` U for which ``UᵀU`` is the inverse of their covariance.

    The variance that they explain at a point with covariance ``c`` to them is ``|U c|²``. If U
    takes the continua as known, ``|lostᵀ U c|²`` of that is lost again to their errors.
    """

    def __init__(
        self, problem: Problem, rows: Rows, whitener: Floats, lost: Floats | None = None
    ) -> None:
        self._problem, self._rows, self._whitener = problem, rows, whitener
        self._lost = np.empty((len(rows), 0)) if lost is None else lost

    def at_points(self, targets: Targets, field: str, sigma: Floats, indices: Ints) -> Floats:
        """At some elements of the flattened targets, given the prior's ``sigma`` at all of them."""
        explained = np.empty(len(indices))
        step = max(1, 2 * thresholds.ENTRIES_AT_ONCE // len(self._rows))
        for start in range(0, len(indices), step):
            part = indices[start : start + step]
            points = rows_of_targets(self._problem, targets, field, part, sigma[part])
            white = self._whitener @ covariance(self._problem, self._rows, points)
            lost = np.square(self._lost.T @ white).sum(axis=0)
            explained[start : start + step] = np.einsum("ij,ij->j", white, white) - lost
        return explained

    def on_lines(
        self, targets: Targets, field: str, sigma: Floats, lines: Ints, nodes: Ints
    ) -> Floats:
        """At every combination of some of the targets' lines and nodes, flattened."""
        prior, n_rows = self._problem.prior, len(self._rows)
        indices = (lines[:, None] * len(targets.lines.z) + nodes).ravel()
        if not abilities(prior).is_separable:
            if (
                abilities(prior).has_terms
                or abilities(prior).is_homogeneous
                or len(indices) <= n_rows
            ):
                return self.at_points(targets, field, sigma, indices)
            every = targets.lines
            return self._by_products(Lines(every.xy[lines], every.z[nodes], every.frame), field)
        n_sightlines = len(np.unique(self._rows.line))
        if len(lines) * n_rows**2 <= n_rows**2 + (n_rows + len(lines)) * n_sightlines**2:
            return self.at_points(targets, field, sigma, indices)
        share = self._by_planes(prior, targets.lines, lines, nodes)
        return np.asarray(share.ravel() * np.square(sigma[indices]))

    def _by_planes(self, prior: Prior, target: Lines, lines: Ints, nodes: Ints) -> Floats:
        """At one z, ``c`` separates, and ``|U c|²`` is a quadratic form in the kernel across."""
        rows, n_rows = self._rows, len(self._rows)
        sightlines, lengths = np.unique(rows.line, return_counts=True)
        across = across_between(prior, target, lines, rows.lines, sightlines)
        explained = np.empty((len(lines), len(nodes)))
        step = max(1, thresholds.ENTRIES_AT_ONCE // 2 // (len(sightlines) * n_rows))
        for start in range(0, len(nodes), step):
            along = along_times(prior, rows, target.z[nodes[start : start + step]])
            white = np.zeros((len(along), len(sightlines), n_rows))
            for i, (a, b) in enumerate(itertools.pairwise(offsets_of(lengths))):
                white[:, i, a:] = along[:, a:b] @ self._whitener[a:, a:b].T
            for node, plane in enumerate(white, start):
                form = plane @ plane.T
                if self._lost.size:
                    lost = plane @ self._lost
                    form -= lost @ lost.T
                explained[:, node] = np.einsum("ij,ij->i", across @ form, across)
        return explained

    def _by_products(self, target: Lines, field: str) -> Floats:
        """For any prior: one product with its operator for each row of U."""
        problem = self._problem
        lines, weights = self._rows.spread()
        cross = problem.prior.cross_covariance(
            target, field, lines, problem.fields, problem.accuracy
        )
        explained, transposed = np.zeros(cross.shape[0]), weights.T
        for row in self._whitener:
            explained += np.square(cross.matvec(transposed @ row))
        for row in self._lost.T @ self._whitener:
            explained -= np.square(cross.matvec(transposed @ row))
        return explained


def compressed(rows: Rows, along: Kernel, negligible: float) -> tuple[Rows, Any] | None:
    """Each line's signal-to-noise eigenmodes and their sparse weights on ``rows``, unless too dear.

    Modes are orthonormal, so their noise is still white. Those whose ratio of signal to noise
    variance is below ``negligible`` times the lesser of 1 and their line's best are dropped.
    """
    lines, lengths = np.unique(rows.line, return_counts=True)
    if max(len(rows.nodes), lengths.max()) > thresholds.LARGEST_COMPRESSED:
        return None
    strongest = max(float(np.abs(rows.weights.data).max(initial=0)) ** 2, 1.0)
    root = low_rank_root(along(np.abs(rows.z[:, None] - rows.z)), 1e-3 * negligible / strongest)
    offsets = offsets_of(lengths)
    found, owners, mixings = [], [], []
    step = max(1, thresholds.ENTRIES_AT_ONCE // 4 // (lengths.max() * len(rows.nodes)))
    for start in range(0, len(lines), step):
        bounds = offsets[start : start + step + 1]
        weights = rows.weights[bounds[0] : bounds[-1]].toarray()
        line, modes, vectors = _modes(weights, bounds - bounds[0], root, negligible)
        found.append(modes)
        owners.append(start + line)
        mixings.append(vectors[np.arange(vectors.shape[1]) < lengths[start + line, None]])
    owner = np.concatenate(owners)
    entries = (np.concatenate(mixings), elements_of(offsets, owner), offsets_of(lengths[owner]))
    result = Rows(rows.lines, rows.fields, lines[owner], rows.nodes, np.concatenate(found))
    return result, sparse.csr_array(entries, (len(owner), len(rows)))


def _modes(
    weights: Floats, offsets: Ints, root: Floats, negligible: float
) -> tuple[Ints, Floats, Floats]:
    line = row_of_each(offsets)
    padded = np.zeros((len(offsets) - 1, np.diff(offsets).max(), weights.shape[1]))
    padded[line, np.arange(len(line)) - offsets[line]] = weights
    signal = padded @ root
    if signal.shape[1] <= signal.shape[2]:
        ratios, vectors = np.linalg.eigh(signal @ signal.mT)
    else:  # the same eigenvalues, from the smaller product
        ratios, vectors = np.linalg.eigh(signal.mT @ signal)
        vectors = signal @ vectors / np.sqrt(np.maximum(ratios, 1e-200))[:, None]
    best = ratios[:, -1:]
    kept = ratios > np.maximum(negligible * np.minimum(best, 1), 1e-14 * best)
    return np.nonzero(kept)[0], (vectors.mT @ padded)[kept], vectors.mT[kept]


class ContinuumErrors:
    """The posterior covariance of the coefficients of the continuum's terms.

    No window on a part of a sightline can tell how well the whole of it fixes its continuum. So the
    variance of the field is that with the continua known, plus what their own errors carry into the
    map. Those errors come from a few smooth sums of each sightline.
    """

    def __init__(self, laplace: Laplace) -> None:
        self._laplace = laplace
        n_sightlines = laplace.census.n_sightlines
        n_knots = thresholds.LARGEST_BLOCK // 2 // n_sightlines
        n_knots = min(max(n_knots, thresholds.FEWEST_SUMS), thresholds.MOST_SUMS)
        self._sums = laplace.gathered(_rows_of_sums(laplace, n_knots))
        self._offsets = offsets_of(np.bincount(self._sums.line, minlength=n_sightlines))
        is_small = len(self._sums) <= thresholds.LARGEST_BLOCK
        self._all = self._from_own_data(np.arange(n_sightlines)) if is_small else None
        # Slab after slab, windows often hold the same sightlines.
        self._remembered = functools.lru_cache(thresholds.WINDOWS_REMEMBERED)(
            lambda lines: self._from_own_data(np.array(lines))
        )

    def among(self, lines: Ints) -> Floats:
        """That of some sightlines' terms. In a large survey it leaves out the others' data."""
        if self._all is None:
            return self._remembered(tuple(lines))
        n_terms = len(self._all) // (len(self._offsets) - 1)
        chosen = (lines[:, None] * n_terms + np.arange(n_terms)).ravel()
        return self._all.take(chosen, 0).take(chosen, 1)

    def _from_own_data(self, lines: Ints) -> Floats:
        rows = self._sums.take(elements_of(self._offsets, lines))
        whitener = inverse_of_factor(self._laplace.factor_of(rows, with_terms=False))
        white = whitened_terms(rows, whitener, lines)
        return np.asarray(np.linalg.inv(white.T @ white + np.eye(white.shape[1])))


def whitened_terms(rows: Rows, whitener: Floats, lines: Ints) -> Floats:
    """``whitener @ U``, where U has a column for each term of each of the sorted ``lines``."""
    assert rows.terms is not None
    columns = np.zeros((len(rows), len(lines), rows.terms.shape[1]))
    columns[np.arange(len(rows)), np.searchsorted(lines, rows.line)] = rows.terms
    return np.asarray(whitener @ columns.reshape(len(rows), -1))


def _rows_of_sums(laplace: Laplace, n_knots: int) -> Rows | None:
    """A few smooth sums of each of this rank's sightlines, with their noise."""
    survey = laplace.problem.survey
    low, span = laplace.z_range
    flux = laplace.likelihood.flux
    if not survey.n_pixels:
        return None
    position = (survey.z - low) / (span or 1) * (n_knots - 1)
    mixing, line = _orthonormal(*_smooth_sums(laplace, flux, position, n_knots))
    pixels = laplace.rows
    weights, nodes = mixing @ pixels.weights, pixels.nodes
    if laplace.prior_form == "terms":  # its blocks cost the square of the nodes
        weights, nodes = _on_fewer_nodes(weights, pixels.z, laplace.problem.prior.along.length)
        nodes = pixels.nodes[nodes]
    sums = Rows(pixels.lines, pixels.fields, line, nodes, weights.toarray())
    return laplace.with_noise(sums, np.arange(survey.n_pixels), mixing, are_short=False)


def _on_fewer_nodes(weights: Any, z: Floats, length: float) -> tuple[Any, Ints]:
    """Move the weights of smooth sums to nodes up to one correlation ``length`` apart."""
    nodes = np.arange(0, len(z), max(1, int(length / np.diff(z).max(initial=1e-9))))
    place = np.interp(z, z[nodes], np.arange(len(nodes)))
    below = np.floor(place)
    shares = np.append(1 + below - place, place - below)
    rows = np.tile(np.arange(len(z)), 2)
    columns = np.append(below, np.ceil(place))
    return weights @ sparse.csr_array((shares, (rows, columns.astype(int)))), nodes


def _smooth_sums(
    laplace: Laplace, flux: Floats | None, position: Floats, n_knots: int
) -> tuple[Any, int]:
    """Weights on the pixels in units of their noise, and how many sums each sightline has.

    They are triangles about knots that all sightlines share, so that neighbours can be compared
    stretch by stretch, and any terms that triangles cannot make. A pixel's ``position`` counts the
    knots before it.
    """
    problem, terms = laplace.problem, laplace.noise.terms
    assert terms is not None
    survey, deviation = problem.survey, np.sqrt(laplace.variance)
    # A pixel counts for less where the field, which its neighbours share, outweighs its noise.
    density = np.diff(survey.offsets) / (
        survey.z[survey.offsets[1:] - 1] - survey.z[survey.offsets[:-1]] + 1e-9
    )
    n_alike = np.clip(2 * problem.prior.along.length * density, 1, np.diff(survey.offsets))
    signal = laplace.signal / deviation
    weight = 1 / deviation / (1 + n_alike[survey.sightline] * np.square(signal))
    level = weight if flux is None else weight * flux
    knot = np.minimum(position.astype(int), n_knots - 2)
    n_linear = min(2, laplace.likelihood.n_polynomials)  # triangles make a mean and a slope
    values = [
        level * (knot + 1 - position),
        level * (position - knot),
        *(terms.shapes[n_linear:] * weight),
    ]
    places = [knot, knot + 1, *(n_knots + np.arange(len(values) - 2))]
    n_sums = n_knots + len(values) - 2
    first = survey.sightline * n_sums
    row = np.concatenate([first + place for place in places])
    pixel = np.tile(np.arange(survey.n_pixels), len(values))
    shape = (survey.n_sightlines * n_sums, survey.n_pixels)
    return sparse.csr_array((np.concatenate(values), (row, pixel)), shape), n_sums


def _orthonormal(sums: Any, n_sums: int) -> tuple[Any, Ints]:
    """Combinations of each sightline's sums whose noise is white, and the sightline of each."""
    overlaps = sparse.coo_array(sums @ sums.T)
    blocks = np.zeros((sums.shape[0] // n_sums, n_sums, n_sums))
    blocks[(*np.divmod(overlaps.row, n_sums), overlaps.col % n_sums)] = overlaps.data
    scale = 1 / np.sqrt(np.diagonal(blocks, axis1=1, axis2=2) + 1e-300)
    values, vectors = np.linalg.eigh(blocks * scale[:, None] * scale[..., None])
    line, mode = np.nonzero(values > 1e-8)
    weights = vectors[line, :, mode] * scale[line] / np.sqrt(values[line, mode, None])
    columns = (line[:, None] * n_sums + np.arange(n_sums)).ravel()
    entries = (weights.ravel(), columns, np.arange(len(line) + 1) * n_sums)
    return sparse.csr_array(entries, (len(line), sums.shape[0])) @ sums, line
