"""The algebra of conditioning a prior on its values at some points."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from pylops import Diagonal, LinearOperator
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.spatial.distance import cdist

from mfinv._support import Floats, Ints, require_memory
from mfinv.errors import InputError, TooLargeError
from mfinv.lines import Lines
from mfinv.operators import Operator
from mfinv.priors._protocol import DENSITY, Accuracy, Prior
from mfinv.solvers import SparseInverse, conjugate_gradient, nearest_earlier
from mfinv.survey import group_by_position

if TYPE_CHECKING:
    from mfinv.sky import SkyFrame

_MOST_FACTORISED = 3000  # points; more are solved for by conjugate gradients
_JITTER = 1e-10


@dataclass(frozen=True, eq=False)
class Constraints:
    """Measurements of a prior's first field at ``points``, each with a noise ``sigma``.

    ``B`` is the prior's covariance with the points, and ``A`` that among them, noise included.
    """

    prior: Prior
    points: Floats
    values: Floats
    sigma: Floats
    frame: SkyFrame | None

    @functools.cached_property
    def cover(self) -> tuple[Lines, Ints]:
        """Lines that pass through all the points, and where on them each point is."""
        xy, line = group_by_position(self.points[:, 0], self.points[:, 1])
        z, node = np.unique(self.points[:, 2], return_inverse=True)
        what = f"a set of {len(line):,} scattered points"
        require_memory(64.0 * len(xy) * len(z), what, "bin them on a Grid")
        return Lines(xy, z, self.frame), line * len(z) + node

    def seen_from(self, lines: Lines, fields: tuple[str, ...]) -> LinearOperator:
        """``Bᵀ``: the covariance of the points with fields on some lines."""
        cross = self.prior.cross_covariance(self.cover[0], DENSITY, lines, fields)
        return _Rows(cross, self.cover[1])

    def solve(self, rhs: Floats) -> Floats:
        """``A⁻¹ rhs``."""
        if len(rhs) <= _MOST_FACTORISED:
            return np.asarray(self._whitening @ rhs @ self._whitening)
        operator, preconditioner = self._system
        return conjugate_gradient(operator, rhs, preconditioner, tol=1e-9).x

    def shift(self, lines: Lines, field: str) -> Floats:
        """What the measurements add to a field's mean."""
        shift = self.seen_from(lines, (field,)).rmatvec(self._weights)
        return np.asarray(shift).reshape(lines.shape)

    def explained_variance(self, lines: Lines, field: str) -> Floats:
        """What they take from its variance."""
        if len(self.values) > _MOST_FACTORISED:
            raise TooLargeError(
                f"exact errors allow {_MOST_FACTORISED:,} constraints, not {len(self.values):,}: "
                "take the scatter of posterior.sample instead"
            )
        seen, explained = self.seen_from(lines, (field,)), np.zeros(lines.shape)
        for row in self._whitening:
            explained += np.square(seen.rmatvec(row)).reshape(lines.shape)
        return explained

    def condition(
        self, covariance: LinearOperator, left: LinearOperator, right: LinearOperator
    ) -> LinearOperator:
        """A covariance less ``B A⁻¹ Bᵀ``, given the ``Bᵀ`` of its rows and of its columns."""
        return _Conditioned(covariance, left, self.solve, right)

    def _at_points(self, values: Floats) -> Floats:
        lines, picked = self.cover
        return np.broadcast_to(values, lines.shape)[np.unravel_index(picked, lines.shape)]

    @functools.cached_property
    def _weights(self) -> Floats:
        return self.solve(self.values - self._at_points(self.prior.mean_on(self.cover[0])))

    @functools.cached_property
    def _pixels(self) -> tuple[Floats, Floats, Floats]:
        """The points' positions, their σ under the prior, and the variance of their noise."""
        lines, picked = self.cover
        signal = self._at_points(self.prior.sigma_on(lines))
        positions = np.column_stack([lines.positions[picked // len(lines.z)], self.points[:, 2]])
        return positions, signal, self.sigma**2 + _JITTER * signal.max() ** 2

    @functools.cached_property
    def _whitening(self) -> Floats:
        positions, signal, noise = self._pixels
        across, along = (cdist(part, part) for part in (positions[:, :-1], positions[:, -1:]))
        matrix = self.prior.correlation(across, along) * np.outer(signal, signal) + np.diag(noise)
        try:
            factor = cholesky(matrix, lower=True)
        except LinAlgError:
            raise InputError("the points lie too close to be exact: give them noise") from None
        return np.asarray(solve_triangular(factor, np.eye(len(factor)), lower=True))

    @functools.cached_property
    def _system(self) -> tuple[LinearOperator, LinearOperator]:
        (lines, picked), (positions, signal, noise) = self.cover, self._pixels
        accuracy = Accuracy(signal_to_noise=float((signal**2 / noise).max()))
        among = _Rows(_Rows(self.prior.covariance(lines, accuracy=accuracy), picked).H, picked)
        along, across = self.prior.along, self.prior.across
        lengths = [(across or along).length] * 2 + [along.length]
        order = np.random.default_rng(0).random(len(picked))
        neighbours = nearest_earlier(self.points / lengths, order, 32)
        preconditioner = SparseInverse(positions, self.prior.correlation, signal, noise, neighbours)
        return among + Diagonal(noise), preconditioner


class _Rows(Operator):
    """Some rows of an operator, which may repeat."""

    def __init__(self, operator: LinearOperator, rows: Ints) -> None:
        super().__init__(operator.shape[1], len(rows))
        self._operator, self._rows = operator, rows

    def forward(self, x: Floats) -> Floats:
        return np.asarray(self._operator.matvec(x)[self._rows])

    def backward(self, y: Floats) -> Floats:
        spread = np.bincount(self._rows, y, self._operator.shape[0])
        return np.asarray(self._operator.rmatvec(spread))


class _Conditioned(Operator):
    """``operator − leftᵀ A⁻¹ right``."""

    def __init__(
        self,
        operator: LinearOperator,
        left: LinearOperator,
        solve: Callable[[Floats], Floats],
        right: LinearOperator,
    ) -> None:
        super().__init__(operator.shape[1], operator.shape[0], "C_0")
        self._operator, self._left, self._solve, self._right = operator, left, solve, right

    def forward(self, x: Floats) -> Floats:
        explained = self._left.rmatvec(self._solve(self._right.matvec(x)))
        return np.asarray(self._operator.matvec(x) - explained)

    def backward(self, y: Floats) -> Floats:
        explained = self._right.rmatvec(self._solve(self._left.matvec(y)))
        return np.asarray(self._operator.rmatvec(y) - explained)
