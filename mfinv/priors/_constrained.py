"""A prior that already knows the field at some points, such as from a map of galaxies."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pylops import Diagonal, LinearOperator
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.spatial.distance import cdist

from mfinv._support import (
    LENGTH,
    Floats,
    Ints,
    Seed,
    as_floats,
    count,
    finite_floats,
    frozen,
    generator,
    require_memory,
    storable,
)
from mfinv.errors import InputError, TooLargeError
from mfinv.grid import Grid
from mfinv.kernels import Kernel
from mfinv.lines import Lines
from mfinv.operators import STENCIL, Operator, PointwiseJacobian, resolving_step
from mfinv.priors._base import BasePrior
from mfinv.priors._engines import engine_of, labelled
from mfinv.priors._protocol import DENSITY, EXACT, FIELDS, Accuracy, Prior
from mfinv.sky import SkyFrame
from mfinv.solvers import Choice, SparseInverse, conjugate_gradient, nearest_earlier
from mfinv.survey import Survey, group_by_position

# At scattered pixels the mean is interpolated, this closely or with at most this many nodes.
_SHIFT_ERROR, _NODES_PER_LENGTH = 1e-6, 32


_MOST_FACTORISED = 3000  # points; more are solved for by conjugate gradients
_JITTER = 1e-10


@storable
@dataclass(frozen=True, eq=False, repr=False)
class ConstrainedPrior(BasePrior):
    """Another prior, conditioned on measurements of its field at points anywhere.

    Parameters
    ----------
    prior : SeparablePrior or PowerSpectrumPrior
        What is known without the measurements.
    points : array_like of shape (n, 3), or Grid
        In the survey's coordinates.
    values : array_like, shape (n,) or that of the grid
        The field there, or NaN. For galaxies of bias b, log density is about ``ln(1 + δ_g) / b``.
    sigma : array_like
        The noise in each value. Zero makes it exact.

    Notes
    -----
    With ``B`` the covariance with the points, ``A`` that among them, noise included, and ``d``
    the values less their mean, the prior is ``M_0 + B A⁻¹ d`` and ``C_0 − B A⁻¹ Bᵀ``. So it works
    with every model, and the points constrain the velocity too.
    """

    prior: Any
    points: Any
    values: Any
    sigma: Any = 0.0
    _frame: SkyFrame | None = dataclasses.field(init=False, default=None)

    def __post_init__(self) -> None:
        if not isinstance(self.prior, Prior) or isinstance(self.prior, type | ConstrainedPrior):
            raise InputError(
                f"prior must be a SeparablePrior or a PowerSpectrumPrior, not {self.prior!r:.40}"
            )
        points = self.points
        if isinstance(points, Grid):
            points = np.stack(np.meshgrid(points.x, points.y, points.z, indexing="ij"), axis=-1)
        points = finite_floats(points, "points", LENGTH)
        values, sigma = as_floats(self.values, "values"), as_floats(self.sigma, "sigma")
        if points.shape != (*values.shape, 3) or sigma.shape not in ((), values.shape):
            raise InputError(
                f"points of shape {points.shape} need one value and one sigma each, "
                f"not shapes {values.shape} and {sigma.shape}"
            )
        if (sigma < 0).any() or np.isinf(values).any():
            raise InputError("sigma must not be negative, and values must be finite or NaN")
        known = np.isfinite(values + sigma)
        if not known.any():
            raise InputError("no point has a value: all are NaN or of infinite sigma")
        points, values, sigma = points[known], values[known], (sigma + 0 * values)[known]
        if len(np.unique(points[sigma == 0], axis=0)) < (sigma == 0).sum():
            raise InputError("a point is repeated with sigma = 0: give it once, or give it noise")
        vars(self).update(points=frozen(points), values=frozen(values), sigma=frozen(sigma))

    @property
    def fields(self) -> tuple[str, ...]:
        return self.unconstrained.fields

    @property
    def unconstrained(self) -> Prior:
        """The stationary prior, which is what lattices and preconditioners are fitted to."""
        prior: Prior = self.prior
        return prior

    @property
    def along(self) -> Kernel:
        return self.unconstrained.along

    @property
    def across(self) -> Kernel | None:
        return self.unconstrained.across

    def attached(self, survey: Survey) -> Self:
        return self._around(self.prior.attached(survey), survey.frame)

    def tied_to(self, sightlines: Lines) -> Self:
        return self._around(self.prior.tied_to(sightlines), self._frame)

    def mean_on(self, where: Lines | Survey, field: str = DENSITY) -> Floats:
        mean = self.unconstrained.mean_on(where, field)
        if not len(where.xy):  # an MPI rank may have no sightline
            return mean
        if isinstance(where, Lines):
            return np.asarray(mean + self._constraints.shift(where, field))
        step = max(resolving_step(self.along, _SHIFT_ERROR), self.along.length / _NODES_PER_LENGTH)
        nodes = np.unique(where.z)
        if len(nodes) * step > np.ptp(nodes) > 0:
            nodes = np.linspace(nodes[0], nodes[-1], STENCIL + math.ceil(np.ptp(nodes) / step))
        shift = self._constraints.shift(Lines(where.xy, nodes, where.frame), field)
        sampling = PointwiseJacobian.interpolation(where.offsets, where.z, nodes)
        return np.asarray(mean + sampling.matvec(shift.ravel()))

    def sigma_on(self, where: Lines | Survey, field: str = DENSITY) -> Floats:
        if isinstance(where, Lines):
            explained = self._constraints.explained_variance(where, field)
        else:
            z, node = np.unique(where.z, return_inverse=True)
            lines = Lines(where.xy, z, where.frame)
            explained = self._constraints.explained_variance(lines, field)[where.sightline, node]
        return np.sqrt(np.maximum(self.unconstrained.sigma_on(where, field) ** 2 - explained, 0))

    def correlation(self, across: Floats, along: Floats) -> Floats:
        return self.unconstrained.correlation(across, along)

    def lagged(self, step: float, fields: tuple[str, ...]) -> Floats:
        return self.unconstrained.lagged(step, fields)

    def reach(self, accuracy: Accuracy, fields: tuple[str, ...] = FIELDS) -> float:
        return math.inf

    def covariance(
        self, lines: Lines, fields: tuple[str, ...] = (DENSITY,), accuracy: Accuracy = EXACT
    ) -> LinearOperator:
        seen = self._constraints.seen_from(lines, fields)
        return self._constraints.condition(
            self.prior.covariance(lines, fields, accuracy), seen, seen
        )

    def cross_covariance(
        self,
        target: Lines,
        field: str,
        lines: Lines,
        fields: tuple[str, ...] = (DENSITY,),
        accuracy: Accuracy = EXACT,
    ) -> LinearOperator:
        cross = self.prior.cross_covariance(target, field, lines, fields, accuracy)
        constraints = self._constraints
        left, right = constraints.seen_from(target, (field,)), constraints.seen_from(lines, fields)
        return constraints.condition(cross, left, right)

    def draw_jointly(
        self, requests: Sequence[tuple[Lines, str]], n_draws: int, rng: Seed = None
    ) -> list[Floats]:
        # Hoffman and Ribak's method: a free draw, less what its own mock measurements imply.
        n_draws, rng = count(n_draws, "n_draws"), generator(rng)
        lines, picked = self._constraints.cover
        *draws, at_points = self.prior.draw_jointly([*requests, (lines, DENSITY)], n_draws, rng)
        mocks = at_points.reshape(n_draws, -1)[:, picked]
        mocks += self.sigma * rng.standard_normal(mocks.shape)
        weights = [self._constraints.solve(row) for row in mocks]
        for stack, (target, field) in zip(draws, requests, strict=True):
            seen = self._constraints.seen_from(target, (field,))
            for draw, row in zip(stack, weights, strict=True):
                draw -= seen.rmatvec(row).reshape(target.shape)
        return list(draws)

    def _around(self, prior: Prior, frame: SkyFrame | None) -> Self:
        result = dataclasses.replace(self, prior=prior)
        vars(result)["_frame"] = frame
        return result

    @functools.cached_property
    def _constraints(self) -> Constraints:
        return Constraints(self.prior, self.points, self.values, self.sigma, self._frame)

    def __repr__(self) -> str:
        return f"ConstrainedPrior({self.prior}, at {len(self.values):,} points)"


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
        return _SomeRows(cross, self.cover[1])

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
        name, reason = engine_of(covariance)
        engine = Choice(name, f"{reason}; it is conditioned on {len(self.values):,} points")
        return labelled(_SchurComplement(covariance, left, self.solve, right), engine)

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
        lines, picked = self.cover
        positions, signal, noise = self._pixels
        accuracy = Accuracy(signal_to_noise=float((signal**2 / noise).max()))
        among = _SomeRows(
            _SomeRows(self.prior.covariance(lines, accuracy=accuracy), picked).H, picked
        )
        along, across = self.prior.along, self.prior.across
        lengths = [(across or along).length] * 2 + [along.length]
        order = np.random.default_rng(0).random(len(picked))
        neighbours = nearest_earlier(self.points / lengths, order, 32)
        preconditioner = SparseInverse(positions, self.prior.correlation, signal, noise, neighbours)
        return among + Diagonal(noise), preconditioner


class _SomeRows(Operator):
    """Some rows of an operator, which may repeat."""

    def __init__(self, operator: LinearOperator, rows: Ints) -> None:
        super().__init__(operator.shape[1], len(rows))
        self._operator, self._rows = operator, rows

    def forward(self, x: Floats) -> Floats:
        return np.asarray(self._operator.matvec(x)[self._rows])

    def backward(self, y: Floats) -> Floats:
        spread = np.bincount(self._rows, y, self._operator.shape[0])
        return np.asarray(self._operator.rmatvec(spread))


class _SchurComplement(Operator):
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
