"""The Jacobian G, for models that see the field at their pixels or over a range of them."""

import abc
import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mfinv._support import (
    Floats,
    Ints,
    compiled,
    finite_floats,
    offsets_of,
    plain,
    recycled_array,
    row_of_each,
)
from mfinv.errors import InputError
from mfinv.operators._base import Operator
from mfinv.operators._interpolation import ON_NODE, STENCIL, is_regular, lagrange_weights, on_nodes
from mfinv.parallel import elementwise, in_parallel


class Jacobian(Operator):
    """An operator from fields to pixels, whose rows each carry a factor ``slope``."""

    sees_one_point = False  # whether each pixel is the field at its own position, times its slope

    def __init__(self, dims: tuple[int, ...], dimsd: tuple[int]) -> None:
        super().__init__(dims, dimsd, "G")
        self.slope: Floats = np.ones(dimsd)

    def with_entries(self) -> Self:
        """Itself, since its entries are known."""
        return self

    @abc.abstractmethod
    def entries(self) -> Any:
        """A new CSR array, whose columns are the fields and nodes of each pixel's own line."""

    def scaled(self, slope: Floats) -> Self:
        """The same operator with each pixel's row multiplied by ``slope``; weights are shared.

        Parameters
        ----------
        slope : ndarray, shape (n_pixels,)
            The factors.
        """
        if np.shape(slope) != self.slope.shape:
            raise InputError(f"slope has shape {np.shape(slope)}, not {self.slope.shape}")
        result = copy.copy(self)
        if np.not_equal(slope, 1).any():  # a linear model's slopes are not worth a copy
            result.slope = elementwise(np.multiply, self.slope, slope)
        return result


class PointwiseJacobian(Jacobian):
    """Each pixel is a weighted sum of a few consecutive nodes of its own line.

    Parameters
    ----------
    offsets : ndarray, shape (n_lines + 1,)
        Line ``l`` owns pixels ``offsets[l]:offsets[l + 1]``.
    first : ndarray, shape (n_pixels,)
        The first node that each pixel sees.
    weights : ndarray, shape (n_pixels, width)
        The weight of that node, and of those that follow it.
    n_nodes : int
        On each line.

    Notes
    -----
    ``y[p] = slope[p] Σ_k weights[p, k] x[line(p), first[p] + k]``: block diagonal, one block a
    line. :meth:`interpolation` builds the usual case and :meth:`scaled` sets the slope.

    Examples
    --------
    >>> nodes = np.arange(8.0)
    >>> G = mfinv.operators.PointwiseJacobian.interpolation([0, 2], [2.5, 4.0], nodes)
    >>> (G @ nodes**2).round(2).tolist()
    [6.25, 16.0]
    """

    sees_one_point = True

    def __init__(self, offsets: Ints, first: Ints, weights: Floats, n_nodes: int) -> None:
        self.first = plain(first, np.int32)
        self.weights = plain(weights)
        self.offsets = checked_offsets(offsets, len(self.first))
        if self.weights.ndim != 2 or len(self.weights) != len(self.first):
            raise InputError(f"weights must have shape ({len(first)}, width), not {weights.shape}")
        if self.first.min(initial=0) < 0 or self.first.max(initial=0) + weights.shape[1] > n_nodes:
            raise InputError(f"some pixels reach past the {n_nodes} nodes of their line")
        super().__init__((len(offsets) - 1, n_nodes), (len(first),))
        self._cost = n_nodes / 2 + self.weights.size / max(len(offsets) - 1, 1) / 2

    @classmethod
    def interpolation(cls, offsets: Ints, z: ArrayLike, nodes: ArrayLike) -> Self:
        """Read a field on ``nodes`` at the pixels' ``z``.

        Pixels that all lie on nodes are picked out exactly. Otherwise the nodes must be evenly
        spaced, and six-point Lagrange interpolation is used.

        Parameters
        ----------
        offsets : ndarray, shape (n_lines + 1,)
            Line ``l`` owns pixels ``offsets[l]:offsets[l + 1]``.
        z : array_like, shape (n_pixels,)
            Where the pixels lie along their lines.
        nodes : array_like, shape (n_nodes,)
            Where the field is known, in rising order.
        """
        z, nodes = finite_floats(z, "z"), finite_floats(nodes, "nodes")
        if len(nodes) > 1 and not is_regular(nodes):
            first = np.minimum(np.searchsorted(nodes, z), len(nodes) - 1)
            if (nodes[first] != z).any():
                raise InputError("unevenly spaced nodes must include every pixel's z")
            return cls(offsets, first, np.ones((len(z), 1)), len(nodes))
        step = (nodes[-1] - nodes[0]) / (len(nodes) - 1) if len(nodes) > 1 else 1.0
        position = (z - nodes[0]) / step
        if position.min(initial=0) < -ON_NODE or position.max(initial=0) > len(nodes) - 1 + ON_NODE:
            raise InputError(f"some pixels lie beyond the nodes, {nodes[0]:g} to {nodes[-1]:g}")
        if on_nodes(position):
            return cls(
                offsets, np.rint(position).astype(np.int32), np.ones((len(z), 1)), len(nodes)
            )
        width = min(STENCIL, len(nodes))
        first = np.clip(position.astype(np.int32) - (width // 2 - 1), 0, len(nodes) - width)
        return cls(offsets, first, lagrange_weights(position - first, width), len(nodes))

    def entries(self) -> Any:
        n_pixels, width = self.weights.shape
        values = self.weights * self.slope[:, None]
        columns = self.first[:, None] + np.arange(width, dtype=np.int32)
        bounds = np.arange(n_pixels + 1) * width
        return sparse.csr_array((values.ravel(), columns.ravel(), bounds), (n_pixels, self.dims[1]))

    def forward(self, x: Floats) -> Floats:
        y = recycled_array(self.dimsd)
        rows = (self.offsets, self.first, self.weights, self.slope)
        in_parallel(lambda a, b: _gather(*rows, x, y, a, b), len(x), self._cost)
        return y

    def backward(self, y: Floats) -> Floats:
        x = recycled_array(self.dims)
        rows = (self.offsets, self.first, self.weights, self.slope)
        in_parallel(lambda a, b: _scatter(*rows, x, y, a, b), len(x), self._cost)
        return x


def checked_offsets(offsets: Ints, n_pixels: int) -> Ints:
    """Offsets that compiled loops can trust, since those check no bounds."""
    result = np.array(offsets, dtype=np.int64)
    if result[0] != 0 or result[-1] != n_pixels or (np.diff(result) < 0).any():
        raise InputError(f"offsets must rise from 0 to the number of pixels, {n_pixels}")
    return result


# The loops below index with unsigned integers, which spares Numba a test for negative indices,
# and treat the usual stencil apart so that its loop is unrolled.
@compiled
def _gather(
    offsets: Ints, first: Ints, weights: Floats, slope: Floats, x: Floats, y: Floats, a: int, b: int
) -> None:
    width = weights.shape[1]
    for line in range(a, b):
        for pixel in range(np.uint64(offsets[line]), np.uint64(offsets[line + 1])):
            start = np.uint32(first[pixel])
            total = 0.0
            if width == STENCIL:
                for k in range(STENCIL):
                    total += weights[pixel, k] * x[line, start + k]
            else:
                for k in range(width):
                    total += weights[pixel, k] * x[line, start + k]
            y[pixel] = slope[pixel] * total


@compiled
def _scatter(
    offsets: Ints, first: Ints, weights: Floats, slope: Floats, x: Floats, y: Floats, a: int, b: int
) -> None:
    width = weights.shape[1]
    for line in range(a, b):
        for node in range(x.shape[1]):
            x[line, node] = 0.0
        for pixel in range(np.uint64(offsets[line]), np.uint64(offsets[line + 1])):
            start = np.uint32(first[pixel])
            value = slope[pixel] * y[pixel]
            if width == STENCIL:
                for k in range(STENCIL):
                    x[line, start + k] += weights[pixel, k] * value
            else:
                for k in range(width):
                    x[line, start + k] += weights[pixel, k] * value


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
    ``y[p] = slope[p] Σ_f Σ_i band[f, l, i][p − first[l, i]] x[f, l, i]``, over the nodes ``i`` of
    the pixel's line ``l`` whose runs hold it. It is block diagonal, with one banded block a line.
    Bands are stored by node, so a moving or damped line widens only its own column.

    Examples
    --------
    Two nodes, each of which acts on two of a line's three pixels:

    >>> first, length = np.array([[0, 1]]), np.array([[2, 2]])
    >>> G = mfinv.operators.BandedJacobian([0, 3], first, length, np.array([[1.0, 2, 3, 4]]))
    >>> G.todense().tolist()
    [[1.0, 0.0], [2.0, 3.0], [0.0, 4.0]]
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
        """``stencil @ self`` as one band, where this operator's pixels are the stencil's nodes.

        Parameters
        ----------
        stencil : PointwiseJacobian
            What an instrument does to those pixels.
        """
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

    def entries(self) -> Any:
        n_fields, _, n_nodes = self.dims
        run = row_of_each(self.bounds)
        pixel = (self.first.ravel() - self.bounds[:-1])[run] + np.arange(len(run))
        columns = run % n_nodes + n_nodes * np.arange(n_fields)[:, None]
        values = self.weights * self.slope[pixel]
        places = np.tile(pixel, n_fields), columns.ravel()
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
