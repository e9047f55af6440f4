"""The variance that one block of data explains."""

import itertools

import numpy as np

from mfinv._support import Floats, Ints, offsets_of
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._problem import Problem
from mfinv.inference._targets import Targets
from mfinv.inference.uncertainty._blocks import across_between, along_times, covariance
from mfinv.inference.uncertainty._rows import Rows, rows_of_targets
from mfinv.lines import Lines
from mfinv.priors import Prior, has_terms, is_homogeneous, is_separable


class Window:
    """Some data, with the ``whitener`` U for which ``UᵀU`` is the inverse of their covariance.

    The variance that they explain at a point with covariance ``c`` to them is ``|U c|²``. If U
    takes the continua as known, ``|lostᵀ U c|²`` of that is lost again to their errors.
    """

    def __init__(
        self, problem: Problem, rows: Rows, whitener: Floats, lost: Floats | None = None
    ) -> None:
        self._problem, self._rows, self._whitener = problem, rows, whitener
        self._lost = np.empty((len(rows), 0)) if lost is None else lost

    def at_points(self, targets: Targets, field: str, sigma: Floats, indices: Ints) -> Floats:
        """At some elements of the flattened targets, given the prior's ``sigma`` at all of them."""
        explained = np.empty(len(indices))
        step = max(1, 2 * thresholds.ENTRIES_AT_ONCE // len(self._rows))
        for start in range(0, len(indices), step):
            part = indices[start : start + step]
            points = rows_of_targets(self._problem, targets, field, part, sigma[part])
            white = self._whitener @ covariance(self._problem, self._rows, points)
            lost = np.square(self._lost.T @ white).sum(axis=0)
            explained[start : start + step] = np.einsum("ij,ij->j", white, white) - lost
        return explained

    def on_lines(
        self, targets: Targets, field: str, sigma: Floats, lines: Ints, nodes: Ints
    ) -> Floats:
        """At every combination of some of the targets' lines and nodes, flattened."""
        prior, n_rows = self._problem.prior, len(self._rows)
        indices = (lines[:, None] * len(targets.lines.z) + nodes).ravel()
        if not is_separable(prior):
            if has_terms(prior) or is_homogeneous(prior) or len(indices) <= n_rows:
                return self.at_points(targets, field, sigma, indices)
            every = targets.lines
            return self._by_products(Lines(every.xy[lines], every.z[nodes], every.frame), field)
        n_sightlines = len(np.unique(self._rows.line))
        if len(lines) * n_rows**2 <= n_rows**2 + (n_rows + len(lines)) * n_sightlines**2:
            return self.at_points(targets, field, sigma, indices)
        share = self._by_planes(prior, targets.lines, lines, nodes)
        return np.asarray(share.ravel() * np.square(sigma[indices]))

    def _by_planes(self, prior: Prior, target: Lines, lines: Ints, nodes: Ints) -> Floats:
        """At one z, ``c`` separates, and ``|U c|²`` is a quadratic form in the kernel across."""
        rows, n_rows = self._rows, len(self._rows)
        sightlines, lengths = np.unique(rows.line, return_counts=True)
        across = across_between(prior, target, lines, rows.lines, sightlines)
        explained = np.empty((len(lines), len(nodes)))
        step = max(1, thresholds.ENTRIES_AT_ONCE // 2 // (len(sightlines) * n_rows))
        for start in range(0, len(nodes), step):
            along = along_times(prior, rows, target.z[nodes[start : start + step]])
            white = np.zeros((len(along), len(sightlines), n_rows))
            for i, (a, b) in enumerate(itertools.pairwise(offsets_of(lengths))):
                white[:, i, a:] = along[:, a:b] @ self._whitener[a:, a:b].T
            for node, plane in enumerate(white, start):
                form = plane @ plane.T
                if self._lost.size:
                    form -= (lost := plane @ self._lost) @ lost.T
                explained[:, node] = np.einsum("ij,ij->i", across @ form, across)
        return explained

    def _by_products(self, target: Lines, field: str) -> Floats:
        """For any prior: one product with its operator for each row of U."""
        problem = self._problem
        lines, weights = self._rows.spread()
        cross = problem.prior.cross_covariance(
            target, field, lines, problem.fields, problem.accuracy
        )
        explained, transposed = np.zeros(cross.shape[0]), weights.T
        for row in self._whitener:
            explained += np.square(cross.matvec(transposed @ row))
        for row in self._lost.T @ self._whitener:
            explained -= np.square(cross.matvec(transposed @ row))
        return explained
