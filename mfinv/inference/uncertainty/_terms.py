"""Dense blocks of a covariance that is a short sum of separable terms."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from mfinv._support import Floats, Ints, compiled, plain
from mfinv.inference import _thresholds as thresholds
from mfinv.inference.uncertainty._rows import Rows
from mfinv.priors import NearlySeparable


@dataclass(frozen=True, eq=False)
class FieldKernel:
    """The correlation of any of a prior's fields along a line."""

    prior: NearlySeparable
    field: str

    @functools.cached_property
    def length(self) -> float:
        """The distance at which it has fallen to a half."""
        distances = np.geomspace(1e-2, 1e3, 200)
        return float(distances[np.argmax(self(distances) < 0.5)])

    def __call__(self, distance: Floats, /) -> Floats:
        across = self.prior.terms_across(self.field, self.field, np.zeros(1))[0]
        along = self.prior.terms_along(self.field, self.field, distance.ravel())
        return np.asarray(along @ across).reshape(distance.shape)


def covariance_by_terms(prior: NearlySeparable, a: Rows, b: Rows) -> Floats:
    """The covariance of two sets of rows of one field each, whose weights include its σ."""
    fields, block = (a.fields[0], b.fields[0]), np.empty((len(a), len(b)))
    (lines_a, line_a), (lines_b, line_b) = (np.unique(r.line, return_inverse=True) for r in (a, b))
    n_terms, on_b = prior.terms_across(*fields, np.zeros(1)).shape[1], sparse.csr_array(b.weights)
    spanned = len(lines_b) * len(b.nodes)
    is_scattered = spanned > thresholds.TOLERABLE_WASTE * max(on_b.nnz, thresholds.FEWEST_POINTS)
    largest = n_terms * max(len(lines_a) * len(lines_b), max(len(a), len(a.nodes)) * len(b.nodes))
    if len(b) > 1 and (is_scattered or largest > 2 * thresholds.ENTRIES_AT_ONCE):
        # Halves that lie apart along the line of sight have half the nodes each.
        sizes = abs(on_b)
        order = np.argsort((sizes @ b.z) / (sizes.sum(axis=1) + 1e-300), kind="stable")
        for half in np.array_split(order, 2):
            block[:, half] = covariance_by_terms(prior, a, b.take(half))
        return block
    distances = cdist(a.lines.positions[lines_a], b.lines.positions[lines_b])
    across = prior.terms_across(*fields, distances.ravel()).reshape(*distances.shape, n_terms)
    along = prior.terms_along(*fields, np.subtract.outer(a.z, b.z).ravel())
    summed = plain(a.matrix @ along.reshape(len(a.z), -1)).reshape(len(a), -1, n_terms)
    bounds, nodes = plain(on_b.indptr, np.int64), plain(on_b.indices, np.int64)
    _add_terms(across, summed, line_a, line_b, bounds, nodes, plain(on_b.data), block)
    return block


@compiled
def _add_terms(
    across: Floats,
    summed: Floats,
    line_a: Ints,
    line_b: Ints,
    bounds: Ints,
    nodes: Ints,
    weights: Floats,
    block: Floats,
) -> None:
    """Each row's covariance with every node of the other set's lines, and then with its rows."""
    at_nodes = np.empty((across.shape[1], summed.shape[1]))
    for row in range(len(block)):
        np.dot(across[line_a[row]], summed[row].T, at_nodes)
        for other in range(len(line_b)):
            line, total = np.uint64(line_b[other]), 0.0
            for entry in range(np.uint64(bounds[other]), np.uint64(bounds[other + 1])):
                total += weights[entry] * at_nodes[line, np.uint64(nodes[entry])]
            block[row, other] = total
