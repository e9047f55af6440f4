"""Measurements as explicit rows, so that bounded blocks of their covariance can be formed."""

import functools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pylops import LinearOperator
from scipy import sparse

from mfinv._support import Floats, Ints, offsets_of, row_of_each
from mfinv.inference._problem import Problem
from mfinv.inference._targets import Targets
from mfinv.lines import Lines
from mfinv.operators import BandedJacobian, PointwiseJacobian
from mfinv.priors import SeparablePrior

_DENSE_FILL = 0.03  # past this share of non-zero weights, BLAS beats a sparse product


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
