"""The sparse inverse with whole tiles of pixels for rows: the preconditioner of last resort."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

from mfinv._support import Floats, Ints
from mfinv.operators import SymmetricOperator, split_into_tiles
from mfinv.parallel import in_parallel

_TILE, _NEIGHBOURS = 512, 1536
BYTES_PER_PIXEL = 8 * (_TILE + _NEIGHBOURS)
_JITTER = 1e-11


class BlockInverse(SymmetricOperator):
    """Approximate ``S⁻¹`` by predicting each tile of pixels from the nearest earlier ones.

    Very precise pixels under a smooth kernel constrain one another over many correlation lengths,
    which a few neighbours cannot express. The arguments are those of :class:`SparseInverse`, and
    ``scaled`` holds the points in units of the correlation lengths.
    """

    def __init__(
        self,
        points: Floats,
        correlation: Callable[[Floats, Floats], Floats],
        signal: Floats,
        noise: Floats,
        scaled: Floats,
    ) -> None:
        super().__init__(signal.shape, "BlockInverse")
        tiles = split_into_tiles(scaled, _TILE)
        deviation = np.sqrt(signal**2 + noise)

        def rows_of(index: int, _: int) -> tuple[Ints, Floats]:
            own, earlier = scaled[tiles[index]], np.concatenate([tiles[index][:0], *tiles[:index]])
            gap = scaled[earlier] - scaled[earlier].clip(own.min(axis=0), own.max(axis=0))
            nearest = earlier[np.argsort(np.square(gap).sum(axis=1))[:_NEIGHBOURS]]
            members = np.concatenate([nearest, tiles[index]])
            across, z = points[members, :-1], points[members, -1]
            share = (signal / deviation)[members]
            block = correlation(cdist(across, across), np.abs(z[:, None] - z))
            block *= np.outer(share, share)
            last_rows = np.eye(len(members), len(own), -len(nearest))
            rows = solve_triangular(_factor(block), last_rows, lower=True, trans="T").T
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


def _factor(block: Floats) -> Floats:
    """With as little more on the unit diagonal as rounding, or a tabulated kernel, demands."""
    jitter = _JITTER
    while True:
        np.fill_diagonal(block, 1 + jitter)
        try:
            return np.asarray(cholesky(block, lower=True))
        except np.linalg.LinAlgError:
            jitter *= 100
