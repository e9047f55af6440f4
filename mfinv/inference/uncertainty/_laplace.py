"""The Gaussian that stands for the posterior: exact if the model is linear, else Laplace's."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy import sparse

from mfinv._support import Floats, Ints, Progress
from mfinv.errors import ConvergenceWarning
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._problem import Problem
from mfinv.inference._targets import Targets
from mfinv.inference.uncertainty._blocks import covariance
from mfinv.inference.uncertainty._rows import Rows, pooled, rows_of_pixels
from mfinv.lines import Lines
from mfinv.parallel import ALONE, Team
from mfinv.priors import has_terms, is_separable
from mfinv.solvers import CGResult, Method, Solver, System, cholesky, inverse_of_factor


class Laplace:
    """``S = C_d + G C_0 Gᵀ`` at the most probable field, with the ways to apply its inverse.

    Under MPI, vectors over pixels are this rank's, and all ranks must solve and draw together.
    Every attribute that a decision could rest on is the same on all of them.

    Attributes
    ----------
    lattice : Lines
        The sightlines of all ranks, in the order of the ``census``.
    signal : ndarray
        Each pixel's signed standard deviation under the prior.
    has_rows : bool
        Whether each pixel, with its noise, belongs to one sightline, as :attr:`rows` assume.
    sees_one_point : bool
        Whether, moreover, each pixel sees the field at its own position alone.
    """

    def __init__(self, problem: Problem, system: System, prediction: Floats) -> None:
        self.problem, self.system, self.prediction = problem, system, prediction
        self.jacobian, self.noise, self.solver = system.jacobian, system.noise, Solver(system)
        self.variance, self.signal = system.noise.variance, self.solver.anatomy.signal
        self.likelihood = problem._likelihood_at(prediction)
        self.team, self.census, self.lattice = problem.team, self.likelihood.census, problem.lattice
        if self.team.size > 1:
            self.lattice = Lines(self.census.xy, problem.lattice.z, problem.lattice.frame)
        self.is_small = self.census.n_pixels <= thresholds.MOST_EXACT_PIXELS
        self.is_separable, self.has_terms = is_separable(problem.prior), has_terms(problem.prior)
        self.is_nearly_separable = self.has_terms and not self.is_separable
        self._explicit, shared = self.solver.anatomy.jacobian, self.noise.correlated
        self.has_rows = self.everywhere(self._explicit and not (shared and shared.mixes_lines))
        self.sees_one_point = self.everywhere(self._explicit and self._explicit._sees_one_point)

    @classmethod
    def of_linear(cls, problem: Problem, earlier: Method | None, helpers: Team) -> Self:
        """For a linear problem, whose S needs no fit, ready for a few dozen rough solves.

        The ``earlier`` method of a similar one saves part of the work on a preconditioner.
        ``helpers`` are as in :meth:`solve_each`.
        """
        system = problem.linearise()
        if earlier is not None:
            system = problem._system(system.jacobian, system.noise, system.rhs, earlier)
        laplace = cls(problem, Solver(system).for_many().system, problem.survey.values)
        laplace.is_small &= laplace.census.n_pixels <= thresholds.MOST_PIXELS_FOR_DIRECT_SOLVES
        if earlier is None and not laplace.is_small:
            laplace.solver.prepare(helpers)
        return laplace

    def everywhere(self, is_true: object) -> bool:
        """Whether something holds on every rank that has any pixel."""
        return not self.team.any(len(self.variance) and not is_true)

    @property
    def z_range(self) -> tuple[float, float]:
        """The least z of any pixel, and how far beyond it the greatest lies."""
        z = self.problem.survey.z
        low = self.team.min(z.min(initial=np.inf))
        return low, self.team.max(z.max(initial=-np.inf)) - low

    def prior_sigma(self, targets: Targets, field: str) -> Floats:
        """The prior's standard deviation at the flattened targets."""
        return targets.evaluate(lambda lines: np.array(self.problem.prior.sigma_on(lines, field)))

    @functools.cached_property
    def rows(self) -> Rows:
        """This rank's pixels, if it has any, in units of their own noise."""
        assert self._explicit is not None
        rows = rows_of_pixels(self.problem, self._explicit, self.variance)
        return rows.take(slice(None)) if self.is_small and self.has_terms else rows

    def rows_at(self, pixels: Ints) -> Rows:
        """Some of this rank's pixels, with all their noise."""
        return self.with_noise(self.rows.take(pixels, self.has_terms), pixels)

    def pooled(self, parts: Sequence[Rows | None]) -> Rows | None:
        """The rows that each rank made, as one set."""
        return pooled(parts, self.lattice, self.census)

    def gathered(self, own: Rows | None) -> Rows:
        """The same on every rank, each of which brings any rows of its own."""
        rows = self.pooled(self.team.gather(own))
        assert rows is not None
        return rows

    @functools.cached_property
    def all_rows(self) -> Rows:
        """For a small problem, the pixels of all ranks with all their noise."""
        pixels = np.arange(len(self.variance))
        return self.gathered(self.with_noise(self.rows, pixels) if len(pixels) else None)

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
        if self.has_rows:
            return inverse_of_factor(self.factor_of(self.all_rows))
        census, scale = self.census, 1 / np.sqrt(self.variance)
        units = np.eye(census.n_pixels)[:, census.own_pixels] * scale
        block = np.array([self.system.operator.matvec(row) * scale for row in units])
        return inverse_of_factor(cholesky(census.all_pixels(block)))

    def factor_of(self, rows: Rows, with_terms: bool = True) -> Floats:
        """The Cholesky factor of the covariance of some rows, their noise included."""
        block = covariance(self.problem, rows, rows)
        block[np.diag_indices(len(rows))] += 1
        if rows.shared is not None:
            block += rows.shared
        if rows.terms is not None and with_terms:
            block += (rows.terms @ rows.terms.T) * np.equal.outer(rows.line, rows.line)
        return cholesky(block)

    def solve(self, rhs: Floats, tol: float = thresholds.ERRORS_TOL) -> Floats:
        """``S⁻¹ rhs``."""
        return _checked(self.solver.solve(rhs, tol))

    @functools.cached_property
    def _for_many(self) -> Solver:
        return self.solver.for_many()

    def solve_each(
        self,
        rhs: Floats,
        tol: float = thresholds.ERRORS_TOL,
        starts: Floats | None = None,
        helpers: Team = ALONE,
    ) -> Floats:
        """The same for each row of ``rhs``, directly if the problem is small.

        ``helpers`` are ranks that each hold this same problem whole, and that share out the rows.
        """
        if self.is_small:
            scale, census = 1 / np.sqrt(self.variance), self.census
            solved = census.all_pixels(rhs * scale) @ self.whitener.T @ self.whitener
            return np.asarray(solved[:, census.own_pixels] * scale)
        solver = self._for_many if len(rhs) >= thresholds.MANY_SOLVES else self.solver
        with Progress("solves", len(rhs), "system") as progress:

            def solve(row: int) -> CGResult:
                result = solver.solve(rhs[row], tol, None if starts is None else starts[row])
                progress.advance(helpers.size)
                return result

            return np.array([_checked(result) for result in helpers.map(solve, len(rhs))])

    def draw_with_data(
        self, requests: Sequence[tuple[Lines, str]], n_draws: int, rng: np.random.Generator
    ) -> tuple[list[Floats], Floats]:
        """Draws of the prior less its mean, for each field on its lines, and mock data of them."""
        unknowns = [(self.lattice, field) for field in self.problem.fields]
        draws = self.problem.prior.draw_jointly([*unknowns, *requests], n_draws, rng)
        fields = np.stack([draws.pop(0)[:, self.census.own_lines] for _ in unknowns], axis=1)
        noise = self.likelihood.draw(self.variance, n_draws, rng)
        return draws, noise + [self.jacobian.matvec(draw.ravel()) for draw in fields]

    def draw_data(self, n_draws: int, rng: np.random.Generator) -> Floats:
        """Draws of covariance S."""
        return self.draw_with_data([], n_draws, rng)[1]


def _checked(result: CGResult) -> Floats:
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=3)
    return result.x
