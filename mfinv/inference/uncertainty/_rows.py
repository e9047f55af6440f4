"""Measurements as explicit rows, and bounded, dense blocks of their prior covariance."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from mfinv._support import Floats, Ints, compiled, plain, row_of_each
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._problem import Problem
from mfinv.inference._targets import Targets
from mfinv.lines import Lines
from mfinv.operators import ExplicitJacobian, is_regular
from mfinv.priors import (
    EXACT,
    Prior,
    abilities,
)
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
            first = node.min()
            used = np.full(np.ptp(node) + 1, not gaps)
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
    given = [part for part in parts if part is not None]
    if not given:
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
    weights = jacobian.entries()
    pixel = row_of_each(weights.indptr)
    weights.data *= (1 / np.sqrt(variance))[pixel]
    if abilities(problem.prior).has_terms:
        sigma = problem.prior.sigma_on(problem.lattice, problem.fields[0])
        weights.data *= sigma[line[pixel], weights.indices] if sigma.ndim else sigma
    return Rows(problem.lattice, problem.fields, line, nodes, weights, pixel_z=problem.survey.z)


def rows_of_targets(
    problem: Problem, targets: Targets, field: str, indices: Ints, sigma: Floats
) -> Rows:
    """The field at some elements of the flattened targets, where the prior has this ``sigma``."""
    line, node = targets.locate(indices)
    nodes, column = np.unique(node, return_inverse=True)
    values = sigma if abilities(problem.prior).has_terms else np.ones(len(line))
    weights = sparse.csr_array((values, column, np.arange(len(line) + 1)), (len(line), len(nodes)))
    return Rows(targets.lines, (field,), line, nodes, weights, are_targets=True)


def covariance(problem: Problem, a: Rows, b: Rows) -> Floats:
    """The prior's covariance of two sets of rows, as a dense block."""
    prior = problem.prior
    if abilities(prior).terms_across is not None:
        return covariance_by_terms(prior, a, b)
    if not abilities(prior).is_separable:
        return _by_products(problem, a, b)
    block: Floats = a.matrix @ along_times(prior, b, a.z)
    lines_a, line_a = np.unique(a.line, return_inverse=True)
    lines_b, line_b = np.unique(b.line, return_inverse=True)
    across = across_between(prior, a.lines, lines_a, b.lines, lines_b)
    block *= across[:, line_b][line_a] if across.size > 1 else across
    return block


def along_times(prior: Prior, rows: Rows, z: Floats) -> Floats:
    """The covariance of the nodes ``z`` with each row, were they all on one line."""
    result, nodes = np.empty((len(z), len(rows))), rows.z
    step = max(1, thresholds.ENTRIES_AT_ONCE // len(nodes))
    for start in range(0, len(z), step):
        kernel = prior.along(np.abs(nodes[:, None] - z[start : start + step]))
        result[start : start + step] = (rows.matrix @ kernel).T
    return result


def across_between(prior: Prior, a: Lines, of_a: Ints, b: Lines, of_b: Ints) -> Floats:
    """The correlation across the line of sight between some of two sets of lines."""
    if prior.across is None and a is b:  # independent sightlines may share a position
        return np.equal.outer(of_a, of_b).astype(float)
    distance = cdist(a.positions[of_a], b.positions[of_b])
    if prior.across is None:
        return np.asarray(distance < prior.reach(EXACT), dtype=float)
    return prior.across(distance)


def _by_products(problem: Problem, a: Rows, b: Rows) -> Floats:
    """For any prior: one product with its operator for each row of the smaller set."""
    if _is_scattered(a):
        halves = np.array_split(np.arange(len(a)), 2)
        return np.vstack([_by_products(problem, a.take(half), b) for half in halves])
    if _is_scattered(b) or (b.are_targets and not a.are_targets):
        return _by_products(problem, b, a).T
    block = _by_shifts(problem, a, b)
    if block is not None:
        return block
    lines_a, on_a = a.spread()
    lines_b, on_b = b.spread()
    prior, accuracy = problem.prior, problem.accuracy
    if a is b and not a.are_targets:
        operator = prior.covariance(lines_a, a.fields, accuracy)
    else:
        (field,) = a.fields
        operator = prior.cross_covariance(lines_a, field, lines_b, b.fields, accuracy)
    if len(b) <= len(a):
        return np.column_stack([on_a @ operator.matvec(row) for row in _each_row(on_b)])
    return np.vstack([on_b @ operator.rmatvec(row) for row in _each_row(on_a)])


def _by_shifts(problem: Problem, a: Rows, b: Rows) -> Floats | None:
    """For a prior that is the same at every z: two products a line give all its nodes.

    Returns ``None`` if it is not, or if too few lags repeat for that to be a gain.
    """
    lines_a, on_a = a.spread()
    lines_b, _ = b.spread()
    z = b.z
    is_even = not b.are_targets and len(z) > 1 and is_regular(z)
    fits = len(a.fields) * len(lines_a.xy) * len(a.nodes) * len(z) <= 4 * thresholds.ENTRIES_AT_ONCE
    if not (abilities(problem.prior).is_homogeneous and is_even and fits):
        return None
    lags = (a.z[:, None] - z) / (z[1] - z[0])
    _, first, which = np.unique(
        np.rint(lags / thresholds.SAME_LAG), return_index=True, return_inverse=True
    )
    lags = lags.ravel()[first] * (z[1] - z[0])
    if 2 * len(lags) * len(b.fields) * len(lines_b.xy) > (len(a.nodes) + len(z)) * len(b):
        return None
    # Lags of each sign are seen from the end of the line that keeps them within its span.
    is_ahead = lags >= 0
    seen = Lines(lines_a.xy, np.where(is_ahead, z[0], z[-1]) + lags, lines_a.frame)
    operators = [
        problem.prior.cross_covariance(seen, field, lines_b, b.fields, problem.accuracy)
        for field in a.fields
    ]

    def response(field: int, line: int, node: int) -> Floats:
        impulse = np.zeros((len(b.fields), *lines_b.shape))
        impulse[field, line, node] = 1
        return np.vstack([op.matvec(impulse.ravel()).reshape(seen.shape) for op in operators])

    block = np.zeros((len(b), len(a)))
    for line, index in enumerate(np.unique(b.line)):
        own = np.flatnonzero(b.line == index)
        weights = np.split(sparse.csr_array(b.weights[own]).toarray(), len(b.fields), axis=1)
        for field, on_field in enumerate(weights):
            table = np.where(is_ahead, response(field, line, 0), response(field, line, -1))
            columns = table[:, which.ravel()].reshape(-1, len(z))
            block[own] += (on_a @ (columns @ on_field.T)).T
    return block.T


def _is_scattered(rows: Rows) -> bool:
    spanned = len(np.unique(rows.line)) * len(rows.nodes)
    return rows.are_targets and spanned > max(thresholds.LARGEST_PRODUCT, 4 * len(rows))


def _each_row(matrix: Any) -> Iterator[Floats]:
    for start, stop in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True):
        row = np.zeros(matrix.shape[1])
        row[matrix.indices[start:stop]] = matrix.data[start:stop]
        yield row


def covariance_by_terms(prior: Prior, a: Rows, b: Rows) -> Floats:
    """The covariance of two sets of rows of one field each, whose weights include its σ."""
    groups_a = abilities(prior).fields_on(a.lines.xy[a.line], a.fields[0])
    groups_b = abilities(prior).fields_on(b.lines.xy[b.line], b.fields[0])
    if len(groups_a) == len(groups_b) == 1:
        return _sum_of_terms(prior, (groups_a[0][0], groups_b[0][0]), a, b)
    block = np.empty((len(a), len(b)))
    for first, rows in groups_a:
        for second, columns in groups_b:
            part = _sum_of_terms(prior, (first, second), a.take(rows), b.take(columns))
            block[np.ix_(rows, columns)] = part
    return block


def _sum_of_terms(prior: Prior, fields: tuple[str, str], a: Rows, b: Rows) -> Floats:
    terms = abilities(prior)
    block = np.zeros((len(a), len(b)))
    lines_a, line_a = np.unique(a.line, return_inverse=True)
    n_terms = terms.terms_across(*fields, np.zeros(1)).shape[1]
    on_b = sparse.csc_array(b.weights)
    most = 2 * thresholds.ENTRIES_AT_ONCE // n_terms
    # Every node of a stretch is visited on every line that has a row there, so the stretches of
    # scattered rows are short.
    is_scattered = len(np.unique(b.line)) * len(b.nodes) > thresholds.TOLERABLE_WASTE * on_b.nnz
    step = thresholds.TOLERABLE_WASTE if is_scattered else len(b.nodes)
    step = max(1, min(step, most // max(len(a), len(a.nodes))))
    for start in range(0, len(b.nodes), step):
        stretch = sparse.csr_array(on_b[:, start : start + step])
        along = terms.terms_along(
            *fields, np.subtract.outer(a.z, b.z[start : start + step]).ravel()
        )
        summed = plain(a.matrix @ along.reshape(len(a.z), -1)).reshape(len(a), -1, n_terms)
        touched = np.flatnonzero(np.diff(stretch.indptr))
        n_batches = -(-len(lines_a) * len(np.unique(b.line[touched])) // most)
        for into in np.array_split(touched, n_batches) if n_batches else ():
            lines_b, line_b = np.unique(b.line[into], return_inverse=True)
            rows = stretch[into]
            distances = cdist(a.lines.positions[lines_a], b.lines.positions[lines_b])
            across = terms.terms_across(*fields, distances.ravel()).reshape(*distances.shape, -1)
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
