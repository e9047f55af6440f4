"""The linear system S W = r of one step, with the preconditioner that suits it."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
from pylops import LinearOperator

from mfinv._support import Floats, total_memory
from mfinv.errors import InputError
from mfinv.inference._problem import Problem
from mfinv.inference._sparse_inverses import SparseInverses
from mfinv.kernels import is_kinked
from mfinv.operators import (
    BandedJacobian,
    BundleInverse,
    DataCovariance,
    NoiseCovariance,
    PointwiseJacobian,
    is_regular,
)
from mfinv.solvers import (
    BYTES_PER_PIXEL,
    CGResult,
    Jacobi,
    LineFactor,
    conjugate_gradient,
)

# Exact pixels get this fraction of the prior's variance as noise, which keeps S invertible.
_EXACT_NOISE = 1e-10
# Setting up the sparse inverse costs about as much as this many Jacobi iterations.
_WORTH_A_FACTOR = 120
# Neighbours of the sparse inverse, each level tried when the last has used up its patience. After
# them come whole blocks, if those fit in this share of memory.
_BLOCKS_SHARE = 0.2
_NEIGHBOURS, _PATIENCE = (0, 16, 48), 200
# Below this share of noise, and up to this many sightlines, a bundle is whitened as a whole.
_NEARLY_EXACT, _LARGEST_BUNDLE = 1e-3, 640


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
        self._sparse_inverses = SparseInverses(problem)

    def update(self, jacobian: LinearOperator, variance: Floats) -> None:
        """Take a new G and a new diagonal of C_d."""
        self._signal = self._signal_of(jacobian)
        least = _EXACT_NOISE * np.square(self._signal)
        self._variance = np.maximum(variance, np.where(least > 0, least, 1e-100))
        noise = NoiseCovariance(np.sqrt(self._variance))
        self.operator = DataCovariance(noise, jacobian, self.problem.covariance)
        self._precondition()

    def solve(
        self,
        rhs: Floats,
        tol: float,
        start: Floats | None = None,
        reduction: float = 0.0,
        callback: Callable[[Floats], object] | None = None,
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
                callback=callback,
                comm=self.problem.team.comm,
                warn=False,
            )
            if result.status != "iteration limit" or not can_escalate:
                return dataclasses.replace(result, residuals=np.append(earlier, result.residuals))
            earlier = np.append(earlier, result.residuals[:-1])
            start, left = result.x, left - _PATIENCE
            self._level += 1
            self._precondition()

    def _can_escalate(self) -> bool:
        chosen = self.problem.settings.preconditioner in ("auto", "sparse_inverse")
        pointwise = isinstance(self.operator.jacobian, PointwiseJacobian)
        blocks_fit = self.problem.team.size == 1 and (
            BYTES_PER_PIXEL * len(self._signal) < _BLOCKS_SHARE * total_memory()
        )
        return chosen and pointwise and self._level + 1 < len(_NEIGHBOURS) + blocks_fit

    def _precondition(self) -> None:
        name, jacobian = self.problem.settings.preconditioner, self.operator.jacobian
        suited = {PointwiseJacobian: "sparse_inverse", BandedJacobian: "line_factor"}
        strongest = suited.get(type(jacobian), "jacobi")
        if name not in ("auto", "none", "jacobi", strongest):
            raise InputError(f"the {name} preconditioner does not suit this model: use {strongest}")
        if name == "auto":
            easy = strongest == "sparse_inverse" and not self._level and self._jacobi_suffices()
            name = "jacobi" if easy else strongest
            if name == "sparse_inverse" and not self._level and self._fills_a_smooth_bundle():
                name = "bundle"
        self.preconditioner = None  # frees the old one first
        if name == "jacobi":
            self.preconditioner = Jacobi(self._diagonal())
        elif name == "sparse_inverse" and self._level == len(_NEIGHBOURS):
            self.preconditioner = self._sparse_inverses.in_blocks(self._signal, self._variance)
        elif name == "sparse_inverse":
            self._level = max(self._level, 1)
            self.preconditioner = self._sparse_inverses.for_system(
                self._signal, self._variance, _NEIGHBOURS[self._level]
            )
        elif name == "bundle":
            lattice, noise = self.problem.lattice, self._variance.mean() / self._signal[0] ** 2
            correlation, step = self.problem.prior.correlation, lattice.z[1] - lattice.z[0]
            self.preconditioner = BundleInverse(
                correlation, lattice.positions, len(lattice.z), step, noise
            )
        elif name == "line_factor":
            self.preconditioner = self._line_factor()

    def _signal_of(self, jacobian: LinearOperator) -> Floats:
        """Each pixel's signed standard deviation under the prior: exact if G is pointwise."""
        if isinstance(jacobian, PointwiseJacobian):
            return jacobian.slope * self.problem.pixel_sigma
        density = np.zeros(self.problem.shape)
        density[0] = self.problem.stationary.sigma_on(self.problem.lattice)
        return np.asarray(jacobian.matvec(density.ravel()))

    def _diagonal(self) -> Floats:
        return np.square(self._signal) + self._variance

    def _jacobi_suffices(self) -> bool:
        """Predict Jacobi's iterations from bounds on the eigenvalues of the scaled S."""
        team, diagonal = self.problem.team, self._diagonal()
        scale = np.copysign(1 / np.sqrt(diagonal), self._signal)
        largest = team.max((scale * self.operator.matvec(scale)).max(initial=1))
        smallest = team.min((self._variance / diagonal).min(initial=1))
        iterations = math.sqrt(largest / smallest) / 2 * math.log(2 / self.problem.tol)
        return iterations < _WORTH_A_FACTOR

    def _fills_a_smooth_bundle(self) -> bool:
        """Whether nearly exact pixels, all alike, lie one on each node of a modest bundle."""
        problem, jacobian = self.problem, self.operator.jacobian
        n_lines, n_nodes = problem.lattice.shape
        noise = self._variance / self._diagonal()
        return bool(
            problem.is_linear
            and problem.team.size == 1
            and problem.prior.across is not None
            and problem.pixel_sigma.ndim == 0
            and n_lines <= _LARGEST_BUNDLE
            and noise.max() < min(_NEARLY_EXACT, 10 * noise.min() + 1e-6)
            and n_nodes > 1
            and is_regular(problem.lattice.z)
            and np.array_equal(jacobian.first, np.tile(np.arange(n_nodes), n_lines))
            and not is_kinked(problem.prior.along)
        )

    def _line_factor(self) -> LineFactor:
        return LineFactor(self.operator.jacobian, self._variance, *self._prior_along_lines)

    @functools.cached_property
    def _prior_along_lines(self) -> tuple[Floats, Floats]:
        problem = self.problem
        lattice, prior = problem.lattice, problem.stationary
        sigma = np.broadcast_arrays(
            *(np.atleast_2d(prior.sigma_on(lattice, field)) for field in problem.fields)
        )
        lagged = prior.lagged(lattice.z[1] - lattice.z[0], problem.fields)
        return lagged, np.stack(sigma)
