"""ln det S: exact where that is cheap, by stochastic Lanczos quadrature elsewhere."""

import itertools
import math
import warnings

import numpy as np
from pylops import LinearOperator

from mfinv._support import Floats, Ints, Progress
from mfinv.errors import ConvergenceWarning
from mfinv.inference import _thresholds as thresholds
from mfinv.inference.uncertainty._blocks import covariance
from mfinv.inference.uncertainty._laplace import Laplace
from mfinv.kernels import is_exponential, is_kinked, reach
from mfinv.parallel import in_parallel
from mfinv.solvers import (
    cholesky,
    conjugate_gradient,
    inverse_of_factor,
    lanczos_quadrature,
)


def exact_log_determinant(laplace: Laplace) -> float | None:
    """ln det S, or ``None`` if that would take too long."""
    problem, prior = laplace.problem, laplace.problem.prior
    noise = float(np.log(laplace.variance).sum())
    independent = prior.across is None or problem.survey.n_sightlines == 1
    if not (laplace.is_separable and (independent or laplace.noise._is_white) and laplace.has_rows):
        if not laplace.is_small:
            return None
        return noise - 2 * float(np.log(laplace.whitener.diagonal()).sum())
    is_banded = laplace.system._anatomy.strongest == "line_factor"
    if independent and is_banded and is_exponential(prior.along) and not laplace.noise.correlated:
        return _preconditioner(laplace)[1]
    survey = problem.survey
    if independent:
        orders = np.split(np.arange(survey.n_pixels), survey.offsets[1:-1])
    elif survey.n_pixels * thresholds.SMALLEST_BLOCK**2 > thresholds.AFFORDABLE_DETERMINANT:
        return None
    else:
        orders = [np.argsort(survey.z, kind="stable")]
    low, high = _ranges(laplace)
    # Shared noise may link the whole of a sightline.
    is_white = laplace.noise._is_white
    chains: list[list[Ints]] = [
        _blocks(order, low[order], high[order]) if is_white else [order] for order in orders
    ]
    sizes = np.array([len(block) for chain in chains for block in chain], dtype=float)
    is_dear = not independent and (sizes**3).sum() > thresholds.AFFORDABLE_DETERMINANT
    if sizes.max() > thresholds.LARGEST_BLOCK or (is_dear and not laplace.is_small):
        return None
    return noise + sum(in_parallel(lambda i, _: _of_chain(laplace, chains[i]), len(chains), 1e9))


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
    error, most = (
        math.inf,
        min(thresholds.MOST_PROBES, thresholds.MOST_PROBED_PIXELS / problem.survey.n_pixels),
    )
    with Progress("evidence", unit="probe") as progress:
        while not traces or (error > thresholds.WANTED_LOG_ERROR and len(traces) < most):
            for probe in laplace.draw_data(thresholds.PROBES_AT_ONCE, rng):
                solve = conjugate_gradient(
                    laplace.system.operator,
                    probe,
                    preconditioner,
                    tol=thresholds.QUADRATURE_TOL,
                    max_iterations=problem.settings.max_iterations,
                    warn=False,
                )
                if not solve.converged:
                    warnings.warn(f"evidence: {solve.message}", ConvergenceWarning, stacklevel=2)
                size = probe @ preconditioner.matvec(probe)
                traces.append(size * lanczos_quadrature(solve, function))
                progress.advance()
            error = float(np.std(traces, ddof=1)) / math.sqrt(len(traces))
    return known + float(np.mean(traces)), error


def _preconditioner(laplace: Laplace) -> tuple[LinearOperator, float, bool]:
    """The strongest P, ``−ln det P``, and whether ``tr(P S)`` is the number of pixels."""
    system = (
        laplace.factored._factored()
    )  # solves may have escalated the first past any determinant
    result, jacobian = system.preconditioner, system._anatomy.jacobian
    assert result is not None
    is_exact = (
        jacobian is not None
        and jacobian._sees_one_point
        and (jacobian.weights.shape[1] == 1 or not is_kinked(laplace.problem.prior.along))
    )
    return (
        result,
        result.log_determinant,
        is_exact and laplace.is_separable and laplace.noise._is_white,
    )


def _ranges(laplace: Laplace) -> tuple[Floats, Floats]:
    """For each pixel, where the gas that it sees begins, and where its correlations end."""
    rows, z = laplace.rows, laplace.problem.survey.z
    weights, seen = rows.weights, np.flatnonzero(np.diff(rows.weights.indptr))
    low, high = z.copy(), z.copy()
    low[seen] = rows.z[np.minimum.reduceat(weights.indices, weights.indptr[seen])]
    high[seen] = rows.z[np.maximum.reduceat(weights.indices, weights.indptr[seen])]
    largest = max(float(abs(weights).sum(axis=1).max()) ** 2, 1.0)
    return low, high + reach(laplace.problem.prior.along, thresholds.NEGLIGIBLE_LINK / largest)


def _blocks(pixels: Ints, low: Floats, high: Floats) -> list[Ints]:
    """Cut pixels in order of z into blocks that are correlated only with the next."""
    low, high = np.minimum.accumulate(low[::-1])[::-1], np.maximum.accumulate(high)
    edges, reached = [0], np.searchsorted(low, high, side="right")
    while edges[-1] < len(pixels):
        edges.append(max(edges[-1] + thresholds.SMALLEST_BLOCK, reached[max(edges[-1] - 1, 0)]))
    return [pixels[start:stop] for start, stop in itertools.pairwise(edges)]


def _of_chain(laplace: Laplace, blocks: list[Ints]) -> float:
    """``ln det`` of a block-tridiagonal stretch of the whitened S, by block elimination."""
    rows = laplace.with_noise(laplace.rows.take(blocks[0]), blocks[0])
    factor = laplace.factor_of(rows)
    total = np.log(factor.diagonal()).sum()
    for block in blocks[1:]:
        earlier, rows = rows, laplace.rows.take(block)
        link = inverse_of_factor(factor) @ covariance(laplace.problem, earlier, rows)
        own = covariance(laplace.problem, rows, rows) + np.eye(len(rows))
        factor = cholesky(own - link.T @ link)
        total += np.log(factor.diagonal()).sum()
    return 2 * float(total)
