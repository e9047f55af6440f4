"""The Gaussian that stands for the posterior: exact if the model is linear, else Laplace's."""

import functools
import warnings

import numpy as np
from pylops import LinearOperator

from mfinv._types import Floats
from mfinv.errors import ConvergenceWarning
from mfinv.inference._system import System
from mfinv.inference._targets import Targets
from mfinv.inference.uncertainty._rows import Rows, covariance, rows_of_pixels
from mfinv.priors import SeparablePrior
from mfinv.solvers._cholesky import cholesky, inverse_of_factor

LARGEST_BLOCK = 4096  # rows of any dense matrix: 134 MB
_LOOSEST_TOL = 1e-6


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
        return rows.take(slice(None), self.is_separable) if self.is_small else rows

    @functools.cached_property
    def whitener(self) -> Floats:
        """For a small problem, the ``U`` that makes :attr:`rows`, noise included, white."""
        return inverse_of_factor(self.factor_of(self.rows))

    def factor_of(self, rows: Rows) -> Floats:
        """The Cholesky factor of the covariance of some rows, their unit noise included."""
        block = covariance(self.problem, rows, rows)
        block[np.diag_indices(len(rows))] += 1
        return cholesky(block)

    def solve(self, rhs: Floats, tol: float = _LOOSEST_TOL) -> Floats:
        """``S⁻¹ rhs`` by conjugate gradients."""
        result = self.system.solve(rhs, tol)
        if not result.converged:
            warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
        return result.x

    def solve_many(self, rhs: Floats, tol: float = _LOOSEST_TOL) -> Floats:
        """The same for each row of ``rhs``, directly if the problem is small."""
        if not self.is_small:
            return np.array([self.solve(row, tol) for row in rhs])
        scale = 1 / np.sqrt(self.variance)
        return np.asarray((rhs * scale) @ self.whitener.T @ self.whitener * scale)

    def mock_data(self, fields: Floats, rng: np.random.Generator) -> Floats:
        """``G fields + noise`` for each of a stack of draws of the prior on the lattice."""
        noise = rng.standard_normal((len(fields), len(self.variance))) * np.sqrt(self.variance)
        return np.asarray(noise + [self.jacobian.matvec(draw.ravel()) for draw in fields])

    def draw_data(self, n_draws: int, rng: np.random.Generator) -> Floats:
        """Draws of covariance S."""
        requests = [(self.problem.lattice, field) for field in self.problem.fields]
        draws = self.problem.prior.draw_jointly(requests, n_draws, rng)
        return self.mock_data(np.stack(draws, axis=1), rng)
