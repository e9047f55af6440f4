"""Learn the entries of a Jacobian, whatever operator it came as."""

from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np
from pylops import LinearOperator

from mfinv._support import Floats, Ints, cache_room, row_of_each
from mfinv.operators._jacobians import BandedJacobian, PointwiseJacobian

ExplicitJacobian: TypeAlias = PointwiseJacobian | BandedJacobian

_AGREEMENT = 1e-9  # relative, between two products that differ only by rounding
_NARROWEST_BAND = 17  # nodes
_BYTES_PER_ENTRY = 48


@runtime_checkable
class Explicit(Protocol):
    """A Jacobian that can list its entries, from which the fast preconditioners are made.

    The entries of any other are found from a few dozen products in each step of a fit.
    """

    def with_entries(self) -> ExplicitJacobian:
        """The same operator as a :class:`PointwiseJacobian` or a :class:`BandedJacobian`."""


def mixes_groups(operator: LinearOperator, of_input: Ints, of_output: Ints) -> bool:
    """Whether any output depends on an input of another group, such as another line."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal(operator.shape[1])
    factors = rng.uniform(1, 2, of_input.max(initial=0) + 1)
    expected = operator.matvec(x) * factors[of_output]
    return not _agree(operator.matvec(x * factors[of_input]), expected)


def mixes_lines(jacobian: LinearOperator, shape: tuple[int, int, int], offsets: Ints) -> bool:
    """Whether any pixel depends on the fields, of this shape, on a line that is not its own."""
    if isinstance(jacobian, Explicit):
        return False
    line = np.broadcast_to(np.arange(shape[1])[:, None], shape).ravel()
    return mixes_groups(jacobian, line, row_of_each(offsets))


def explicit_jacobian(
    jacobian: LinearOperator, offsets: Ints, z: Floats, nodes: Floats
) -> ExplicitJacobian | None:
    """The Jacobian with its entries, or ``None`` if it mixes lines or they would not fit."""
    if isinstance(jacobian, Explicit):
        return jacobian.with_entries()
    n_lines, n_nodes = len(offsets) - 1, len(nodes)
    shape = (jacobian.shape[1] // (n_lines * n_nodes or 1), n_lines, n_nodes)
    if not n_lines or mixes_lines(jacobian, shape, offsets):
        return None
    trial = np.random.default_rng(0).standard_normal(jacobian.shape[1])
    expected, nearest = jacobian.matvec(trial), np.searchsorted(nodes, z)
    width = min(_NARROWEST_BAND, n_nodes)
    while _BYTES_PER_ENTRY * shape[0] * len(z) * width < cache_room():
        first = np.clip(nearest - width // 2, 0, n_nodes - width)
        banded = _probed(jacobian, shape, offsets, first, width)
        if _agree(banded.matvec(trial), expected):
            return banded
        if width == n_nodes:
            break
        width = min(3 * width, n_nodes)
    return None


def identity_band(n_lines: int, n_nodes: int) -> BandedJacobian:
    """The identity as a band: each node acts on one pixel, which lies at that node."""
    own = np.arange(n_lines * n_nodes).reshape(n_lines, n_nodes)
    offsets = np.arange(n_lines + 1) * n_nodes
    return BandedJacobian(offsets, own, np.ones_like(own), np.ones((1, own.size)))


def _probed(
    jacobian: LinearOperator, shape: tuple[int, int, int], offsets: Ints, first: Ints, width: int
) -> BandedJacobian:
    """If each pixel sees only ``width`` nodes, a product with every such node finds one of each."""
    n_fields, n_lines, n_nodes = shape
    each_node = identity_band(n_lines, n_nodes)
    bands, pixels = [], np.arange(len(first))
    for field in range(n_fields):
        weights = np.empty((len(first), width))
        for phase in range(width):
            comb = np.zeros(shape)
            comb[field, :, phase::width] = 1
            weights[pixels, (phase - first) % width] = jacobian.matvec(comb.ravel())
        bands.append(each_node.smoothed(PointwiseJacobian(offsets, first, weights, n_nodes)))
    lengths = np.diff(bands[0].bounds).reshape(n_lines, n_nodes)
    return BandedJacobian(offsets, bands[0].first, lengths, np.vstack([b.weights for b in bands]))


def _agree(found: Floats, expected: Floats) -> bool:
    return bool(
        np.abs(found - expected).max(initial=0) <= _AGREEMENT * np.abs(expected).max(initial=0)
    )
