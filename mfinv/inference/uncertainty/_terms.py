"""Dense blocks of a covariance that is a short sum of separable terms."""

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from mfinv._support import Floats, Ints, compiled, plain
from mfinv.inference import _thresholds as thresholds
from mfinv.inference.uncertainty._rows import Rows
from mfinv.priors import NearlySeparable


def covariance_by_terms(prior: NearlySeparable, a: Rows, b: Rows) -> Floats:
    """The covariance of two sets of rows of one field each, whose weights include its σ."""
    fields, block = (a.fields[0], b.fields[0]), np.zeros((len(a), len(b)))
    lines_a, line_a = np.unique(a.line, return_inverse=True)
    n_terms, on_b = prior.terms_across(*fields, np.zeros(1)).shape[1], sparse.csc_array(b.weights)
    most = 2 * thresholds.ENTRIES_AT_ONCE // n_terms
    # Every node of a stretch is visited on every line that has a row there, so the stretches of
    # scattered rows are short.
    is_scattered = len(np.unique(b.line)) * len(b.nodes) > thresholds.TOLERABLE_WASTE * on_b.nnz
    step = thresholds.TOLERABLE_WASTE if is_scattered else len(b.nodes)
    step = max(1, min(step, most // max(len(a), len(a.nodes))))
    for start in range(0, len(b.nodes), step):
        stretch = sparse.csr_array(on_b[:, start : start + step])
        along = prior.terms_along(
            *fields, np.subtract.outer(a.z, b.z[start : start + step]).ravel()
        )
        summed = plain(a.matrix @ along.reshape(len(a.z), -1)).reshape(len(a), -1, n_terms)
        touched = np.flatnonzero(np.diff(stretch.indptr))
        n_batches = -(-len(lines_a) * len(np.unique(b.line[touched])) // most)
        for into in np.array_split(touched, n_batches) if n_batches else ():
            (lines_b, line_b), rows = np.unique(b.line[into], return_inverse=True), stretch[into]
            distances = cdist(a.lines.positions[lines_a], b.lines.positions[lines_b])
            across = prior.terms_across(*fields, distances.ravel()).reshape(*distances.shape, -1)
            bounds, nodes = plain(rows.indptr, np.int64), plain(rows.indices, np.int64)
            _add_terms(across, summed, line_a, line_b, bounds, nodes, plain(rows.data), into, block)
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
    into: Ints,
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
            block[row, into[other]] += total
