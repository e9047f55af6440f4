"""The Gaussian that stands for the posterior: exact if the model is linear, else Laplace's."""

import copy
import dataclasses
import functools
import warnings
from collections.abc import Sequence

import numpy as np
from pylops import LinearOperator

from mfinv._support import Floats
from mfinv.errors import ConvergenceWarning
from mfinv.inference._system import System
from mfinv.inference._targets import Targets
from mfinv.inference.uncertainty._blocks import covariance
from mfinv.inference.uncertainty._rows import Rows, rows_of_pixels
from mfinv.lines import Lines
from mfinv.operators import BandedJacobian, PointwiseJacobian
from mfinv.priors import SeparablePrior
from mfinv.solvers import Jacobi, LineFactor, SparseInverse, cholesky, inverse_of_factor

LARGEST_BLOCK = 4096  # rows of any dense matrix: 134 MB
_TOL = 1e-6
_MANY = 6  # solves


class Linearised:
    """``S = C_d + G C_0 Gᵀ`` at the most probable field, with the ways to apply its inverse."""

    def __init__(self, system: System) -> None:
        self.system, self.problem = system, system.problem
        self.jacobian: LinearOperator = system.operator.jacobian
        self.variance: Floats = system.operator.noise.variance
        self.is_small = self.problem.survey.n_pixels <= LARGEST_BLOCK
        self.is_separable = isinstance(self.problem.prior, SeparablePrior)

    def prior_sigma(self, targets: Targets, field: str) -> Floats:
        """The prior's standard deviation at the flattened targets."""
        return targets.evaluate(lambda lines: np.array(self.problem.prior.sigma_on(lines, field)))

    @functools.cached_property
    def rows(self) -> Rows:
        """Every pixel, in units of its noise."""
        rows = rows_of_pixels(self.problem, self.jacobian, self.variance)
        return rows.take(slice(None)) if self.is_small and self.is_separable else rows

    @functools.cached_property
    def whitener(self) -> Floats:
        """For a small problem, the ``U`` that makes :attr:`rows`, noise included, white."""
        return inverse_of_factor(self.factor_of(self.rows))

    def factor_of(self, rows: Rows) -> Floats:
        """The Cholesky factor of the covariance of some rows, their unit noise included."""
        block = covariance(self.problem, rows, rows)
        block[np.diag_indices(len(rows))] += 1
        return cholesky(block)

    @functools.cached_property
    def factored(self) -> System:
        """The same system with a preconditioner whose determinant is known: the best there is."""
        if isinstance(self.system.preconditioner, SparseInverse | LineFactor):
            return self.system
        names = {PointwiseJacobian: "sparse_inverse", BandedJacobian: "line_factor"}
        problem, name = copy.copy(self.problem), names.get(type(self.jacobian), "jacobi")
        problem.settings = dataclasses.replace(problem.settings, preconditioner=name)
        system = System(problem)
        system.update(self.jacobian, self.variance)
        return system

    def solve(self, rhs: Floats, tol: float = _TOL, is_one_of_many: bool = False) -> Floats:
        """``S⁻¹ rhs`` by conjugate gradients. Many solves repay a dearer preconditioner."""
        upgrade = is_one_of_many and isinstance(self.system.preconditioner, Jacobi)
        result = (self.factored if upgrade else self.system).solve(rhs, tol)
        if not result.converged:
            warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
        return result.x

    def solve_each(self, rhs: Floats, tol: float = _TOL) -> Floats:
        """The same for each row of ``rhs``, directly if the problem is small."""
        if not self.is_small:
            return np.array([self.solve(row, tol, len(rhs) >= _MANY) for row in rhs])
        scale = 1 / np.sqrt(self.variance)
        return np.asarray((rhs * scale) @ self.whitener.T @ self.whitener * scale)

    def draw_prior(
        self, requests: Sequence[tuple[Lines, str]], n_draws: int, rng: np.random.Generator
    ) -> list[Floats]:
        """Joint draws of the prior, less its mean, for each field on its lines."""
        return self.problem.prior.draw_jointly(requests, n_draws, rng)

    def mock_data(self, fields: Floats, rng: np.random.Generator) -> Floats:
        """``G fields + noise`` for each of a stack of draws of the prior on the lattice."""
        noise = rng.standard_normal((len(fields), len(self.variance))) * np.sqrt(self.variance)
        return np.asarray(noise + [self.jacobian.matvec(draw.ravel()) for draw in fields])

    def draw_data(self, n_draws: int, rng: np.random.Generator) -> Floats:
        """Draws of covariance S."""
        requests = [(self.problem.lattice, field) for field in self.problem.fields]
        draws = self.draw_prior(requests, n_draws, rng)
        return self.mock_data(np.stack(draws, axis=1), rng)
