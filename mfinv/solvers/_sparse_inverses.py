"""Build the sparse inverse for a layout, and reuse what still serves from step to step."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from pylops import LinearOperator

from mfinv._support import Floats, Ints, elements_of, row_of_each
from mfinv.kernels import Kernel, is_kinked
from mfinv.operators import (
    Halo,
    HaloExchange,
    HasKernel,
    LineTerms,
    NoiseCovariance,
    split_into_tiles,
    terms_as_matrix,
)
from mfinv.parallel import ALONE, Team, elementwise
from mfinv.solvers import _thresholds as thresholds
from mfinv.solvers._block_inverse import BlockInverse
from mfinv.solvers._layout import Layout
from mfinv.solvers._neighbours import nearest_earlier_to
from mfinv.solvers._sparse_inverse import Correlation, NeighbourFactor, SparseInverse
from mfinv.solvers._swept_inverse import SweptInverse
from mfinv.solvers._with_terms import InverseWithTerms


class SparseInverses:
    """Makes a sparse inverse for each of a problem's successive systems."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._team = layout, layout.team
        self._level = 0
        self._factor: NeighbourFactor | None = None
        self._ordered_for: Floats | None = None  # unless the order does not depend on the noise
        self._factored_for: Floats = np.empty(0)
        self._likeness: _Likeness | None = None

    def for_system(
        self, signal: Floats, noise: NoiseCovariance, level: int, helpers: Team = ALONE
    ) -> LinearOperator:
        """The preconditioner for pixels of this signed signal σ and this noise."""
        correlation, signal, variance = self._imitate(signal, noise)
        # Noise far below a pixel's share of the signal no longer changes its predictions.
        noisiness = elementwise(
            lambda s, n: np.log(n / (s**2 + n) + 0.03), signal, variance, dtype=np.float32
        )
        signal, variance = self._with_halo(signal), self._with_halo(variance)
        if self._factor is None or level != self._level or self._has_drifted(noisiness):
            self._factor = None  # frees the old one first
            if level == 1 and self._suits_a_sweep:
                self._factor = self._swept(correlation, signal, variance)
            else:
                self._factor = self._best_first(correlation, signal, variance, level, helpers)
                self._ordered_for = noisiness.copy()
            self._level, self._factored_for = level, noisiness
        else:
            changed = np.abs(noisiness - self._factored_for) > thresholds.REFACTOR_DRIFT
            self._factor.update(signal, variance, self._with_halo(changed) > 0)
            np.copyto(self._factored_for, noisiness, where=changed)
        return self._completed(self._factor, noise.terms)

    def in_blocks(self, signal: Floats, noise: NoiseCovariance) -> LinearOperator:
        """A far stronger and costlier one, for one process."""
        order = np.arange(len(signal))
        points, scaled = self._points(order), self._in_lengths(order)
        return self._completed(
            BlockInverse(points, *self._imitate(signal, noise), scaled), noise.terms
        )

    @property
    def _suits_a_sweep(self) -> bool:
        """Whether the field is rough, and the pixels many and even. A gap would shift a run."""
        layout, team = self._layout, self._team
        is_rough = is_kinked(layout.along) and (layout.across is None or is_kinked(layout.across))
        if not is_rough or team.sum(len(layout.z)) < thresholds.PIXELS_FOR_A_SWEEP:
            return False
        steps = np.delete(np.diff(layout.z), layout.offsets[1:-1] - 1)
        widest, narrowest = team.max(steps.max(initial=0)), team.min(steps.min(initial=np.inf))
        return widest < thresholds.EVEN_STEPS * narrowest

    def _swept(self, correlation: Correlation, signal: Floats, variance: Floats) -> SweptInverse:
        offsets, lines = self._layout.offsets, np.concatenate([np.empty(0, int), *self._tiles])
        is_first = np.zeros(offsets[-1], dtype=bool)
        is_first[offsets[:-1]] = True
        order = self._and_borrowed(elements_of(offsets, lines))
        starts = np.append(np.flatnonzero(self._with_halo(is_first)[order]), len(order))
        return SweptInverse(
            *(self._points(order), correlation, signal, variance, order),
            *(self._in_lengths(order), starts, int(offsets[-1]), thresholds.SWEPT_NEIGHBOURS),
        )

    def _best_first(
        self, correlation: Correlation, signal: Floats, variance: Floats, level: int, helpers: Team
    ) -> SparseInverse:
        """Put the best-measured pixels first, in random order among near equals."""
        order, n_own = self._and_borrowed(self._in_cache_order()), len(self._layout.z)
        jitter = self._with_halo(np.random.default_rng(self._team.rank).random(n_own))
        rank = (np.log(variance / (np.square(signal) + variance)) + jitter)[order]
        chosen = np.arange(n_own)[helpers.share_of(n_own)]
        neighbours = nearest_earlier_to(
            chosen, self._in_lengths(order), rank, thresholds.NEIGHBOURS[level]
        )
        if helpers.size > 1:
            neighbours = np.concatenate(helpers.gather(neighbours))
        return SparseInverse(
            self._points(order), correlation, signal, variance, neighbours, order, helpers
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
        self, factor: NeighbourFactor | BlockInverse, terms: LineTerms | None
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

    @property
    def _tiles(self) -> list[Ints]:
        return split_into_tiles(self._layout.xy, thresholds.LINES_IN_A_TILE)

    def _in_cache_order(self) -> Ints:
        """This rank's pixels slab by slab, then tile by tile, and then by z."""
        layout, parts = self._layout, [np.empty(0, np.int32)]
        for tile in self._tiles:
            pixels = elements_of(layout.offsets, tile).astype(np.int32)
            parts.append(pixels[np.argsort(layout.z[pixels], kind="stable")])
        order = np.concatenate(parts)
        step = np.median(np.abs(np.diff(layout.z[:10_000]))) if len(order) > 1 else 0.0
        thickness = max(thresholds.PIXELS_IN_A_SLAB * step, np.ptp(layout.nodes) / 1000) or 1.0
        slab = ((layout.z[order] - layout.nodes[0]) / thickness).astype(np.int16)
        return order[np.argsort(slab, kind="stable")]

    def _and_borrowed(self, own: Ints) -> Ints:
        n_rows = len(own) if self._halo is None else self._halo.n_rows
        return np.append(own, np.arange(len(own), n_rows)).astype(np.int32)

    def _with_halo(self, per_pixel: Any) -> Any:
        return per_pixel if self._halo is None else self._halo.extend(per_pixel.astype(float))

    def _has_drifted(self, noisiness: Floats) -> bool:
        if self._ordered_for is None:
            return False
        squares = self._team.sum(float(np.square(noisiness - self._ordered_for).sum()))
        return bool(squares > thresholds.REORDER_DRIFT**2 * self._team.sum(len(noisiness)))

    def _points(self, order: Ints, flat: bool = False) -> Floats:
        """The pixels' positions, with independent lines moved far apart."""
        layout = self._layout
        positions = layout.xy if flat else layout.positions
        if layout.across is None:
            gap = np.ptp(layout.nodes) + 100 * layout.along.length
            positions = np.arange(len(layout.xy))[:, None] * np.array([gap, 0.0])
        across = np.repeat(positions, np.diff(layout.offsets), axis=0)
        return np.take(self._with_halo(np.column_stack([across, layout.z])), order, axis=0)

    def _in_lengths(self, order: Ints) -> Floats:
        layout, points = self._layout, self._points(order, flat=True)
        points[:, :2] /= (layout.across or layout.along).length
        points[:, 2] /= layout.along.length
        return points


@dataclass(frozen=True)
class _Likeness:
    """A correlation, with a ``share`` of the variance given to noise along each line alone."""

    correlation: Correlation
    kernel: Kernel
    share: float

    def __call__(self, across: Floats, along: Floats) -> Floats:
        own = np.where(across == 0, self.kernel(along), 0.0)
        return (1 - self.share) * self.correlation(across, along) + self.share * own
