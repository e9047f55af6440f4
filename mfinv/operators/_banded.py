"""The Jacobian G of a model in which gas absorbs over a range of pixels."""

from typing import Any

import numpy as np
from scipy import sparse

from mfinv._support import Floats, Ints, compiled, offsets_of, plain, row_of_each
from mfinv.errors import InputError
from mfinv.operators._base import Jacobian
from mfinv.operators._pointwise import PointwiseJacobian, checked_offsets
from mfinv.parallel import in_parallel


class BandedJacobian(Jacobian):
    """Each node acts on a run of consecutive pixels of its own line.

    Parameters
    ----------
    offsets : ndarray, shape (n_lines + 1,)
        Line ``l`` owns pixels ``offsets[l]:offsets[l + 1]``.
    first, length : ndarray, shape (n_lines, n_nodes)
        Each node's run is pixels ``first`` to ``first + length``.
    weights : ndarray, shape (n_fields, length.sum())
        The runs' derivatives end to end, for each field that the model depends on.

    Notes
    -----
    Block diagonal, with one banded block a line, acting on ``(n_fields, n_lines, n_nodes)``.
    Bands are stored by node, so a moving or damped line widens only its own column.
    """

    def __init__(self, offsets: Ints, first: Ints, length: Ints, weights: Floats) -> None:
        self.offsets = checked_offsets(offsets, offsets[-1])
        if first.ndim != 2 or first.shape != length.shape or len(first) != len(offsets) - 1:
            raise InputError(f"first and length must both have shape ({len(offsets) - 1}, n_nodes)")
        outside = (first < self.offsets[:-1, None]) | (first + length > self.offsets[1:, None])
        if (length < 0).any() or (outside & (length > 0)).any():
            raise InputError("each node's run must lie among the pixels of its own line")
        self.first = plain(first, np.int64)
        self.bounds = offsets_of(length.ravel())
        self.weights = plain(weights)
        if self.weights.ndim != 2 or self.weights.shape[1] != self.bounds[-1]:
            raise InputError(f"weights must have shape (n_fields, {self.bounds[-1]})")
        super().__init__((len(weights), *first.shape), (int(offsets[-1]),))
        self._cost = self.weights.size / max(len(first), 1) / 2

    def smoothed(self, stencil: PointwiseJacobian) -> "BandedJacobian":
        """``stencil @ self`` as one band, where this operator's pixels are the stencil's nodes."""
        n_samples, width = stencil.dims[1], stencil.weights.shape[1]
        if (np.diff(self.offsets) != n_samples).any() or stencil.dims[0] != self.dims[1]:
            raise InputError("the stencil's nodes must be this operator's pixels")
        starts = stencil.first + np.repeat(self.offsets[:-1], np.diff(stencil.offsets))
        if (np.diff(starts) < 0).any():
            raise InputError("the stencil's pixels must be in order along each line")
        run = np.diff(self.bounds).reshape(self.first.shape)
        first = np.searchsorted(starts, self.first - width, side="right")
        length = np.where(run > 0, np.searchsorted(starts, self.first + run) - first, 0)
        bounds = offsets_of(length.ravel())
        weights = np.empty((len(self.weights), bounds[-1]))
        rows = stencil.weights * self.slope[starts[:, None] + np.arange(width)]
        inner = (self.first.ravel(), self.bounds, self.weights)
        in_parallel(
            lambda a, b: _compose(*inner, starts, rows, first.ravel(), bounds, weights, a, b),
            first.size,
            weights.size * width / max(first.size, 1) / 4,
        )
        return BandedJacobian(stencil.offsets, first, length, weights).scaled(stencil.slope)

    def _entries(self) -> Any:
        (n_fields, _, n_nodes), run = self.dims, row_of_each(self.bounds)
        pixel = (self.first.ravel() - self.bounds[:-1])[run] + np.arange(len(run))
        columns = run % n_nodes + n_nodes * np.arange(n_fields)[:, None]
        values, places = (
            self.weights * self.slope[pixel],
            (np.tile(pixel, n_fields), columns.ravel()),
        )
        return sparse.csr_array((values.ravel(), places), (self.shape[0], n_fields * n_nodes))

    def forward(self, x: Floats) -> Floats:
        y = np.zeros(self.dimsd)
        bands = (self.first, self.bounds, self.weights)
        in_parallel(lambda a, b: _spread(*bands, x, y, a, b), len(self.first), self._cost)
        y *= self.slope
        return y

    def backward(self, y: Floats) -> Floats:
        x = np.empty(self.dims)
        y = y * self.slope
        bands = (self.first, self.bounds, self.weights)
        in_parallel(lambda a, b: _collect(*bands, x, y, a, b), len(self.first), self._cost)
        return x


@compiled
def _spread(
    first: Ints, bounds: Ints, weights: Floats, x: Floats, y: Floats, a: int, b: int
) -> None:
    n_nodes = first.shape[1]
    for field in range(len(weights)):
        for line in range(a, b):
            for node in range(n_nodes):
                column = line * n_nodes + node
                band = weights[field, bounds[column] : bounds[column + 1]]
                pixels = y[first[line, node] :]
                value = x[field, line, node]
                for k in range(len(band)):
                    pixels[k] += band[k] * value


@compiled
def _collect(
    first: Ints, bounds: Ints, weights: Floats, x: Floats, y: Floats, a: int, b: int
) -> None:
    n_nodes = first.shape[1]
    for field in range(len(weights)):
        for line in range(a, b):
            for node in range(n_nodes):
                column = line * n_nodes + node
                band = weights[field, bounds[column] : bounds[column + 1]]
                pixels = y[first[line, node] :]
                total = 0.0
                for k in range(len(band)):
                    total += band[k] * pixels[k]
                x[field, line, node] = total


@compiled
def _compose(
    inner_first: Ints,
    inner_bounds: Ints,
    inner_weights: Floats,
    starts: Ints,
    rows: Floats,
    first: Ints,
    bounds: Ints,
    weights: Floats,
    a: int,
    b: int,
) -> None:
    for field in range(len(weights)):
        for column in range(a, b):
            band = inner_weights[field, inner_bounds[column] : inner_bounds[column + 1]]
            for k in range(bounds[column + 1] - bounds[column]):
                pixel = first[column] + k
                shift = starts[pixel] - inner_first[column]
                total = 0.0
                for tap in range(max(0, -shift), min(rows.shape[1], len(band) - shift)):
                    total += rows[pixel, np.uint64(tap)] * band[np.uint64(tap + shift)]
                weights[field, bounds[column] + k] = total
