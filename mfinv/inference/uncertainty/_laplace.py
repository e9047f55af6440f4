"""The Gaussian that stands for the posterior: exact if the model is linear, else Laplace's."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from mfinv._support import Floats, Ints
from mfinv.errors import ConvergenceWarning
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._problem import Problem
from mfinv.inference._targets import Targets
from mfinv.inference.uncertainty._blocks import covariance
from mfinv.inference.uncertainty._rows import Rows, rows_of_pixels
from mfinv.lines import Lines
from mfinv.priors import has_terms, is_separable
from mfinv.solvers import System, cholesky, inverse_of_factor


class Laplace:
    """``S = C_d + G C_0 Gᵀ`` at the most probable field, with the ways to apply its inverse."""

    def __init__(self, problem: Problem, system: System, prediction: Floats) -> None:
        self.problem, self.system, self.prediction = problem, system, prediction
        self.jacobian, self.noise, self.variance = (
            system.jacobian,
            system.noise,
            system.noise.variance,
        )
        self.likelihood = problem._likelihood_at(prediction)
        self.is_small = problem.survey.n_pixels <= thresholds.MOST_EXACT_PIXELS
        self.is_separable, self.has_terms = is_separable(problem.prior), has_terms(problem.prior)
        self.is_nearly_separable = self.has_terms and not self.is_separable

    @functools.cached_property
    def has_rows(self) -> bool:
        """Whether each pixel, with its noise, belongs to one sightline, as :attr:`rows` assume."""
        shared = self.noise.correlated
        return self.system._anatomy.jacobian is not None and not (shared and shared.mixes_lines)

    def prior_sigma(self, targets: Targets, field: str) -> Floats:
        """The prior's standard deviation at the flattened targets."""
        return targets.evaluate(lambda lines: np.array(self.problem.prior.sigma_on(lines, field)))

    @functools.cached_property
    def rows(self) -> Rows:
        """Every pixel, in units of its own noise."""
        jacobian = self.system._anatomy.jacobian
        assert jacobian is not None
        rows = rows_of_pixels(self.problem, jacobian, self.variance)
        return rows.take(slice(None)) if self.is_small and self.has_terms else rows

    def with_noise(
        self, rows: Rows, pixels: Ints, mixing: Any = None, are_short: bool = True
    ) -> Rows:
        """Add the noise that they share to rows that are these pixels, or ``mixing`` of them."""
        if self.noise._is_white:
            return rows
        entries = (1 / np.sqrt(self.variance[pixels]), pixels, np.arange(len(pixels) + 1))
        sums = sparse.csr_array(entries, (len(pixels), len(self.variance)))
        sums = sums if mixing is None else sparse.csr_array(mixing @ sums)
        terms, shared = self.noise.terms, self.noise.correlated
        return dataclasses.replace(
            rows,
            terms=None if terms is None else np.column_stack([sums @ u for u in terms.shapes]),
            shared=None if shared is None else shared.between(sums, rows.line, are_short),
        )

    @functools.cached_property
    def whitener(self) -> Floats:
        """For a small problem, the ``U`` that makes the pixels white, in units of their noise."""
        n_pixels = len(self.variance)
        if self.has_rows:
            return inverse_of_factor(
                self.factor_of(self.with_noise(self.rows, np.arange(n_pixels)))
            )
        scale = 1 / np.sqrt(self.variance)
        block = np.array([self.system.operator.matvec(row) * scale for row in np.diag(scale)])
        return inverse_of_factor(cholesky(block))

    def factor_of(self, rows: Rows, with_terms: bool = True) -> Floats:
        """The Cholesky factor of the covariance of some rows, their noise included."""
        block = covariance(self.problem, rows, rows)
        block[np.diag_indices(len(rows))] += 1
        if rows.shared is not None:
            block += rows.shared
        if rows.terms is not None and with_terms:
            block += (rows.terms @ rows.terms.T) * np.equal.outer(rows.line, rows.line)
        return cholesky(block)

    @functools.cached_property
    def factored(self) -> System:
        """The same system with the strongest of mfinv's preconditioners."""
        return self.system._factored()

    def solve(
        self,
        rhs: Floats,
        tol: float = thresholds.ERRORS_TOL,
        is_one_of_many: bool = False,
        start: Floats | None = None,
    ) -> Floats:
        """``S⁻¹ rhs``."""
        system = self.for_many_solves if is_one_of_many else self.system
        result = system._solve(rhs, tol, start)
        if not result.converged:
            warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
        return result.x

    @functools.cached_property
    def for_many_solves(self) -> System:
        """Many solves repay a dearer preconditioner than Jacobi's, unless the user chose one."""
        method, anatomy = self.system._method, self.system._anatomy
        is_diagonal = method.is_ours and method.preconditioning.name_for(anatomy) == "jacobi"
        return self.factored if is_diagonal else self.system

    def solve_each(
        self, rhs: Floats, tol: float = thresholds.ERRORS_TOL, starts: Floats | None = None
    ) -> Floats:
        """The same for each row of ``rhs``, directly if the problem is small."""
        if not self.is_small:
            are_many = len(rhs) >= thresholds.MANY_SOLVES
            pairs = zip(rhs, [None] * len(rhs) if starts is None else starts, strict=True)
            return np.array([self.solve(row, tol, are_many, start) for row, start in pairs])
        scale = 1 / np.sqrt(self.variance)
        return np.asarray((rhs * scale) @ self.whitener.T @ self.whitener * scale)

    def draw_prior(
        self, requests: Sequence[tuple[Lines, str]], n_draws: int, rng: np.random.Generator
    ) -> list[Floats]:
        """Joint draws of the prior, less its mean, for each field on its lines."""
        return self.problem.prior.draw_jointly(requests, n_draws, rng)

    def mock_data(self, fields: Floats, rng: np.random.Generator) -> Floats:
        """``G fields + noise`` for each of a stack of draws of the prior on the lattice."""
        noise = self.likelihood.draw(self.variance, len(fields), rng)
        return np.asarray(noise + [self.jacobian.matvec(draw.ravel()) for draw in fields])

    def draw_data(self, n_draws: int, rng: np.random.Generator) -> Floats:
        """Draws of covariance S."""
        requests = [(self.problem.lattice, field) for field in self.problem.fields]
        draws = self.draw_prior(requests, n_draws, rng)
        return self.mock_data(np.stack(draws, axis=1), rng)
