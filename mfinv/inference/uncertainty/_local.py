"""Variances from the data nearby: many small solves in place of one for each voxel."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats, Ints, Progress, elements_of, offsets_of
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._targets import Targets
from mfinv.inference.uncertainty._compress import compressed
from mfinv.inference.uncertainty._continuum import ContinuumErrors, whitened_terms
from mfinv.inference.uncertainty._laplace import Laplace
from mfinv.inference.uncertainty._rows import Rows
from mfinv.inference.uncertainty._window import Window
from mfinv.operators import split_into_tiles
from mfinv.priors import EXACT, FieldKernel, NearlySeparable
from mfinv.solvers import cholesky, inverse_of_factor


class LocalSolver:
    """Cuts the targets into slabs along z and tiles across, each with its own window of data.

    A window holds the data within ``halo`` correlation lengths of its targets. Leaving out the
    rest can only raise a variance, so the errors are upper bounds. Ranks deal the slabs among
    themselves, and each sends the others what its own sightlines say of theirs.
    """

    def __init__(self, laplace: Laplace, targets: Targets, field: str, sigma: Floats) -> None:
        self._laplace, self._problem = laplace, laplace.problem
        self._targets, self._field, self._sigma = targets, field, sigma
        survey, prior = self._problem.survey, self._problem.prior
        self._kernel, self._along = prior.along, prior.along.length
        self._negligible, self._voxel_cost = thresholds.NEGLIGIBLE_MODE, 0
        self._across = prior.reach(EXACT) if prior.across is None else prior.across.length
        if isinstance(prior, NearlySeparable):
            # A field that is smoother than the data draws on a wider region, and only on its
            # longer waves.
            self._kernel = max(prior.along, FieldKernel(prior, field), key=lambda k: k.length)
            self._along = self._across = self._kernel.length
            self._negligible = thresholds.NEGLIGIBLE_TERMS_MODE
            self._voxel_cost = thresholds.VOXEL_COST
        self._rows = laplace.rows if survey.n_pixels else None
        # Laid end to end, all the sightlines need only one search.
        self._origin, self._span = laplace.z_range
        self._keys = survey.sightline * (self._span + 2) + (survey.z - self._origin)
        self._overhead = (
            thresholds.SEPARABLE_OVERHEAD if laplace.has_terms else thresholds.OTHER_OVERHEAD
        )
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
        width = max(halo * self._along, self._overhead * self._span / self._laplace.census.n_pixels)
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
            if (rows := self._laplace.pooled(parts)) is not None:
                self._fill(slabs[index], rows, halo, explained, are_points)

        with progress:
            team.deal(summarise, finish, len(slabs), progress)
        self.most_rows, self.is_full = int(team.max(self.most_rows)), team.any(self.is_full)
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
        rows, modes = self._rows.take(pixels, self._laplace.has_terms), None
        if self._laplace.has_terms:
            modes = compressed(rows, self._kernel, self._negligible / halo**2)
        rows, mixing = modes or (rows, None)
        return self._laplace.with_noise(rows, pixels, mixing)

    def _fill(
        self, members: Ints, rows: Rows, halo: float, explained: Floats, are_points: bool
    ) -> None:
        """Fill in a slab, tile by tile."""
        targets, field, sigma = self._targets, self._field, self._sigma
        (places, z), positions = self._extent(members, are_points), rows.lines.positions
        beyond: Floats = np.zeros(len(rows))
        if rows.pixel_z is not None:
            beyond = _gap(rows.pixel_z[:, None], z[:, None]) / self._along
        sightlines, lengths = np.unique(rows.line, return_counts=True)
        tiling = _Tiling(
            *(places, positions[sightlines], lengths, halo * self._across),
            self._overhead,
            self._voxel_cost * (1 if are_points else len(members)),
        )
        offsets = offsets_of(lengths)
        for tile, seen in tiling.tiles(np.arange(len(places)), np.arange(len(sightlines))):
            chosen = elements_of(offsets, seen)
            if len(chosen) > thresholds.LARGEST_BLOCK:
                self.is_full = True
                aside = _gap(positions[rows.line[chosen]], places[tile]) / self._across
                nearest = np.argsort(np.hypot(aside, beyond[chosen]), kind="stable")
                chosen = np.sort(chosen[nearest[: thresholds.LARGEST_BLOCK]])
            window = self._window(rows.take(chosen, self._laplace.has_terms))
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
