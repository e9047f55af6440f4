"""Build the sparse inverse for a layout, and reuse what still serves from step to step."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pylops import LinearOperator

from mfinv._support import Floats, Ints, elements_of, row_of_each
from mfinv.kernels import Kernel
from mfinv.operators import (
    Halo,
    HaloExchange,
    HasKernel,
    LineTerms,
    NoiseCovariance,
    split_into_tiles,
    terms_as_matrix,
)
from mfinv.solvers import _thresholds as thresholds
from mfinv.solvers._block_inverse import BlockInverse
from mfinv.solvers._layout import Layout
from mfinv.solvers._neighbours import nearest_earlier
from mfinv.solvers._sparse_inverse import SparseInverse
from mfinv.solvers._with_terms import InverseWithTerms

Correlation = Callable[[Floats, Floats], Floats]


class SparseInverses:
    """Makes a :class:`SparseInverse` for each of a problem's successive systems."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._team = layout, layout.team
        self._n_neighbours = 0
        self._factor: SparseInverse | None = None
        self._ordered_for: Floats = np.empty(0)
        self._factored_for: Floats = np.empty(0)
        self._likeness: _Likeness | None = None

    def for_system(
        self, signal: Floats, noise: NoiseCovariance, n_neighbours: int
    ) -> LinearOperator:
        """The preconditioner for pixels of this signed signal σ and this noise."""
        correlation, signal, variance = self._imitate(signal, noise)
        fraction = variance / (np.square(signal) + variance)
        # Noise far below a pixel's share of the signal no longer changes its predictions.
        noisiness = np.log(fraction + 0.03).astype(np.float32)
        signal, variance = self._with_halo(signal), self._with_halo(variance)
        if n_neighbours != self._n_neighbours or self._drift(noisiness) > thresholds.REORDER_DRIFT:
            self._factor = None  # frees the old one first
            neighbours = self._find_neighbours(fraction, n_neighbours)
            self._factor = SparseInverse(
                self._points(), correlation, signal, variance, neighbours, self._order
            )
            self._n_neighbours, self._ordered_for = n_neighbours, noisiness
            self._factored_for = noisiness.copy()
        else:
            assert self._factor is not None
            changed = np.abs(noisiness - self._factored_for) > thresholds.REFACTOR_DRIFT
            self._factor.update(signal, variance, self._with_halo(changed.astype(float)) > 0)
            self._factored_for[changed] = noisiness[changed]
        return self._completed(self._factor, noise.terms)

    def in_blocks(self, signal: Floats, noise: NoiseCovariance) -> LinearOperator:
        """A far stronger and costlier one, for one process."""
        unsort = np.argsort(self._order)
        points, scaled = self._points()[unsort], self._in_lengths()[unsort]
        return self._completed(
            BlockInverse(points, *self._imitate(signal, noise), scaled), noise.terms
        )

    def _imitate(
        self, signal: Floats, noise: NoiseCovariance
    ) -> tuple[Correlation, Floats, Floats]:
        """A correlation, a signal and a white noise that together resemble S."""
        correlation, parts = self._layout.correlation, noise.correlated and noise.correlated.parts
        kernels = [part.kernel for part in parts or () if isinstance(part, HasKernel)]
        if not self._team.any(len(kernels) == 1 == len(parts or ())):
            return correlation, signal, noise._rough_diagonal
        shared = noise._rough_diagonal - noise.variance
        if self._likeness is None:
            total = self._team.sum(float((np.square(signal) + shared).sum())) or 1.0
            kernel = next(own[0] for own in self._team.gather(kernels) if own)
            self._likeness = _Likeness(correlation, kernel, self._team.sum(shared.sum()) / total)
        return self._likeness, np.copysign(np.sqrt(signal**2 + shared), signal), noise.variance

    def _completed(
        self, factor: SparseInverse | BlockInverse, terms: LineTerms | None
    ) -> LinearOperator:
        """The factor on this rank's own pixels, with any unknown terms allowed for."""
        inverse = factor
        if self._halo is not None:
            inverse = HaloExchange(self._halo).H @ factor @ HaloExchange(self._halo)
        if terms is None:
            return inverse
        n_lines = self._team.gather(terms.dims[0])
        line = row_of_each(terms.offsets) + sum(n_lines[: self._team.rank])
        shapes, line = self._with_halo(terms.shapes.T).T, self._with_halo(line).astype(np.int64)
        own = factor._overlaps(terms_as_matrix(shapes, line, sum(n_lines)))
        return InverseWithTerms(inverse, terms, sum(self._team.gather(own)), self._team)

    @functools.cached_property
    def _halo(self) -> Halo | None:
        """Without it the ranks' borders would be cuts, and iterations would double."""
        layout = self._layout
        if self._team.size == 1 or layout.across is None:
            return None
        reach = thresholds.HALO_LENGTHS * layout.across.length
        return Halo.within(reach, layout.positions, self._team).of_pixels(layout.offsets)

    @functools.cached_property
    def _order(self) -> Ints:
        """Pixels tile by tile and within a tile by z, then those borrowed from other ranks."""
        layout, n_pixels = self._layout, len(self._layout.z)
        n_borrowed = 0 if self._halo is None else self._halo.n_rows - n_pixels
        parts = []
        for tile in split_into_tiles(layout.xy, thresholds.LINES_IN_A_TILE):
            pixels = elements_of(layout.offsets, tile)
            parts.append(pixels[np.argsort(layout.z[pixels])])
        return np.concatenate([*parts, n_pixels + np.arange(n_borrowed)]).astype(np.int32)

    def _with_halo(self, per_pixel: Floats | Ints) -> Floats:
        values = np.asarray(per_pixel, dtype=float)
        return values if self._halo is None else self._halo.extend(values)

    def _drift(self, now: Floats) -> float:
        team = self._team
        return math.sqrt(
            team.sum(float(np.square(now - self._ordered_for).sum())) / team.sum(len(now))
        )

    def _points(self, flat: bool = False) -> Floats:
        """The pixels' positions, with independent lines moved far apart."""
        layout = self._layout
        positions = layout.xy if flat else layout.positions
        if layout.across is None:
            gap = np.ptp(layout.nodes) + 100 * layout.along.length
            positions = np.arange(len(layout.xy))[:, None] * np.array([gap, 0.0])
        across = np.repeat(positions, np.diff(layout.offsets), axis=0)
        return self._with_halo(np.column_stack([across, layout.z])).take(self._order, axis=0)

    def _in_lengths(self) -> Floats:
        layout, points = self._layout, self._points(flat=True)
        points[:, :2] /= (layout.across or layout.along).length
        points[:, 2] /= layout.along.length
        return points

    def _find_neighbours(self, fraction: Floats, n_neighbours: int) -> Ints:
        """Put the best-measured pixels first, in random order among near equals."""
        random = np.random.default_rng(self._team.rank)
        rank = self._with_halo(np.log(fraction) + random.random(len(fraction)))
        return nearest_earlier(self._in_lengths(), rank[self._order], n_neighbours)[: len(fraction)]


@dataclass(frozen=True)
class _Likeness:
    """A correlation, with a ``share`` of the variance given to noise along each line alone."""

    correlation: Correlation
    kernel: Kernel
    share: float

    def __call__(self, across: Floats, along: Floats) -> Floats:
        own = np.where(across == 0, self.kernel(along), 0.0)
        return (1 - self.share) * self.correlation(across, along) + self.share * own
