"""The Gaussian that stands for the posterior: exact if the model is linear, else Laplace's."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
from scipy import sparse

from mfinv._support import Floats, Ints, Progress
from mfinv.errors import ConvergenceWarning
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._problem import Problem
from mfinv.inference._targets import Targets
from mfinv.inference.uncertainty._rows import Rows, covariance, pooled, rows_of_pixels
from mfinv.lines import Lines
from mfinv.parallel import ALONE, Team
from mfinv.priors import Prior, abilities
from mfinv.solvers import (
    CGResult,
    IterativeSolver,
    System,
    cholesky,
    for_many_solves,
    inverse_of_factor,
    prepare,
)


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
    is_small : bool
        Whether there are at most ``most_direct_pixels``, so that S is factorised whole.
    prior_form : {"separable", "terms", "general"}
        Whether the prior's correlation is one product of kernels along and across the line of
        sight, a short sum of such terms, or neither.
    has_rows : bool
        Whether each pixel, with its noise, belongs to one sightline, as :attr:`rows` assume.
    sees_one_point : bool
        Whether each pixel sees the field at its own position alone.
    """

    def __init__(
        self,
        problem: Problem,
        system: System,
        prediction: Floats,
        most_direct_pixels: int | None = None,
    ) -> None:
        self.problem = problem
        self.system = system
        self.prediction = prediction
        self.jacobian = system.jacobian
        self.noise = system.noise
        self.variance = system.noise.variance
        self.signal = system.signal
        self.likelihood = problem.likelihood.at(prediction)
        self.team = problem.team
        self.census = self.likelihood.census
        self.lattice = problem.lattice
        if self.team.size > 1:
            self.lattice = Lines(self.census.xy, problem.lattice.z, problem.lattice.frame)

        if most_direct_pixels is None:
            most_direct_pixels = thresholds.MOST_EXACT_PIXELS
        self.is_small = self.census.n_pixels <= most_direct_pixels
        self.prior_form = _form_of(problem.prior)
        self._explicit = system.explicit_jacobian
        noise_mixes_lines = self.noise.correlated and self.noise.correlated.mixes_lines
        self.has_rows = self.everywhere(self._explicit and not noise_mixes_lines)
        self.sees_one_point = self.everywhere(self._explicit and self._explicit.sees_one_point)

    @classmethod
    def of_linear(cls, problem: Problem, earlier: IterativeSolver | None, helpers: Team) -> Self:
        """For a linear problem, whose S needs no fit, ready for a few dozen rough solves.

        The ``earlier`` solver of a similar one saves part of the work on a preconditioner.
        ``helpers`` are as in :meth:`solve_each`.
        """
        system = problem.linearise()
        if earlier is not None:
            system = problem.system(system.jacobian, system.noise, system.rhs, earlier)
        system = for_many_solves(system)
        most_direct_pixels = min(
            thresholds.MOST_PIXELS_FOR_DIRECT_SOLVES, thresholds.MOST_EXACT_PIXELS
        )
        laplace = cls(problem, system, problem.survey.values, most_direct_pixels)
        if earlier is None and not laplace.is_small:
            prepare(system, helpers)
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
        return (
            self.take(rows, slice(None)) if self.is_small and self.prior_form != "general" else rows
        )

    def take(self, rows: Rows, chosen: Ints | slice) -> Rows:
        """Some rows. A general prior is quickest on even nodes, so there unused ones stay."""
        return rows.take(chosen, gaps=self.prior_form != "general")

    def rows_at(self, pixels: Ints) -> Rows:
        """Some of this rank's pixels, with all their noise."""
        return self.with_noise(self.take(self.rows, pixels), pixels)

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
        if self.noise.is_white:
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
        return _checked(self.system.solver.solve(self.system, rhs, tol))

    @functools.cached_property
    def _for_many(self) -> System:
        return for_many_solves(self.system)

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
            scale = 1 / np.sqrt(self.variance)
            solved = self.census.all_pixels(rhs * scale) @ self.whitener.T @ self.whitener
            return np.asarray(solved[:, self.census.own_pixels] * scale)
        system = self._for_many if len(rhs) >= thresholds.MANY_SOLVES else self.system
        with Progress("solves", len(rhs), "system") as progress:

            def solve(row: int) -> CGResult:
                start = None if starts is None else starts[row]
                result = system.solver.solve(system, rhs[row], tol, start)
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


def _form_of(prior: Prior) -> Literal["separable", "terms", "general"]:
    if abilities(prior).is_separable:
        return "separable"
    return "terms" if abilities(prior).has_terms else "general"


def _checked(result: CGResult) -> Floats:
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=3)
    return result.x
