"""Measurements as explicit rows, so that bounded blocks of their covariance can be formed."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pylops import LinearOperator
from scipy import sparse
from scipy.spatial.distance import cdist

from mfinv._ragged import offsets_of, row_of_each
from mfinv._types import Floats, Ints
from mfinv.inference._problem import Problem
from mfinv.inference._targets import Targets
from mfinv.lines import Lines
from mfinv.operators import BandedJacobian, PointwiseJacobian
from mfinv.priors import SeparablePrior
from mfinv.priors._protocol import EXACT

_ENTRIES_AT_ONCE = 1 << 22
_DENSE_FILL = 0.03  # past this share of non-zero weights, BLAS beats a sparse product
_LARGEST_PRODUCT = 1 << 14  # lines × nodes that a product may span to reach scattered points


@dataclass(frozen=True, eq=False)
class Rows:
    """Weighted sums of the fields, each along one of ``lines``.

    Row ``i`` is ``weights[i] @ field[:, line[i], nodes].ravel()``. Under a separable prior the
    weights include its σ, which leaves a stationary field of unit variance.
    """

    lines: Lines
    fields: tuple[str, ...]
    line: Ints
    nodes: Ints
    weights: Any  # a CSR array, or a dense one

    def __len__(self) -> int:
        return len(self.line)

    @property
    def z(self) -> Floats:
        return self.lines.z[self.nodes]

    def take(self, chosen: Ints | slice, gaps: bool = True) -> Self:
        """Some rows, less the nodes they do not use: all such, or only those at the ends."""
        weights, nodes = self.weights[chosen], self.nodes
        if sparse.issparse(weights) and weights.nnz:
            field, node = np.divmod(weights.indices, len(nodes))
            first, used = node.min(), np.full(np.ptp(node) + 1, not gaps)
            used[node - first] = True
            nodes = nodes[first + np.flatnonzero(used)]
            columns = field * len(nodes) + (np.cumsum(used) - 1)[node - first]
            shape = (weights.shape[0], len(self.fields) * len(nodes))
            weights = sparse.csr_array((weights.data, columns, weights.indptr), shape)
        return type(self)(self.lines, self.fields, self.line[chosen], nodes, weights)

    @functools.cached_property
    def matrix(self) -> Any:
        """The weights, in whichever form multiplies faster."""
        weights = self.weights
        is_full = sparse.issparse(weights) and weights.nnz > _DENSE_FILL * np.prod(weights.shape)
        return weights.toarray() if is_full else weights

    def spread(self) -> tuple[Lines, Any]:
        """Just the lines in use, and the rows as a sparse matrix on the fields there."""
        used, line = np.unique(self.line, return_inverse=True)
        lines = Lines(self.lines.xy[used], self.z, self.lines.frame)
        entries = sparse.coo_array(self.weights)
        field, node = np.divmod(entries.col.astype(np.int64), len(self.nodes))
        columns = (field * len(used) + line[entries.row]) * len(self.nodes) + node
        shape = (len(self), len(self.fields) * len(used) * len(self.nodes))
        return lines, sparse.csr_array((entries.data, (entries.row, columns)), shape)


def rows_of_pixels(problem: Problem, jacobian: LinearOperator, variance: Floats) -> Rows:
    """``C_d^(−½) G``: the pixels in units of their noise."""
    line, n_nodes = problem.survey.sightline, problem.shape[2]
    weights = _entries(problem, jacobian)
    pixel = row_of_each(weights.indptr)
    weights.data *= (1 / np.sqrt(variance))[pixel]
    if isinstance(problem.prior, SeparablePrior):
        sigma = problem.prior.sigma_on(problem.lattice)
        weights.data *= sigma[line[pixel], weights.indices] if sigma.ndim else sigma
    return Rows(problem.lattice, problem.fields, line, np.arange(n_nodes), weights)


def rows_of_targets(
    problem: Problem, targets: Targets, field: str, indices: Ints, sigma: Floats
) -> Rows:
    """The field at some elements of the flattened targets, where the prior has this ``sigma``."""
    line, node = targets.locate(indices)
    nodes, column = np.unique(node, return_inverse=True)
    values = sigma if isinstance(problem.prior, SeparablePrior) else np.ones(len(line))
    weights = sparse.csr_array((values, column, np.arange(len(line) + 1)), (len(line), len(nodes)))
    return Rows(targets.lines, (field,), line, nodes, weights)


def covariance(problem: Problem, a: Rows, b: Rows) -> Floats:
    """The prior's covariance of two sets of rows, as a dense block."""
    prior = problem.prior
    if not isinstance(prior, SeparablePrior):
        return _by_products(problem, a, b)
    block: Floats = a.matrix @ along_times(prior, b, a.z)
    (lines_a, line_a), (lines_b, line_b) = (np.unique(r.line, return_inverse=True) for r in (a, b))
    across = across_between(prior, a.lines, lines_a, b.lines, lines_b)
    block *= across[:, line_b][line_a] if across.size > 1 else across
    return block


def along_times(prior: SeparablePrior, rows: Rows, z: Floats) -> Floats:
    """The covariance of the nodes ``z`` with each row, were they all on one line."""
    result, nodes = np.empty((len(z), len(rows))), rows.z
    step = max(1, _ENTRIES_AT_ONCE // len(nodes))
    for start in range(0, len(z), step):
        kernel = prior.along(np.abs(nodes[:, None] - z[start : start + step]))
        result[start : start + step] = (rows.matrix @ kernel).T
    return result


def across_between(prior: SeparablePrior, a: Lines, of_a: Ints, b: Lines, of_b: Ints) -> Floats:
    """The correlation across the line of sight between some of two sets of lines."""
    if prior.across is None and a is b:  # independent sightlines may share a position
        return np.equal.outer(of_a, of_b).astype(float)
    distance = cdist(a.positions[of_a], b.positions[of_b])
    if prior.across is None:
        return np.asarray(distance < prior.reach(EXACT), dtype=float)
    return prior.across(distance)


def _by_products(problem: Problem, a: Rows, b: Rows) -> Floats:
    """For any prior: one product with its operator for each row of the smaller set."""
    if _is_scattered(problem, a):
        halves = np.array_split(np.arange(len(a)), 2)
        return np.vstack([_by_products(problem, a.take(half), b) for half in halves])
    if _is_scattered(problem, b):
        return _by_products(problem, b, a).T
    if a.lines is problem.lattice and b.lines is not problem.lattice:
        return _by_products(problem, b, a).T
    (lines_a, on_a), (lines_b, on_b) = a.spread(), b.spread()
    prior, accuracy = problem.prior, problem.accuracy
    if a is b and a.lines is problem.lattice:
        operator = prior.covariance(lines_a, a.fields, accuracy)
    else:
        (field,) = a.fields
        operator = prior.cross_covariance(lines_a, field, lines_b, b.fields, accuracy)
    if len(b) <= len(a):
        return np.column_stack([on_a @ operator.matvec(row) for row in _each_row(on_b)])
    return np.vstack([on_b @ operator.rmatvec(row) for row in _each_row(on_a)])


def _is_scattered(problem: Problem, rows: Rows) -> bool:
    spanned = len(np.unique(rows.line)) * len(rows.nodes)
    return rows.lines is not problem.lattice and spanned > max(_LARGEST_PRODUCT, 4 * len(rows))


def _each_row(matrix: Any) -> Iterator[Floats]:
    for start, stop in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True):
        row = np.zeros(matrix.shape[1])
        row[matrix.indices[start:stop]] = matrix.data[start:stop]
        yield row


def _entries(problem: Problem, jacobian: LinearOperator) -> Any:
    """G as a new CSR array, whose columns are the fields and nodes of each pixel's own line."""
    n_fields, _, n_nodes = problem.shape
    shape = (problem.survey.n_pixels, n_fields * n_nodes)
    if isinstance(jacobian, PointwiseJacobian):
        width = jacobian.weights.shape[1]
        values = jacobian.weights * jacobian.slope[:, None]
        columns = jacobian.first[:, None] + np.arange(width, dtype=np.int32)
        bounds = np.arange(shape[0] + 1) * width
        return sparse.csr_array((values.ravel(), columns.ravel(), bounds), shape)
    if isinstance(jacobian, BandedJacobian):
        run = row_of_each(jacobian.bounds)
        pixel = (jacobian.first.ravel() - jacobian.bounds[:-1])[run] + np.arange(len(run))
        columns = run % n_nodes + n_nodes * np.arange(n_fields)[:, None]
        values = jacobian.weights * jacobian.slope[pixel]
        return sparse.csr_array(
            (values.ravel(), (np.tile(pixel, n_fields), columns.ravel())), shape
        )
    # G is block diagonal, so one product finds the same column of every sightline's block.
    pixels, found = [], []
    for field, node in np.ndindex(n_fields, n_nodes):
        probe = np.zeros(problem.shape)
        probe[field, :, node] = 1
        column = jacobian.matvec(probe.ravel())
        pixels.append(np.flatnonzero(np.abs(column) > 1e-14 * np.abs(column).max()))
        found.append(column[pixels[-1]])
    bounds = offsets_of([len(part) for part in pixels])
    return sparse.csc_array((np.concatenate(found), np.concatenate(pixels), bounds), shape).tocsr()
