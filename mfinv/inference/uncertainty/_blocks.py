"""Bounded, dense blocks of the prior's covariance between rows, by the quickest way it allows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from mfinv._support import Floats, Ints
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._problem import Problem
from mfinv.inference.uncertainty._rows import Rows
from mfinv.inference.uncertainty._terms import covariance_by_terms
from mfinv.lines import Lines
from mfinv.operators import is_regular
from mfinv.priors import EXACT, NearlySeparable, Prior, is_homogeneous, is_separable


def covariance(problem: Problem, a: Rows, b: Rows) -> Floats:
    """The prior's covariance of two sets of rows, as a dense block."""
    prior = problem.prior
    if isinstance(prior, NearlySeparable):
        return covariance_by_terms(prior, a, b)
    if not is_separable(prior):
        return _by_products(problem, a, b)
    block: Floats = a.matrix @ along_times(prior, b, a.z)
    (lines_a, line_a), (lines_b, line_b) = (np.unique(r.line, return_inverse=True) for r in (a, b))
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
    if _is_scattered(b):
        return _by_products(problem, b, a).T
    if b.are_targets and not a.are_targets:
        return _by_products(problem, b, a).T
    if (block := _by_shifts(problem, a, b)) is not None:
        return block
    (lines_a, on_a), (lines_b, on_b) = a.spread(), b.spread()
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
    (lines_a, on_a), lines_b, z = a.spread(), b.spread()[0], b.z
    is_even = not b.are_targets and len(z) > 1 and is_regular(z)
    fits = len(a.fields) * len(lines_a.xy) * len(a.nodes) * len(z) <= 4 * thresholds.ENTRIES_AT_ONCE
    if not (is_homogeneous(problem.prior) and is_even and fits):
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
