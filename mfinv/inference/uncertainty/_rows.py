"""Measurements as explicit rows, so that bounded blocks of their covariance can be formed."""

import dataclasses
import functools
from collections.abc import Sequence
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
from mfinv.survey import Census


@dataclass(frozen=True, eq=False)
class Rows:
    """Weighted sums of the fields, each along one of ``lines``.

    Row ``i`` is ``weights[i] @ field[:, line[i], nodes].ravel()``. Under a prior of separable
    terms the weights include its σ, which leaves a stationary field of unit variance. Rows of
    data have white noise of unit variance. They may also have the ``terms`` of their sightline's
    continuum, and ``shared`` noise, as a sparse covariance. Rows that are single pixels know
    their ``pixel_z``.
    """

    lines: Lines
    fields: tuple[str, ...]
    line: Ints
    nodes: Ints
    weights: Any  # a CSR array, or a dense one
    terms: Floats | None = None
    shared: Any = None
    pixel_z: Floats | None = None
    are_targets: bool = False  # if not, the lines and nodes are the lattice's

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
        return dataclasses.replace(
            self,
            line=self.line[chosen],
            nodes=nodes,
            weights=weights,
            terms=None if self.terms is None else self.terms[chosen],
            shared=None if self.shared is None else self.shared[chosen][:, chosen],
            pixel_z=None if self.pixel_z is None else self.pixel_z[chosen],
        )

    def on_nodes(self, nodes: Ints) -> Any:
        """The weights as a CSR array over more nodes."""
        weights = sparse.csr_array(self.weights)
        field, node = np.divmod(weights.indices, len(self.nodes))
        columns = field * len(nodes) + np.searchsorted(nodes, self.nodes)[node]
        shape = (len(self), len(self.fields) * len(nodes))
        return sparse.csr_array((weights.data, columns, weights.indptr), shape)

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

    def __getstate__(self) -> dict[str, Any]:
        """Rows go to another rank without their lines, which :func:`pooled` gives them again."""
        state = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return state | {"lines": None}


def pooled(parts: Sequence[Rows | None], lattice: Lines, census: Census) -> Rows | None:
    """Each rank's rows of data, if it has any, as one set on the ``lattice`` of all sightlines."""
    if len(parts) == 1:
        return parts[0]
    if not (given := [part for part in parts if part is not None]):
        return None
    numbers = zip(census.numbers, parts, strict=True)
    line = np.concatenate([number[part.line] for number, part in numbers if part is not None])
    nodes = np.unique(np.concatenate([part.nodes for part in given]))

    def joined(name: str, join: Any = np.concatenate) -> Any:
        values = [getattr(part, name) for part in given]
        return None if any(value is None for value in values) else join(values)

    weights = sparse.vstack([part.on_nodes(nodes) for part in given], format="csr")
    if not any(sparse.issparse(part.weights) for part in given):
        weights = weights.toarray()
    shared = joined("shared", functools.partial(sparse.block_diag, format="csr"))
    rows = Rows(
        lattice, given[0].fields, line, nodes, weights, joined("terms"), shared, joined("pixel_z")
    )
    return rows.take(np.argsort(line, kind="stable"))


def rows_of_pixels(problem: Problem, jacobian: ExplicitJacobian, variance: Floats) -> Rows:
    """``C_d^(−½) G``: the pixels in units of their noise."""
    line, nodes = problem.survey.sightline, np.arange(problem.shape[2])
    weights = jacobian._entries()
    pixel = row_of_each(weights.indptr)
    weights.data *= (1 / np.sqrt(variance))[pixel]
    if has_terms(problem.prior):
        sigma = problem.prior.sigma_on(problem.lattice, problem.fields[0])
        weights.data *= sigma[line[pixel], weights.indices] if sigma.ndim else sigma
    return Rows(problem.lattice, problem.fields, line, nodes, weights, pixel_z=problem.survey.z)


def rows_of_targets(
    problem: Problem, targets: Targets, field: str, indices: Ints, sigma: Floats
) -> Rows:
    """The field at some elements of the flattened targets, where the prior has this ``sigma``."""
    line, node = targets.locate(indices)
    nodes, column = np.unique(node, return_inverse=True)
    values = sigma if has_terms(problem.prior) else np.ones(len(line))
    weights = sparse.csr_array((values, column, np.arange(len(line) + 1)), (len(line), len(nodes)))
    return Rows(targets.lines, (field,), line, nodes, weights, are_targets=True)
