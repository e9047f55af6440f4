"""Build the sparse inverse for a survey, and reuse what still serves from step to step."""

import functools
import math

import numpy as np
from pylops import LinearOperator

from mfinv._support import Floats, Ints, elements_of
from mfinv.inference._problem import Problem
from mfinv.operators import Halo, HaloExchange, split_into_tiles
from mfinv.solvers import BlockInverse, SparseInverse, nearest_earlier

# How far log noise fractions may drift: a pixel's before its rows are renewed, and their rms
# before the order is.
_REFACTOR_DRIFT, _REORDER_DRIFT = 0.3, 2.0
_TILE = 64  # sightlines
_HALO_LENGTHS = 3.0  # correlation lengths within which a rank borrows neighbours from others


class SparseInverses:
    """Makes a :class:`SparseInverse` for each of a problem's successive systems."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._n_neighbours = 0
        self._factor: SparseInverse | None = None
        self._ordered_for: Floats = np.empty(0)
        self._factored_for: Floats = np.empty(0)

    def for_system(self, signal: Floats, variance: Floats, n_neighbours: int) -> LinearOperator:
        """The preconditioner for pixels of this signed signal σ and this noise variance."""
        fraction = variance / (np.square(signal) + variance)
        # Noise far below a pixel's share of the signal no longer changes its predictions.
        noisiness = np.log(fraction + 0.03).astype(np.float32)
        signal, variance = self._with_halo(signal), self._with_halo(variance)
        if n_neighbours != self._n_neighbours or self._drift(noisiness) > _REORDER_DRIFT:
            self._factor = None  # frees the old one first
            neighbours = self._find_neighbours(fraction, n_neighbours)
            points, correlation = self._points(), self._problem.prior.correlation
            self._factor = SparseInverse(
                points, correlation, signal, variance, neighbours, self._order
            )
            self._n_neighbours, self._ordered_for = n_neighbours, noisiness
            self._factored_for = noisiness.copy()
        else:
            assert self._factor is not None
            changed = np.abs(noisiness - self._factored_for) > _REFACTOR_DRIFT
            self._factor.update(signal, variance, self._with_halo(changed.astype(float)) > 0)
            self._factored_for[changed] = noisiness[changed]
        if self._halo is None:
            return self._factor
        return HaloExchange(self._halo).H @ self._factor @ HaloExchange(self._halo)

    def in_blocks(self, signal: Floats, variance: Floats) -> LinearOperator:
        """A far stronger and costlier one, for one process."""
        unsort, correlation = np.argsort(self._order), self._problem.prior.correlation
        points, scaled = self._points()[unsort], self._in_lengths()[unsort]
        return BlockInverse(points, correlation, signal, variance, scaled)

    @functools.cached_property
    def _halo(self) -> Halo | None:
        """Without it the ranks' borders would be cuts, and iterations would double."""
        problem = self._problem
        if problem.team.size == 1 or problem.prior.across is None:
            return None
        reach = _HALO_LENGTHS * problem.prior.across.length
        lines = Halo.within(reach, problem.lattice.positions, problem.team)
        return lines.of_pixels(problem.survey.offsets)

    @functools.cached_property
    def _order(self) -> Ints:
        """Pixels tile by tile and within a tile by z, then those borrowed from other ranks."""
        survey = self._problem.survey
        n_borrowed = 0 if self._halo is None else self._halo.n_rows - survey.n_pixels
        parts = []
        for tile in split_into_tiles(survey.xy, _TILE):
            pixels = elements_of(survey.offsets, tile)
            parts.append(pixels[np.argsort(survey.z[pixels])])
        return np.concatenate([*parts, survey.n_pixels + np.arange(n_borrowed)]).astype(np.int32)

    def _with_halo(self, per_pixel: Floats) -> Floats:
        return per_pixel if self._halo is None else self._halo.extend(per_pixel)

    def _drift(self, now: Floats) -> float:
        team = self._problem.team
        return math.sqrt(
            team.sum(float(np.square(now - self._ordered_for).sum())) / team.sum(len(now))
        )

    def _points(self, flat: bool = False) -> Floats:
        """The pixels' positions, with independent sightlines moved far apart."""
        survey, prior = self._problem.survey, self._problem.prior
        positions = survey.xy if flat else self._problem.lattice.positions
        if prior.across is None:
            gap = np.ptp(self._problem.lattice.z) + 100 * prior.along.length
            positions = np.arange(survey.n_sightlines)[:, None] * np.array([gap, 0.0])
        across = np.repeat(positions, np.diff(survey.offsets), axis=0)
        return self._with_halo(np.column_stack([across, survey.z])).take(self._order, axis=0)

    def _in_lengths(self) -> Floats:
        prior, points = self._problem.prior, self._points(flat=True)
        points[:, :2] /= (prior.across or prior.along).length
        points[:, 2] /= prior.along.length
        return points

    def _find_neighbours(self, fraction: Floats, n_neighbours: int) -> Ints:
        """Put the best-measured pixels first, in random order among near equals."""
        random = np.random.default_rng(self._problem.team.rank)
        rank = self._with_halo(np.log(fraction) + random.random(len(fraction)))
        return nearest_earlier(self._in_lengths(), rank[self._order], n_neighbours)[: len(fraction)]
