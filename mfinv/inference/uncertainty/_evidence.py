"""How probable the data are under the model and the prior, in all and pixel by pixel."""

import itertools
import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from pylops import Diagonal, FunctionOperator, Identity, LinearOperator

from mfinv._support import Floats, Ints, Progress
from mfinv.errors import ConvergenceWarning
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._gauss_newton import Fit
from mfinv.inference._objective import Objective, Offset
from mfinv.inference.uncertainty._laplace import Laplace
from mfinv.inference.uncertainty._rows import Rows, covariance
from mfinv.kernels import is_exponential, is_kinked, reach
from mfinv.operators import LineTerms
from mfinv.parallel import in_parallel, serial_blas
from mfinv.solvers import (
    best_preconditioner,
    cholesky,
    conjugate_gradient,
    inverse_of_factor,
    lanczos_quadrature,
    overlaps_on_lines,
    strongest_inverse,
    whiten,
)


class Evidence(NamedTuple):
    value: float
    error: float


@serial_blas()
def log_evidence(laplace: Laplace, fit: Fit) -> Evidence:
    """``−½ (χ² + penalty + ln det S + n ln 2π)``, or its counterpart for heavy-tailed noise."""
    problem = laplace.problem
    log_determinant = exact_log_determinant(laplace)
    error = 0.0
    if log_determinant is None:
        log_determinant, error = estimate_log_determinant(laplace)
    if problem.is_linear:
        # The same as χ² + penalty, but it needs no σ, and errs by the square of the tolerance.
        misfit = laplace.team.sum(laplace.system.rhs @ laplace.solve(laplace.system.rhs))
    else:
        offset = Offset(fit.dual, problem.deviation(fit.dual))
        misfit = 2 * Objective(problem, fit.prediction).at(offset).value
    normalisation = laplace.team.sum(laplace.likelihood.normalisation(laplace.variance))
    return Evidence(-(misfit + log_determinant + normalisation) / 2, error / 2)


@serial_blas()
def whitened_residuals(laplace: Laplace) -> Floats:
    """The right-hand side r, whose covariance is S, times an inverse root of S."""
    system, diagonal = laplace.system, laplace.system.diagonal
    if laplace.has_rows and len(diagonal):
        signal = np.asarray(abs(laplace.rows.weights).sum(axis=1))
        if laplace.prior_form == "general":
            signal = signal * laplace.problem.pixel_sigma
        diagonal = system.noise.rough_diagonal + laplace.variance * signal**2
    # Any scale gives white results. One near the diagonal's keeps each with its own pixel.
    scale = Diagonal(1 / np.sqrt(diagonal))
    if system.noise.terms is not None:
        scale = _shrinking(system.noise.terms.scaled(1 / np.sqrt(diagonal))) @ scale
    return whiten(scale @ system.operator @ scale.H, scale.matvec(system.rhs), team=laplace.team)


def _shrinking(terms: LineTerms) -> LinearOperator:
    """``(I + U Uᵀ)^(−½)``, without which free terms would stall the search for a root."""
    n_pixels = terms.shape[0]
    values, vectors = np.linalg.eigh(overlaps_on_lines(terms, Identity(n_pixels)))
    root = np.sqrt(1 + values.clip(0))
    cores = vectors / (root * (1 + root))[:, None] @ vectors.mT

    def product(x: Floats) -> Floats:
        return x - terms.forward(np.einsum("lij,lj->li", cores, terms.backward(x)))

    return FunctionOperator(product, product, n_pixels)


def exact_log_determinant(laplace: Laplace) -> float | None:
    """ln det S, or ``None`` if that would take too long."""
    prior, team, is_white = laplace.problem.prior, laplace.team, laplace.noise.is_white
    noise = team.sum(np.log(laplace.variance).sum())
    independent = prior.across is None or laplace.census.n_sightlines == 1
    if not (laplace.prior_form == "separable" and (independent or is_white) and laplace.has_rows):
        if not laplace.is_small:
            return None
        return noise - 2 * float(np.log(laplace.whitener.diagonal()).sum())
    is_banded = best_preconditioner(laplace.system) == "line_factor"
    if independent and is_banded and is_exponential(prior.along) and not laplace.noise.correlated:
        return _preconditioner(laplace)[1]
    white = _of_each_line(laplace) if independent else _of_bundle(laplace)
    return None if white is None else noise + white


def estimate_log_determinant(laplace: Laplace) -> tuple[float, float]:
    """ln det S and its standard error, from probes that are the same on every call.

    With a preconditioner ``P`` and ``M = P^½ S P^½``, ``ln det S = tr ln M − ln det P``. For ``b``
    of covariance S, ``P^½ b`` has covariance M, so the quadrature of ``ln(x) / x`` has that trace
    as its mean. Where ``tr M = n`` by construction, ``ln x − x + 1`` has it too, with far less
    scatter.
    """
    preconditioner, known, has_unit_diagonal = _preconditioner(laplace)
    problem, rng = laplace.problem, np.random.default_rng(0)

    def function(x: Floats) -> Floats:
        return (np.log(x) - has_unit_diagonal * (x - 1)) / x

    traces: list[float] = []
    error = math.inf
    most = min(thresholds.MOST_PROBES, thresholds.MOST_PROBED_PIXELS / laplace.census.n_pixels)
    with Progress("evidence", unit="probe") as progress:
        while not traces or (error > thresholds.WANTED_LOG_ERROR and len(traces) < most):
            for probe in laplace.draw_data(thresholds.PROBES_AT_ONCE, rng):
                solve = conjugate_gradient(
                    laplace.system.operator,
                    probe,
                    preconditioner,
                    tol=thresholds.QUADRATURE_TOL,
                    max_iterations=problem.settings.max_iterations,
                    comm=laplace.team.comm,
                    warn=False,
                )
                if not solve.converged:
                    warnings.warn(f"evidence: {solve.message}", ConvergenceWarning, stacklevel=2)
                size = laplace.team.sum(probe @ preconditioner.matvec(probe))
                traces.append(size * lanczos_quadrature(solve, function))
                progress.advance()
            error = float(np.std(traces, ddof=1)) / math.sqrt(len(traces))
    return known + float(np.mean(traces)), error


def _preconditioner(laplace: Laplace) -> tuple[LinearOperator, float, bool]:
    """The strongest P, ``−ln det P``, and whether ``tr(P S)`` is the number of pixels."""
    inverse = strongest_inverse(laplace.system)
    jacobian = laplace.system.explicit_jacobian
    is_exact = laplace.sees_one_point and laplace.everywhere(
        (jacobian and jacobian.weights.shape[1] == 1) or not is_kinked(laplace.problem.prior.along)
    )
    has_unit_diagonal = is_exact and laplace.prior_form == "separable" and laplace.noise.is_white
    return inverse, laplace.team.sum(inverse.log_determinant), has_unit_diagonal


def _of_each_line(laplace: Laplace) -> float | None:
    """``ln det`` of the whitened S, if sightlines are independent and not too long."""
    offsets = laplace.problem.survey.offsets
    low, high = _ranges(laplace)
    # Shared noise may link the whole of a sightline.
    chains: list[list[Ints]] = [
        _blocks(line, low[line], high[line]) if laplace.noise.is_white else [line]
        for line in itertools.starmap(np.arange, itertools.pairwise(offsets))
    ]
    largest = max((len(block) for chain in chains for block in chain), default=0)
    if laplace.team.max(largest) > thresholds.LARGEST_BLOCK:
        return None

    def of_line(line: int, _: int) -> float:
        return _of_chain(laplace, map(laplace.rows_at, chains[line]))

    return laplace.team.sum(sum(in_parallel(of_line, len(chains), np.inf)))


def _of_bundle(laplace: Laplace) -> float | None:
    """The same for correlated sightlines, if they are few enough to be taken slab by slab."""
    census = laplace.census
    if census.n_pixels * thresholds.SMALLEST_BLOCK**2 > thresholds.AFFORDABLE_DETERMINANT:
        return None
    z, low, high = census.all_pixels(np.array([laplace.problem.survey.z, *_ranges(laplace)]))
    order = np.argsort(z, kind="stable")
    blocks = _blocks(order, low[order], high[order])
    sizes = np.array([len(block) for block in blocks], dtype=float)
    is_dear = (sizes**3).sum() > thresholds.AFFORDABLE_DETERMINANT and not laplace.is_small
    if is_dear or sizes.max() > thresholds.LARGEST_BLOCK:
        return None
    place = np.full(census.n_pixels, -1)  # of each pixel among this rank's own
    place[census.own_pixels] = np.arange(len(laplace.variance))
    own = (place[block][place[block] >= 0] for block in blocks)
    rows = (laplace.gathered(laplace.rows_at(pixels) if len(pixels) else None) for pixels in own)
    return _of_chain(laplace, rows)


def _ranges(laplace: Laplace) -> tuple[Floats, Floats]:
    """For each pixel, where the gas that it sees begins, and where its correlations end."""
    low = laplace.problem.survey.z.copy()
    high = low.copy()
    largest = 1.0
    if len(low):
        weights, z = laplace.rows.weights, laplace.rows.z
        seen = np.flatnonzero(np.diff(weights.indptr))
        low[seen] = z[np.minimum.reduceat(weights.indices, weights.indptr[seen])]
        high[seen] = z[np.maximum.reduceat(weights.indices, weights.indptr[seen])]
        largest = max(float(abs(weights).sum(axis=1).max()) ** 2, largest)
    negligible = thresholds.NEGLIGIBLE_LINK / laplace.team.max(largest)
    return low, high + reach(laplace.problem.prior.along, negligible)


def _blocks(pixels: Ints, low: Floats, high: Floats) -> list[Ints]:
    """Cut pixels in order of z into blocks that are correlated only with the next."""
    low = np.minimum.accumulate(low[::-1])[::-1]
    high = np.maximum.accumulate(high)
    reached = np.searchsorted(low, high, side="right")
    edges = [0]
    while edges[-1] < len(pixels):
        edges.append(max(edges[-1] + thresholds.SMALLEST_BLOCK, reached[max(edges[-1] - 1, 0)]))
    return [pixels[start:stop] for start, stop in itertools.pairwise(edges)]


def _of_chain(laplace: Laplace, blocks: Iterator[Rows]) -> float:
    """``ln det`` of a block-tridiagonal stretch of the whitened S, by block elimination."""
    earlier = next(blocks)
    factor = laplace.factor_of(earlier)
    total = np.log(factor.diagonal()).sum()
    for rows in blocks:
        link = inverse_of_factor(factor) @ covariance(laplace.problem, earlier, rows)
        own = covariance(laplace.problem, rows, rows) + np.eye(len(rows))
        factor = cholesky(own - link.T @ link)
        earlier = rows
        total += np.log(factor.diagonal()).sum()
    return 2 * float(total)
