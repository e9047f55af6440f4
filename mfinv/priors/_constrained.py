"""A prior that already knows the field at some points, such as from a map of galaxies."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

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
from mfinv.operators import Operator, PointwiseJacobian
from mfinv.priors._defaults import PriorDefaults
from mfinv.priors._protocol import DENSITY, EXACT, FIELDS, Accuracy, Prior
from mfinv.solvers import SparseInverse, conjugate_gradient, nearest_earlier
from mfinv.survey import Survey, group_by_position

if TYPE_CHECKING:
    from mfinv.sky import SkyFrame

_MOST_FACTORISED = 3000  # points; more are solved for by conjugate gradients
_JITTER = 1e-10
_NODES_PER_LENGTH = 32


@storable
@dataclass(frozen=True, eq=False, repr=False)
class ConstrainedPrior(PriorDefaults):
    """Another prior, conditioned on measurements of its field at points anywhere.

    Parameters
    ----------
    prior : SeparablePrior or PowerSpectrumPrior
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
        if not (known := np.isfinite(values + sigma)).any():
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
        """The same constraints on the strong form of the prior."""
        return self._around(self.prior.tied_to(sightlines), self._frame)

    def mean_on(self, where: Lines | Survey, field: str = DENSITY) -> Floats:
        mean = self.unconstrained.mean_on(where, field)
        if not len(where.xy):  # an MPI rank may have no sightline
            return mean
        if isinstance(where, Lines):
            shift = self._seen_from(where, (field,)).rmatvec(self._weights)
            return np.asarray(mean + shift.reshape(where.shape))
        nodes, step = np.unique(where.z), self.along.length / _NODES_PER_LENGTH
        if len(nodes) * step > np.ptp(nodes) > 0:
            nodes = np.linspace(nodes[0], nodes[-1], 6 + math.ceil(np.ptp(nodes) / step))
        shift = self._seen_from(Lines(where.xy, nodes, where.frame), (field,)).rmatvec(
            self._weights
        )
        sampling = PointwiseJacobian.interpolation(where.offsets, where.z, nodes)
        return np.asarray(mean + sampling.matvec(shift))

    def sigma_on(self, where: Lines | Survey, field: str = DENSITY) -> Floats:
        if len(self.values) > _MOST_FACTORISED:
            raise TooLargeError(
                f"exact errors allow {_MOST_FACTORISED:,} constraints, not {len(self.values):,}: "
                "take the scatter of posterior.sample instead"
            )
        lines = (
            where if isinstance(where, Lines) else Lines(where.xy, np.unique(where.z), where.frame)
        )
        seen, explained = self._seen_from(lines, (field,)), np.zeros(lines.shape)
        for row in self._whitening:
            explained += np.square(seen.rmatvec(row)).reshape(lines.shape)
        if isinstance(where, Survey):
            explained = explained[where.sightline, np.searchsorted(lines.z, where.z)]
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
        seen = self._seen_from(lines, fields)
        return _Conditioned(self.prior.covariance(lines, fields, accuracy), seen, self._solve, seen)

    def cross_covariance(
        self,
        target: Lines,
        field: str,
        lines: Lines,
        fields: tuple[str, ...] = (DENSITY,),
        accuracy: Accuracy = EXACT,
    ) -> LinearOperator:
        cross = self.prior.cross_covariance(target, field, lines, fields, accuracy)
        left, right = self._seen_from(target, (field,)), self._seen_from(lines, fields)
        return _Conditioned(cross, left, self._solve, right)

    def draw_jointly(
        self, requests: Sequence[tuple[Lines, str]], n_draws: int, rng: Seed = None
    ) -> list[Floats]:
        """Draw each named field on its lines, less its mean, by Hoffman and Ribak's method."""
        n_draws, rng, (lines, picked) = (
            count(n_draws, "n_draws"),
            generator(rng),
            self._cover,
        )
        *draws, at_points = self.prior.draw_jointly([*requests, (lines, DENSITY)], n_draws, rng)
        mocks = at_points.reshape(n_draws, -1)[:, picked]
        weights = [
            self._solve(row) for row in mocks + self.sigma * rng.standard_normal(mocks.shape)
        ]
        for stack, (target, field) in zip(draws, requests, strict=True):
            seen = self._seen_from(target, (field,))
            for draw, row in zip(stack, weights, strict=True):
                draw -= seen.rmatvec(row).reshape(target.shape)
        return list(draws)

    def _around(self, prior: Prior, frame: SkyFrame | None) -> Self:
        result = dataclasses.replace(self, prior=prior)
        vars(result)["_frame"] = frame
        return result

    @functools.cached_property
    def _cover(self) -> tuple[Lines, Ints]:
        """Lines that pass through all the points, and where on them each point is."""
        xy, line = group_by_position(self.points[:, 0], self.points[:, 1])
        z, node = np.unique(self.points[:, 2], return_inverse=True)
        what = f"a set of {len(line):,} scattered points"
        require_memory(64.0 * len(xy) * len(z), what, "bin them on a Grid")
        return Lines(xy, z, self._frame), line * len(z) + node

    def _at_points(self, values: Floats) -> Floats:
        lines, picked = self._cover
        return np.broadcast_to(values, lines.shape)[np.unravel_index(picked, lines.shape)]

    def _seen_from(self, lines: Lines, fields: tuple[str, ...]) -> LinearOperator:
        """``Bᵀ``: the covariance of the points with fields on some lines."""
        cross = self.prior.cross_covariance(self._cover[0], DENSITY, lines, fields)
        return _Rows(cross, self._cover[1])

    @functools.cached_property
    def _weights(self) -> Floats:
        return self._solve(self.values - self._at_points(self.prior.mean_on(self._cover[0])))

    def _solve(self, rhs: Floats) -> Floats:
        """``A⁻¹ rhs``."""
        if len(rhs) <= _MOST_FACTORISED:
            return np.asarray(self._whitening @ rhs @ self._whitening)
        operator, preconditioner = self._system
        return conjugate_gradient(operator, rhs, preconditioner, tol=1e-9).x

    @functools.cached_property
    def _pixels(self) -> tuple[Floats, Floats, Floats]:
        """The points' positions, their σ under the prior, and the variance of their noise."""
        lines, picked = self._cover
        signal = self._at_points(self.prior.sigma_on(lines))
        positions = np.column_stack([lines.positions[picked // len(lines.z)], self.points[:, 2]])
        return positions, signal, self.sigma**2 + _JITTER * signal.max() ** 2

    @functools.cached_property
    def _whitening(self) -> Floats:
        positions, signal, noise = self._pixels
        across, along = (cdist(part, part) for part in (positions[:, :-1], positions[:, -1:]))
        matrix = self.correlation(across, along) * np.outer(signal, signal) + np.diag(noise)
        try:
            factor = cholesky(matrix, lower=True)
        except LinAlgError:
            raise InputError("the points lie too close to be exact: give them noise") from None
        return np.asarray(solve_triangular(factor, np.eye(len(factor)), lower=True))

    @functools.cached_property
    def _system(self) -> tuple[LinearOperator, LinearOperator]:
        (lines, picked), (positions, signal, noise) = self._cover, self._pixels
        among = _Rows(_Rows(self.prior.covariance(lines), picked).H, picked)
        lengths = [(self.across or self.along).length] * 2 + [self.along.length]
        order = np.random.default_rng(0).random(len(picked))
        neighbours = nearest_earlier(self.points / lengths, order, 32)
        preconditioner = SparseInverse(positions, self.correlation, signal, noise, neighbours)
        return among + Diagonal(noise), preconditioner

    def __repr__(self) -> str:
        return f"ConstrainedPrior({self.prior}, at {len(self.values):,} points)"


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
