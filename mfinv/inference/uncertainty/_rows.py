"""Measurements as explicit rows, so that bounded blocks of their covariance can be formed."""

import functools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from mfinv._support import Floats, Ints, row_of_each
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._problem import Problem
from mfinv.inference._targets import Targets
from mfinv.lines import Lines
from mfinv.operators import ExplicitJacobian
from mfinv.priors import has_terms


@dataclass(frozen=True, eq=False)
class Rows:
    """Weighted sums of the fields, each along one of ``lines``.

    Row ``i`` is ``weights[i] @ field[:, line[i], nodes].ravel()``. Under a prior of separable
    terms the weights include its σ, which leaves a stationary field of unit variance. Rows of
    data have white noise of unit variance. They may also have the ``terms`` of their sightline's
    continuum, and ``shared`` noise, as a sparse covariance.
    """

    lines: Lines
    fields: tuple[str, ...]
    line: Ints
    nodes: Ints
    weights: Any  # a CSR array, or a dense one
    terms: Floats | None = None
    shared: Any = None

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
        terms = None if self.terms is None else self.terms[chosen]
        shared = None if self.shared is None else self.shared[chosen][:, chosen]
        return type(self)(self.lines, self.fields, self.line[chosen], nodes, weights, terms, shared)

    @functools.cached_property
    def matrix(self) -> Any:
        """The weights, in whichever form multiplies faster."""
        weights = self.weights
        is_full = sparse.issparse(weights) and weights.nnz > thresholds.DENSE_FILL * np.prod(
            weights.shape
        )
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


def rows_of_pixels(problem: Problem, jacobian: ExplicitJacobian, variance: Floats) -> Rows:
    """``C_d^(−½) G``: the pixels in units of their noise."""
    line, n_nodes = problem.survey.sightline, problem.shape[2]
    weights = jacobian._entries()
    pixel = row_of_each(weights.indptr)
    weights.data *= (1 / np.sqrt(variance))[pixel]
    if has_terms(problem.prior):
        sigma = problem.prior.sigma_on(problem.lattice, problem.fields[0])
        weights.data *= sigma[line[pixel], weights.indices] if sigma.ndim else sigma
    return Rows(problem.lattice, problem.fields, line, np.arange(n_nodes), weights)


def rows_of_targets(
    problem: Problem, targets: Targets, field: str, indices: Ints, sigma: Floats
) -> Rows:
    """The field at some elements of the flattened targets, where the prior has this ``sigma``."""
    line, node = targets.locate(indices)
    nodes, column = np.unique(node, return_inverse=True)
    values = sigma if has_terms(problem.prior) else np.ones(len(line))
    weights = sparse.csr_array((values, column, np.arange(len(line) + 1)), (len(line), len(nodes)))
    return Rows(targets.lines, (field,), line, nodes, weights)
