"""The Jacobian G of a model that sees the field only at its pixels."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mfinv._support import Floats, Ints, compiled, finite_floats, plain, recycled_array
from mfinv.errors import InputError
from mfinv.operators._base import Jacobian
from mfinv.parallel import in_parallel

STENCIL = 6
_ON_NODE = 1e-4  # of a step


class PointwiseJacobian(Jacobian):
    """Each pixel is a weighted sum of a few consecutive nodes of its own line.

    Parameters
    ----------
    offsets : ndarray, shape (n_lines + 1,)
        Line ``l`` owns pixels ``offsets[l]:offsets[l + 1]``.
    first : ndarray, shape (n_pixels,)
        The first node that each pixel sees.
    weights : ndarray, shape (n_pixels, width)
    n_nodes : int

    Notes
    -----
    ``y[p] = slope[p] Σ_k weights[p, k] x[line(p), first[p] + k]``: block diagonal, one block a
    line. :meth:`interpolation` builds the usual case and :meth:`scaled` sets the slope.
    """

    _sees_one_point = True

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
        """
        z, nodes = finite_floats(z, "z"), finite_floats(nodes, "nodes")
        if len(nodes) > 1 and not is_regular(nodes):
            first = np.minimum(np.searchsorted(nodes, z), len(nodes) - 1)
            if (nodes[first] != z).any():
                raise InputError("unevenly spaced nodes must include every pixel's z")
            return cls(offsets, first, np.ones((len(z), 1)), len(nodes))
        step = (nodes[-1] - nodes[0]) / (len(nodes) - 1) if len(nodes) > 1 else 1.0
        position = (z - nodes[0]) / step
        if (
            position.min(initial=0) < -_ON_NODE
            or position.max(initial=0) > len(nodes) - 1 + _ON_NODE
        ):
            raise InputError(f"some pixels lie beyond the nodes, {nodes[0]:g} to {nodes[-1]:g}")
        if on_nodes(position):
            return cls(
                offsets, np.rint(position).astype(np.int32), np.ones((len(z), 1)), len(nodes)
            )
        width = min(STENCIL, len(nodes))
        first = np.clip(position.astype(np.int32) - (width // 2 - 1), 0, len(nodes) - width)
        return cls(offsets, first, lagrange_weights(position - first, width), len(nodes))

    def _entries(self) -> Any:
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


def is_regular(nodes: Floats) -> bool:
    """Whether ``nodes`` rise in equal steps, to rounding."""
    if len(nodes) < 2:
        return True
    even = np.linspace(nodes[0], nodes[-1], len(nodes))
    slack = 1e-9 * (even[1] - even[0]) + 1e-14 * np.abs(nodes).max()
    return bool(nodes[-1] > nodes[0] and np.abs(nodes - even).max() <= slack)


def on_nodes(position: Floats) -> bool:
    """Whether all positions, counted in steps, are whole numbers."""
    return all(  # the first few usually settle it
        np.abs(part - np.rint(part)).max(initial=0) <= _ON_NODE
        for part in (position[:64], position)
    )


def lagrange_weights(position: Floats, width: int = STENCIL) -> Floats:
    """Weights of the polynomial through nodes ``0 … width − 1`` at each ``position``."""
    nodes = np.arange(width, dtype=float)
    norms = 1 / (nodes[:, None] - nodes + np.eye(width)).prod(axis=1)
    weights = np.empty((len(position), width))
    in_parallel(lambda a, b: _lagrange(position[a:b], norms, weights[a:b]), len(position), 2)
    return weights


@compiled
def _lagrange(position: Floats, norms: Floats, weights: Floats) -> None:
    for pixel in range(len(position)):
        below = 1.0
        for node in range(len(norms)):
            weights[pixel, node] = norms[node] * below
            below *= position[pixel] - node
        above = 1.0
        for node in range(len(norms) - 1, -1, -1):
            weights[pixel, node] *= above
            above *= position[pixel] - node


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
