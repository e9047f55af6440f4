"""Other ways to the same Wiener filter, written with care but with none of mfinv's solver."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pylops
from scipy import linalg, sparse
from scipy.interpolate import BarycentricInterpolator
from scipy.sparse.linalg import cg
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import mfinv


def dense_cholesky(survey, prior, grid):
    line, z = survey.sightline, survey.z
    system = prior.sigma**2 * prior.along(abs(z[:, None] - z))
    system *= prior.across(cdist(survey.xy, survey.xy))[np.ix_(line, line)]
    system[np.diag_indices(len(z))] += survey.sigma**2
    weights = linalg.cho_solve(linalg.cho_factor(system.T, overwrite_a=True), survey.values)
    along = weights[:, None] * prior.along(abs(z[:, None] - grid.z))
    return _across_to_grid(np.add.reduceat(along, survey.offsets[:-1]), survey, prior, grid)


def plain_pylops(survey, prior, grid, tol):
    """The same lattice and Jacobi preconditioner as mfinv's, from stock operators."""
    step = prior.along.length / 3
    nodes = np.arange(survey.z.min() - 3 * step, survey.z.max() + 4 * step, step)
    dims = (survey.n_sightlines, len(nodes))
    position = (survey.z - nodes[0]) / step
    first = position.astype(int) - 2
    weights = BarycentricInterpolator(np.arange(6), np.eye(6))(position - first)
    columns = (survey.sightline * len(nodes) + first)[:, None] + np.arange(6)
    rows = (weights.ravel(), columns.ravel(), 6 * np.arange(survey.n_pixels + 1))
    g = pylops.MatrixMult(sparse.csr_matrix(rows, (survey.n_pixels, dims[0] * dims[1])))
    taps = prior.along(step * abs(np.arange(-18, 19)))
    along = pylops.signalprocessing.Convolve1D(dims, taps, offset=18, axis=-1)
    across = pylops.MatrixMult(prior.across(cdist(survey.xy, survey.xy)), otherdims=dims[1])
    system = pylops.Diagonal(survey.sigma**2) + g @ (prior.sigma**2 * across @ along) @ g.H
    jacobi = pylops.Diagonal(1 / (survey.sigma**2 + prior.sigma**2))
    solution, _ = cg(system, survey.values, rtol=tol, M=jacobi)
    on_lines = g.rmatvec(solution).reshape(dims) @ prior.along(abs(nodes[:, None] - grid.z))
    return _across_to_grid(on_lines, survey, prior, grid)


def bandwidth():
    """Bytes a second in ``a += b`` on every core, with arrays far larger than the cache."""
    n_threads, best = mfinv.get_threads(), np.inf
    a, b = np.ones((2, n_threads, 60_000_000 // n_threads))
    with ThreadPoolExecutor(n_threads) as pool:
        for _ in range(7):
            start = time.perf_counter()
            list(pool.map(np.add, a, b, a))
            best = min(best, time.perf_counter() - start)
    return 3 * a.nbytes / best


def arithmetic():
    """Operations a second in BLAS's product of large matrices, on mfinv's threads."""
    a, best = np.ones((3000, 3000)), np.inf
    with threadpool_limits(mfinv.get_threads()):
        for _ in range(3):
            start = time.perf_counter()
            a @ a
            best = min(best, time.perf_counter() - start)
    return 2 * len(a) ** 3 / best


def _across_to_grid(on_lines, survey, prior, grid):
    across = prior.sigma**2 * prior.across(cdist(grid.xy, survey.xy))
    return (across @ on_lines).reshape(grid.shape)
