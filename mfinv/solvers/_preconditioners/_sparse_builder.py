"""Lay out the sparse inverses of a problem, and reuse what still serves from step to step."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from pylops import LinearOperator
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from mfinv._support import Floats, Ints, elements_of, row_of_each
from mfinv.kernels import Kernel
from mfinv.operators import (
    Halo,
    HaloExchange,
    HasKernel,
    LineTerms,
    NoiseCovariance,
    SymmetricOperator,
    split_into_tiles,
    terms_as_matrix,
)
from mfinv.parallel import Team, elementwise, in_parallel
from mfinv.solvers._neighbours import nearest_earlier_to
from mfinv.solvers._preconditioners._geometry import Geometry
from mfinv.solvers._preconditioners._sparse_inverse import (
    Correlation,
    NeighbourFactor,
    SparseInverse,
    SweptInverse,
)
from mfinv.solvers._preconditioners._with_terms import InverseWithTerms
from mfinv.solvers._roots import cholesky

# The neighbours that predict each pixel. The set-up grows as their cube, so blocks follow the last.
_NEIGHBOURS = {"swept_inverse": 12, "sparse_inverse": 16, "wide_inverse": 48}
_BLOCK_PIXELS, _BLOCK_NEIGHBOURS, _BLOCK_JITTER = 512, 1536, 1e-11
BLOCK_BYTES_PER_PIXEL = 8 * (_BLOCK_PIXELS + _BLOCK_NEIGHBOURS)
# Noise below this share of a pixel's variance no longer changes how the pixel is predicted.
_LEAST_NOISE_SHARE = 0.03
# How far the logarithm of that share may drift before a pixel's rows are renewed, and how far its
# rms may before the order of the pixels is.
_REFACTOR_DRIFT, _REORDER_DRIFT = 0.7, 2.0
# Pixels are stored in blocks of so many lines by so many pixels, which the processor's cache holds.
_LINES_IN_A_TILE, _PIXELS_IN_A_SLAB = 16, 32
# Correlation lengths within which a rank borrows neighbours from others.
_HALO_LENGTHS = 3.0


class SparseBuilder:
    """Makes a sparse inverse for each of the successive systems on some pixels."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._team = geometry.team
        self._name = ""
        self._factor: NeighbourFactor | None = None
        self._ordered_for: Floats | None = None  # unless the order does not depend on the noise
        self._factored_for: Floats = np.empty(0)
        self._with_noise: _CorrelationWithNoise | None = None

    def make(
        self, name: str, signal: Floats, noise: NoiseCovariance, helpers: Team
    ) -> LinearOperator:
        """The kind of that name, for pixels of this signed signal σ and this noise.

        ``helpers`` are ranks that each hold this same system, and share the work.
        """
        correlation, signal, variance = self._approximate(signal, noise)
        if name == "block_inverse":
            order = np.arange(len(signal))
            points = self._points(order)
            blocks = BlockInverse(points, correlation, signal, variance, self._in_lengths(order))
            return self._completed(blocks, noise.terms)

        noisiness = elementwise(_log_noise_share, signal, variance, dtype=np.float32)
        signal = self._with_halo(signal)
        variance = self._with_halo(variance)
        if self._factor is None or name != self._name or self._has_drifted(noisiness):
            self._factor = None  # frees the old one first
            self._name = name
            self._factored_for = noisiness
            if name == "swept_inverse":
                self._factor = self._swept(correlation, signal, variance)
            else:
                self._factor = self._best_first(correlation, signal, variance, helpers)
                self._ordered_for = noisiness.copy()
        else:
            changed = np.abs(noisiness - self._factored_for) > _REFACTOR_DRIFT
            self._factor.update(signal, variance, self._with_halo(changed) > 0)
            np.copyto(self._factored_for, noisiness, where=changed)
        return self._completed(self._factor, noise.terms)

    def _swept(self, correlation: Correlation, signal: Floats, variance: Floats) -> SweptInverse:
        """Take the pixels line by line, across the field."""
        offsets = self._geometry.offsets
        lines = np.concatenate([np.empty(0, int), *self._tiles])
        order = self._and_borrowed(elements_of(offsets, lines))
        is_first = np.zeros(offsets[-1], dtype=bool)
        is_first[offsets[:-1]] = True
        starts = np.flatnonzero(self._with_halo(is_first)[order])
        return SweptInverse(
            self._points(order),
            correlation,
            signal,
            variance,
            order,
            scaled=self._in_lengths(order),
            offsets=np.append(starts, len(order)),
            n_rows=int(offsets[-1]),
            n_neighbours=_NEIGHBOURS[self._name],
        )

    def _best_first(
        self, correlation: Correlation, signal: Floats, variance: Floats, helpers: Team
    ) -> SparseInverse:
        """Put the best-measured pixels first, in random order among near equals."""
        order = self._and_borrowed(self._in_cache_order())
        n_own = len(self._geometry.z)
        jitter = self._with_halo(np.random.default_rng(self._team.rank).random(n_own))
        rank = (np.log(variance / (np.square(signal) + variance)) + jitter)[order]
        chosen = np.arange(n_own)[helpers.share_of(n_own)]
        n_neighbours = _NEIGHBOURS[self._name]
        neighbours = nearest_earlier_to(chosen, self._in_lengths(order), rank, n_neighbours)
        if helpers.size > 1:
            neighbours = np.concatenate(helpers.gather(neighbours))
        points = self._points(order)
        return SparseInverse(points, correlation, signal, variance, neighbours, order, helpers)

    def _approximate(
        self, signal: Floats, noise: NoiseCovariance
    ) -> tuple[Correlation, Floats, Floats]:
        """A correlation, a signal and a white noise that together resemble S."""
        correlation = self._geometry.correlation
        parts = () if noise.correlated is None else noise.correlated.parts
        kernels = [part.kernel for part in parts if isinstance(part, HasKernel)]
        if not self._team.any(len(kernels) == 1 == len(parts)):
            return correlation, signal, noise.rough_diagonal
        shared = noise.rough_diagonal - noise.variance
        variance = np.square(signal) + shared
        if self._with_noise is None:
            share = self._team.sum(shared.sum()) / (self._team.sum(variance.sum()) or 1.0)
            kernel = next(own[0] for own in self._team.gather(kernels) if own)
            self._with_noise = _CorrelationWithNoise(correlation, kernel, share)
        return self._with_noise, np.copysign(np.sqrt(variance), signal), noise.variance

    def _completed(
        self, factor: "NeighbourFactor | BlockInverse", terms: LineTerms | None
    ) -> LinearOperator:
        """The factor on this rank's own pixels, with any unknown terms allowed for."""
        inverse = factor
        if self._halo is not None:
            inverse = HaloExchange(self._halo).H @ factor @ HaloExchange(self._halo)
        if terms is None:
            return inverse
        n_lines = self._team.gather(terms.dims[0])
        line = row_of_each(terms.offsets) + sum(n_lines[: self._team.rank])
        line = self._with_halo(line).astype(np.int64)
        shapes = self._with_halo(terms.shapes.T).T
        own = factor._overlaps(terms_as_matrix(shapes, line, sum(n_lines)))
        return InverseWithTerms(inverse, terms, sum(self._team.gather(own)), self._team)

    @functools.cached_property
    def _halo(self) -> Halo | None:
        """Without it the ranks' borders would be cuts, and iterations would double."""
        geometry = self._geometry
        if self._team.size == 1 or geometry.across is None:
            return None
        reach = _HALO_LENGTHS * geometry.across.length
        return Halo.within(reach, geometry.positions, self._team).of_pixels(geometry.offsets)

    @property
    def _tiles(self) -> list[Ints]:
        return split_into_tiles(self._geometry.xy, _LINES_IN_A_TILE)

    def _in_cache_order(self) -> Ints:
        """This rank's pixels slab by slab, then tile by tile, and then by z."""
        geometry = self._geometry
        parts = [np.empty(0, np.int32)]
        for tile in self._tiles:
            pixels = elements_of(geometry.offsets, tile).astype(np.int32)
            parts.append(pixels[np.argsort(geometry.z[pixels], kind="stable")])
        order = np.concatenate(parts)
        step = np.median(np.abs(np.diff(geometry.z[:10_000]))) if len(order) > 1 else 0.0
        thickness = max(_PIXELS_IN_A_SLAB * step, np.ptp(geometry.nodes) / 1000) or 1.0
        slab = ((geometry.z[order] - geometry.nodes[0]) / thickness).astype(np.int16)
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
        return bool(squares > _REORDER_DRIFT**2 * self._team.sum(len(noisiness)))

    def _points(self, order: Ints, flat: bool = False) -> Floats:
        """The pixels' positions, with independent lines moved far apart."""
        geometry = self._geometry
        positions = geometry.xy if flat else geometry.positions
        if geometry.across is None:
            gap = np.ptp(geometry.nodes) + 100 * geometry.along.length
            positions = np.arange(len(geometry.xy))[:, None] * np.array([gap, 0.0])
        across = np.repeat(positions, np.diff(geometry.offsets), axis=0)
        return np.take(self._with_halo(np.column_stack([across, geometry.z])), order, axis=0)

    def _in_lengths(self, order: Ints) -> Floats:
        geometry = self._geometry
        points = self._points(order, flat=True)
        points[:, :2] /= (geometry.across or geometry.along).length
        points[:, 2] /= geometry.along.length
        return points


def _log_noise_share(signal: Floats, noise: Floats) -> Floats:
    return np.asarray(np.log(noise / (signal**2 + noise) + _LEAST_NOISE_SHARE))


@dataclass(frozen=True)
class _CorrelationWithNoise:
    """A correlation, with a ``share`` of the variance given to noise along each line alone."""

    correlation: Correlation
    kernel: Kernel
    share: float

    def __call__(self, across: Floats, along: Floats) -> Floats:
        own = np.where(across == 0, self.kernel(along), 0.0)
        return (1 - self.share) * self.correlation(across, along) + self.share * own


class BlockInverse(SymmetricOperator):
    """Approximate ``S⁻¹`` by predicting each tile of pixels from the nearest earlier ones.

    Very precise pixels under a smooth kernel constrain one another over many correlation lengths,
    which a few neighbours cannot express. The arguments are those of :class:`SparseInverse`, and
    ``scaled`` holds the points in units of the correlation lengths.
    """

    def __init__(
        self,
        points: Floats,
        correlation: Correlation,
        signal: Floats,
        noise: Floats,
        scaled: Floats,
    ) -> None:
        super().__init__(signal.shape, "BlockInverse")
        tiles = split_into_tiles(scaled, _BLOCK_PIXELS)
        deviation = np.sqrt(signal**2 + noise)

        def rows_of(index: int, _: int) -> tuple[Ints, Floats]:
            own = scaled[tiles[index]]
            earlier = np.concatenate([tiles[index][:0], *tiles[:index]])
            gap = scaled[earlier] - scaled[earlier].clip(own.min(axis=0), own.max(axis=0))
            nearest = earlier[np.argsort(np.square(gap).sum(axis=1))[:_BLOCK_NEIGHBOURS]]
            members = np.concatenate([nearest, tiles[index]])
            across, z = points[members, :-1], points[members, -1]
            share = (signal / deviation)[members]
            block = correlation(cdist(across, across), np.abs(z[:, None] - z))
            block *= np.outer(share, share)
            np.fill_diagonal(block, 1.0)
            # A tabulated kernel may need much jitter, and any positive factor is a valid one.
            factor = cholesky(block, least_jitter=_BLOCK_JITTER, most_jitter=np.inf)
            last_rows = np.eye(len(members), len(own), -len(nearest))
            rows = solve_triangular(factor, last_rows, lower=True, trans="T").T
            return members, rows / deviation[members]

        self._blocks = in_parallel(rows_of, len(tiles), np.inf)

    def _overlaps(self, columns: Any) -> Any:
        """``columnsᵀ self columns``, for a sparse array."""
        whites = (sparse.csr_array(rows) @ columns[members] for members, rows in self._blocks)
        return sum(white.T @ white for white in whites)

    def forward(self, x: Floats) -> Floats:
        y = np.zeros_like(x)
        for members, rows in self._blocks:
            y[members] += (rows @ x[members]) @ rows
        return y
