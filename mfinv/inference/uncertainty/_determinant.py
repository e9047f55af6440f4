"""ln det S: exact where that is cheap, by stochastic Lanczos quadrature elsewhere."""

import itertools
import math
import warnings

import numpy as np
from pylops import LinearOperator

from mfinv._support import Floats, Ints, Progress
from mfinv.errors import ConvergenceWarning
from mfinv.inference.uncertainty._blocks import covariance
from mfinv.inference.uncertainty._linearised import LARGEST_BLOCK, Linearised
from mfinv.kernels import is_exponential, is_kinked, reach
from mfinv.parallel import in_parallel
from mfinv.solvers import (
    LineFactor,
    SparseInverse,
    cholesky,
    conjugate_gradient,
    inverse_of_factor,
    lanczos_quadrature,
)

_AFFORDABLE = 4e10  # the sum of the cubes of the blocks' sizes: a few seconds
_SMALLEST_BLOCK = 192
_NEGLIGIBLE = 1e-5  # covariance, in units of the noise
_PROBES_AT_ONCE, _MOST_PROBES, _MOST_PROBED_PIXELS = 12, 256, 4e6
_WANTED_ERROR = 0.5
_QUADRATURE_TOL = 1e-3  # the quadrature's own error is about the square of this


def exact_log_determinant(linearised: Linearised) -> float | None:
    """ln det S, or ``None`` if that would take too long."""
    problem, prior = linearised.problem, linearised.problem.prior
    noise = float(np.log(linearised.variance).sum())
    if not linearised.is_separable:
        if not linearised.is_small:
            return None
        return noise - 2 * float(np.log(linearised.whitener.diagonal()).sum())
    independent = prior.across is None or problem.survey.n_sightlines == 1
    factor = linearised.system.preconditioner
    if independent and is_exponential(prior.along) and isinstance(factor, LineFactor):
        return factor.log_determinant
    survey = problem.survey
    if independent:
        orders = np.split(np.arange(survey.n_pixels), survey.offsets[1:-1])
    elif survey.n_pixels * _SMALLEST_BLOCK**2 > _AFFORDABLE:
        return None
    else:
        orders = [np.argsort(survey.z, kind="stable")]
    low, high = _ranges(linearised)
    chains = [_blocks(order, low[order], high[order]) for order in orders]
    sizes = np.array([len(block) for chain in chains for block in chain], dtype=float)
    is_dear = not independent and (sizes**3).sum() > _AFFORDABLE
    if sizes.max() > LARGEST_BLOCK or (is_dear and not linearised.is_small):
        return None
    return noise + sum(in_parallel(lambda i, _: _of_chain(linearised, chains[i]), len(chains), 1e9))


def estimate_log_determinant(linearised: Linearised) -> tuple[float, float]:
    """ln det S and its standard error, from probes that are the same on every call.

    With a preconditioner ``P`` and ``M = P^½ S P^½``, ``ln det S = tr ln M − ln det P``. For ``b``
    of covariance S, ``P^½ b`` has covariance M, so the quadrature of ``ln(x) / x`` has that trace
    as its mean. Where ``tr M = n`` by construction, ``ln x − x + 1`` has it too, with far less
    scatter.
    """
    preconditioner, known, has_unit_diagonal = _preconditioner(linearised)
    problem, rng = linearised.problem, np.random.default_rng(0)

    def function(x: Floats) -> Floats:
        return (np.log(x) - has_unit_diagonal * (x - 1)) / x

    traces: list[float] = []
    error, most = math.inf, min(_MOST_PROBES, _MOST_PROBED_PIXELS / problem.survey.n_pixels)
    with Progress("evidence", unit="probe") as progress:
        while not traces or (error > _WANTED_ERROR and len(traces) < most):
            for probe in linearised.draw_data(_PROBES_AT_ONCE, rng):
                solve = conjugate_gradient(
                    linearised.system.operator,
                    probe,
                    preconditioner,
                    tol=_QUADRATURE_TOL,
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


def _preconditioner(linearised: Linearised) -> tuple[LinearOperator, float, bool]:
    """The strongest P, ``−ln det P``, and whether ``tr(P S)`` is the number of pixels."""
    jacobian, problem = linearised.jacobian, linearised.problem
    result = linearised.factored.preconditioner
    assert result is not None
    if isinstance(result, LineFactor):
        return result, result.log_determinant, False
    if isinstance(result, SparseInverse):
        is_exact = jacobian.weights.shape[1] == 1 or not is_kinked(problem.prior.along)
        return result, result.log_determinant, is_exact and linearised.is_separable
    return result, -np.log(result.matvec(np.ones(result.shape[0]))).sum(), False


def _ranges(linearised: Linearised) -> tuple[Floats, Floats]:
    """For each pixel, where the gas that it sees begins, and where its correlations end."""
    rows, z = linearised.rows, linearised.problem.survey.z
    weights, seen = rows.weights, np.flatnonzero(np.diff(rows.weights.indptr))
    low, high = z.copy(), z.copy()
    low[seen] = rows.z[np.minimum.reduceat(weights.indices, weights.indptr[seen])]
    high[seen] = rows.z[np.maximum.reduceat(weights.indices, weights.indptr[seen])]
    largest = max(float(abs(weights).sum(axis=1).max()) ** 2, 1.0)
    return low, high + reach(linearised.problem.prior.along, _NEGLIGIBLE / largest)


def _blocks(pixels: Ints, low: Floats, high: Floats) -> list[Ints]:
    """Cut pixels in order of z into blocks that are correlated only with the next."""
    low, high = np.minimum.accumulate(low[::-1])[::-1], np.maximum.accumulate(high)
    edges, reached = [0], np.searchsorted(low, high, side="right")
    while edges[-1] < len(pixels):
        edges.append(max(edges[-1] + _SMALLEST_BLOCK, reached[max(edges[-1] - 1, 0)]))
    return [pixels[start:stop] for start, stop in itertools.pairwise(edges)]


def _of_chain(linearised: Linearised, blocks: list[Ints]) -> float:
    """``ln det`` of a block-tridiagonal stretch of the whitened S, by block elimination."""
    rows = linearised.rows.take(blocks[0])
    factor = linearised.factor_of(rows)
    total = np.log(factor.diagonal()).sum()
    for block in blocks[1:]:
        earlier, rows = rows, linearised.rows.take(block)
        link = inverse_of_factor(factor) @ covariance(linearised.problem, earlier, rows)
        own = covariance(linearised.problem, rows, rows) + np.eye(len(rows))
        factor = cholesky(own - link.T @ link)
        total += np.log(factor.diagonal()).sum()
    return 2 * float(total)
