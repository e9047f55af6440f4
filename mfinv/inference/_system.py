"""The linear system S W = r of one step, with the preconditioner that suits it."""

import dataclasses
import math

import numpy as np
from pylops import LinearOperator

from mfinv._types import Floats, Ints
from mfinv.errors import InputError
from mfinv.inference._problem import Problem
from mfinv.operators import BandedJacobian, DataCovariance, NoiseCovariance, PointwiseJacobian
from mfinv.solvers import (
    CGResult,
    Jacobi,
    LineFactor,
    SparseInverse,
    conjugate_gradient,
    nearest_earlier,
)

# Exact pixels get this fraction of the prior's variance as noise, which keeps S invertible.
_EXACT_NOISE = 1e-13
# Setting up the sparse inverse costs about as much as this many Jacobi iterations.
_WORTH_A_FACTOR = 120
# Neighbours of the sparse inverse, each level tried when the last has used up its patience.
_NEIGHBOURS, _PATIENCE = (0, 16, 48), 200
# How far the pixels' log noise fractions may drift before the factor, or the order, is renewed.
_REFACTOR_DRIFT, _REORDER_DRIFT = 0.1, 0.5


class System:
    """``S = C_d + G C_0 Gᵀ`` and its solver, kept from one Gauss-Newton step to the next.

    Attributes
    ----------
    operator : DataCovariance
        S, as last given to :meth:`update`.
    preconditioner : LinearOperator or None
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.preconditioner: LinearOperator | None = None
        self._level = 0
        self._neighbours: Ints | None = None
        self._factor: SparseInverse | None = None
        self._ordered_for = self._factored_for = np.empty(0)

    def update(self, jacobian: LinearOperator, variance: Floats) -> None:
        """Take a new G and a new diagonal of C_d."""
        self._signal = self._signal_of(jacobian)
        least = _EXACT_NOISE * np.square(self._signal)
        self._variance = np.maximum(variance, np.where(least > 0, least, 1e-100))
        noise = NoiseCovariance(np.sqrt(self._variance))
        self.operator = DataCovariance(noise, jacobian, self.problem.covariance)
        self._precondition()

    def solve(
        self, rhs: Floats, tol: float, start: Floats | None = None, reduction: float = 0.0
    ) -> CGResult:
        """Solve for W, taking a stronger preconditioner if the solve drags on. It never warns."""
        left = self.problem.settings.max_iterations
        earlier = np.empty(0)
        while True:
            can_escalate = self._can_escalate() and left > _PATIENCE
            result = conjugate_gradient(
                self.operator,
                rhs,
                self.preconditioner,
                tol=tol,
                reduction=reduction,
                max_iterations=_PATIENCE if can_escalate else left,
                start=start,
                comm=self.problem.team.comm,
                warn=False,
            )
            if result.status != "iteration limit" or not can_escalate:
                return dataclasses.replace(result, residuals=np.append(earlier, result.residuals))
            earlier = np.append(earlier, result.residuals[:-1])
            start, left = result.x, left - _PATIENCE
            self._level += 1
            self._neighbours = None
            self._precondition()

    def _can_escalate(self) -> bool:
        chosen = self.problem.settings.preconditioner in ("auto", "sparse_inverse")
        pointwise = isinstance(self.operator.jacobian, PointwiseJacobian)
        return chosen and pointwise and self._level + 1 < len(_NEIGHBOURS)

    def _precondition(self) -> None:
        name, jacobian = self.problem.settings.preconditioner, self.operator.jacobian
        suited = {PointwiseJacobian: "sparse_inverse", BandedJacobian: "line_factor"}
        strongest = suited.get(type(jacobian), "jacobi")
        if name not in ("auto", "none", "jacobi", strongest):
            raise InputError(f"the {name} preconditioner does not suit this model: use {strongest}")
        if name == "auto":
            easy = strongest == "sparse_inverse" and not self._level and self._jacobi_suffices()
            name = "jacobi" if easy else strongest
        self.preconditioner = None  # frees the old one first
        if name == "jacobi":
            self.preconditioner = Jacobi(self._diagonal())
        elif name == "sparse_inverse":
            self.preconditioner = self._sparse_inverse()
        elif name == "line_factor":
            self.preconditioner = self._line_factor()

    def _signal_of(self, jacobian: LinearOperator) -> Floats:
        """Each pixel's signed standard deviation under the prior: exact if G is pointwise."""
        if isinstance(jacobian, PointwiseJacobian):
            return jacobian.slope * self.problem.pixel_sigma
        density = np.zeros(self.problem.shape)
        density[0] = self.problem.prior.sigma_on(self.problem.lattice)
        return np.asarray(jacobian.matvec(density.ravel()))

    def _diagonal(self) -> Floats:
        return np.square(self._signal) + self._variance

    def _jacobi_suffices(self) -> bool:
        """Predict Jacobi's iterations from bounds on the eigenvalues of the scaled S."""
        team, diagonal = self.problem.team, self._diagonal()
        scale = np.copysign(1 / np.sqrt(diagonal), self._signal)
        largest = team.max((scale * self.operator.matvec(scale)).max(initial=1))
        smallest = team.min((self._variance / diagonal).min(initial=1))
        iterations = math.sqrt(largest / smallest) / 2 * math.log(2 / self.problem.settings.tol)
        return iterations < _WORTH_A_FACTOR

    def _sparse_inverse(self) -> SparseInverse:
        self._level = max(self._level, 1)
        # Noise far below a pixel's share of the signal no longer changes its predictions.
        noisiness = np.log(self._variance / self._diagonal() + 0.03).astype(np.float32)
        if self._neighbours is None or self._drift(noisiness, self._ordered_for) > _REORDER_DRIFT:
            self._factor = self._neighbours = None
            self._neighbours, self._ordered_for = self._find_neighbours(), noisiness
        if self._factor is None or self._drift(noisiness, self._factored_for) > _REFACTOR_DRIFT:
            self._factor = None
            self._factor = SparseInverse(
                self._points(),
                self.problem.prior.correlation,
                self._signal,
                self._variance,
                self._neighbours,
            )
            self._factored_for = noisiness
        return self._factor.rescaled(self._signal, self._variance)

    def _drift(self, now: Floats, then: Floats) -> float:
        team = self.problem.team
        return math.sqrt(team.sum(float(np.square(now - then).sum())) / team.sum(len(now)))

    def _points(self) -> Floats:
        """The pixels' positions, with independent sightlines moved far apart."""
        survey, lattice = self.problem.survey, self.problem.lattice
        positions = lattice.positions
        if self.problem.prior.across is None:
            positions = np.arange(survey.n_sightlines, dtype=float)[:, None]
        return np.column_stack([np.repeat(positions, np.diff(survey.offsets), axis=0), survey.z])

    def _find_neighbours(self) -> Ints:
        """Put the best-measured pixels first, in random order among near equals."""
        survey, prior = self.problem.survey, self.problem.prior
        points = survey.points
        points[:, 2] /= prior.along.length
        if prior.across is None:
            points[:, 0], points[:, 1] = survey.sightline * (np.ptp(points[:, 2]) + 100), 0
        else:
            points[:, :2] /= prior.across.length
        rank = np.log(self._variance / self._diagonal())
        rank += np.random.default_rng(0).random(len(rank))
        return nearest_earlier(points, rank, _NEIGHBOURS[self._level])

    def _line_factor(self) -> LineFactor:
        problem = self.problem
        lattice, prior = problem.lattice, problem.prior
        sigma = np.broadcast_arrays(
            *(np.atleast_2d(prior.sigma_on(lattice, field)) for field in problem.fields)
        )
        lagged = prior.lagged(lattice.z[1] - lattice.z[0], problem.fields)
        return LineFactor(self.operator.jacobian, self._variance, lagged, np.stack(sigma))
