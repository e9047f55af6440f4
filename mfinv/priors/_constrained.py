"""A prior that already knows the field at some points, such as from a map of galaxies."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from pylops import LinearOperator

from mfinv._support import (
    LENGTH,
    Floats,
    Seed,
    as_floats,
    count,
    finite_floats,
    frozen,
    generator,
    storable,
)
from mfinv.errors import InputError
from mfinv.grid import Grid
from mfinv.kernels import Kernel
from mfinv.lines import Lines
from mfinv.operators import STENCIL, PointwiseJacobian, resolving_step
from mfinv.priors._constraints import Constraints
from mfinv.priors._defaults import PriorDefaults
from mfinv.priors._protocol import DENSITY, EXACT, FIELDS, Accuracy, Prior
from mfinv.survey import Survey

if TYPE_CHECKING:
    from mfinv.sky import SkyFrame

# At scattered pixels the mean is interpolated, this closely or with at most this many nodes.
_SHIFT_ERROR, _NODES_PER_LENGTH = 1e-6, 32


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
        """Draw each named field on its lines, less its mean, by Hoffman and Ribak's method."""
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
