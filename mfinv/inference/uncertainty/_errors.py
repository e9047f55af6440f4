"""Standard deviations, by whichever method suits the size of the problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from mfinv._support import Floats, Ints, Seed
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._mapping import CrossCovariance
from mfinv.inference._targets import Targets
from mfinv.inference.uncertainty._covariance import PosteriorCovariance
from mfinv.inference.uncertainty._laplace import Laplace
from mfinv.inference.uncertainty._local import LocalSolver
from mfinv.inference.uncertainty._planes import explained_in_planes, suits_planes
from mfinv.inference.uncertainty._samples import scatter_of_samples
from mfinv.inference.uncertainty._window import Window
from mfinv.kernels import reach
from mfinv.parallel import serial_blas
from mfinv.priors import DENSITY, Accuracy, independent_kernel, is_homogeneous


@dataclass(frozen=True, eq=False, repr=False)
class Errors:
    """Standard deviations, and how far to trust them.

    Attributes
    ----------
    std : ndarray
    method : {"exact", "local solves", "planes", "samples"}
    relative_error : float
        The rms error of ``std``, as a fraction. For local solves and planes it is measured against
        exact solves at a few dozen of the points.
    """

    std: Floats
    method: str = "exact"
    relative_error: float = 0.0

    @property
    def variance(self) -> Floats:
        """The square of ``std``."""
        return np.square(self.std)

    @property
    def quality(self) -> str:
        """The method and its error, in words."""
        if self.method == "exact":
            return "exact"
        return f"an estimate from {self.method}, about {self.relative_error:.2%} rms from exact"

    def __repr__(self) -> str:
        if self.std.size < 2:
            return f"Errors(std {self.std}; {self.quality})"
        span = f"{self.std.min():.3g} to {self.std.max():.3g}"
        return f"Errors(std {span}, shape {self.std.shape}; {self.quality})"


@serial_blas()
def errors_at(laplace: Laplace, targets: Targets, field: str) -> Errors:
    """The posterior's standard deviation at the targets."""
    if not targets.size:
        return Errors(np.empty(targets.shape))
    problem, everything = laplace.problem, np.arange(targets.size)
    if problem.prior.across is None:
        independent_kernel(targets.lines, laplace.lattice)
    has_quick_blocks = (laplace.has_terms or is_homogeneous(problem.prior)) and laplace.has_rows
    if not (has_quick_blocks or laplace.is_small or targets.size <= thresholds.N_PROBES):
        return from_samples(laplace, targets, field)
    sigma = laplace.prior_sigma(targets, field)
    if laplace.is_small and not laplace.has_rows:
        explained = _explained_by_products(laplace, targets, field)
    elif laplace.is_small:
        window = Window(problem, laplace.all_rows, laplace.whitener)
        if targets.is_scattered:
            explained = window.at_points(targets, field, sigma, everything)
        else:
            explained = window.on_lines(targets, field, sigma, *map(np.arange, targets.lines.shape))
    elif targets.size <= thresholds.N_PROBES:
        explained = _explained_exactly(laplace, targets.subset(everything), field)
    else:
        return _estimate(laplace, targets, field, sigma)
    return Errors(_remaining(sigma, explained).reshape(targets.shape))


@serial_blas()
def explained_share(laplace: Laplace, targets: Targets, field: str, n_solves: int) -> float:
    """The share of the prior's variance that the data explain, on average over the targets.

    That is a trace, which is estimated from one solve for each of some maps of random signs.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (n_solves, targets.size))
    maps = signs / laplace.prior_sigma(targets, field)
    cross = CrossCovariance(laplace.problem, targets, field)
    data = (laplace.jacobian.matvec(cross.rmatvec(map)) for map in maps)
    total = sum(row @ laplace.solve(row, thresholds.CHECK_TOL) for row in data)
    return laplace.team.sum(total) / (n_solves * targets.size)


def _estimate(laplace: Laplace, targets: Targets, field: str, sigma: Floats) -> Errors:
    """Planes, or local solves with the narrowest halo, that agree with exact solves at probes."""
    is_nearly = laplace.is_nearly_separable
    probes = _choose_probes(laplace, targets)[: thresholds.N_TERMS_PROBES if is_nearly else None]
    explained = _explained_exactly(laplace, targets.subset(probes), field, is_a_check=True)
    exact = _remaining(sigma[probes], explained)
    scale = np.maximum(exact, thresholds.SMALLEST_STD * sigma[probes] + 1e-300)

    def error_of(std: Floats) -> float:
        return math.sqrt(np.mean(np.square((std - exact[: len(std)]) / scale[: len(std)])))

    in_planes = suits_planes(laplace) and not targets.is_scattered
    if in_planes and (share := explained_in_planes(laplace, targets.lines, field)) is not None:
        std = sigma * np.sqrt(1 - share.ravel().clip(0, 1))
        if (error := error_of(std[probes])) < thresholds.PLANES_ERROR:
            return Errors(std.reshape(targets.shape), "planes", max(error, 1e-4))

    solver = LocalSolver(laplace, targets, field, sigma)
    tried = probes if laplace.is_separable else probes[: thresholds.N_COSTLY_PROBES]
    error, n_samples = math.inf, _usual_samples(laplace, targets)
    allowed = thresholds.TERMS_ERROR_AT_WORST if is_nearly else thresholds.ERROR_AT_WORST
    for halo in thresholds.HALOS if laplace.has_terms else thresholds.COSTLY_HALOS:
        before, error = error, error_of(_remaining(sigma[tried], solver.at_worst(tried, halo)))
        has_stalled = thresholds.ERROR_LEFT * before < error < thresholds.ERROR_WORTH_ENDING
        if error <= allowed or has_stalled or solver.is_full:
            break
        if is_nearly and solver.most_rows > thresholds.ROWS_WORTH_A_SAMPLE * n_samples:
            return from_samples(laplace, targets, field)
    # Most targets lie well inside their windows, and err far less than this worst case.
    if error > 2 * _sampling_error(n_samples):
        return from_samples(laplace, targets, field)
    std = _remaining(sigma, solver.everywhere(halo))
    return Errors(std.reshape(targets.shape), "local solves", max(error_of(std[probes]), 1e-4))


def from_samples(
    laplace: Laplace,
    targets: Targets,
    field: str,
    summary: Callable[[Floats], Floats] | None = None,
    n_samples: int | None = None,
    rng: Seed = 0,
) -> Errors:
    """The scatter of the map, or of a function of its flattened departure from the mean."""
    n_samples = n_samples or _usual_samples(laplace, targets)
    summary = summary or (lambda draw: draw.reshape(targets.shape))
    std = scatter_of_samples(laplace, targets, field, n_samples, rng, summary)
    return Errors(std, "samples", _sampling_error(n_samples))


def _usual_samples(laplace: Laplace, targets: Targets) -> int:
    is_large = targets.size + laplace.census.n_pixels > thresholds.LARGE_MAP
    return thresholds.N_SAMPLES_IF_LARGE if is_large else thresholds.N_SAMPLES


def _sampling_error(n_samples: int) -> float:
    return 1 / math.sqrt(2 * (n_samples - 1))


def _choose_probes(laplace: Laplace, targets: Targets) -> Ints:
    """Random targets, from among those near data: far from any, every method is right."""
    problem, rng = laplace.problem, np.random.default_rng(0)
    candidates = rng.choice(
        targets.size, min(targets.size, 64 * thresholds.N_PROBES), replace=False
    )
    line, node = targets.locate(candidates)
    z, (low, high) = targets.lines.z[node], problem.lattice.z[[0, -1]]
    aside, _ = cKDTree(laplace.lattice.positions).query(targets.lines.positions[line])
    nearness = problem.prior.correlation(aside, np.abs(z - np.clip(z, low, high)))
    is_far = laplace.team.first(np.abs(nearness) < 0.05)
    if (~is_far).sum() < thresholds.N_PROBES:
        return candidates[np.argsort(is_far, kind="stable")[: thresholds.N_PROBES]]
    candidates = candidates[~is_far][: 8 * thresholds.N_PROBES]
    group = _groups(laplace, targets.subset(candidates), is_a_check=True)
    return candidates[np.argsort(group, kind="stable")[: thresholds.N_PROBES]]


def _explained_exactly(
    laplace: Laplace, points: Targets, field: str, is_a_check: bool = False
) -> Floats:
    group = _groups(laplace, points, is_a_check)
    members = np.equal.outer(np.unique(group), group).astype(float)
    tol = thresholds.ERRORS_TOL
    if is_a_check and len(members) == points.size:
        tol = thresholds.CHECK_TOL / math.sqrt(1 + laplace.problem.accuracy.signal_to_noise)
    elif is_a_check and suits_planes(laplace):
        tol = thresholds.SHARED_CHECK_TOL
    explained = PosteriorCovariance(laplace, points, field).explained(members, tol)
    return explained[group, np.arange(points.size)]


def _explained_by_products(laplace: Laplace, targets: Targets, field: str) -> Floats:
    """For any G and C_d of a small problem: one product for each pixel."""
    cross, explained = CrossCovariance(laplace.problem, targets, field), np.zeros(targets.size)
    for row in laplace.whitener[:, laplace.census.own_pixels] / np.sqrt(laplace.variance):
        explained += np.square(cross.matvec(laplace.jacobian.rmatvec(row)))
    return explained


def _groups(laplace: Laplace, points: Targets, is_a_check: bool) -> Ints:
    """Number the points so that those with one number are far enough apart to share a solve."""
    problem, (line, node) = laplace.problem, points.locate(np.arange(points.size))
    are_linked = np.ones((points.size, points.size), dtype=bool)
    positions, z = points.lines.positions[line], points.lines.z[node]
    if is_a_check and suits_planes(laplace):
        are_linked = cdist(positions, positions) < problem.prior.reach(problem.accuracy, (DENSITY,))
    elif laplace.is_separable and laplace.has_rows:
        along = 3 * reach(problem.prior.along, 1e-5) + 2 * laplace.team.max(problem.needs.padding)
        are_linked = cdist(positions, positions) < 3 * problem.prior.reach(Accuracy(1e-4))
        are_linked &= (np.abs(z[:, None] - z) < along) | (not laplace.noise._is_white)
    group = np.zeros(points.size, dtype=int)
    for i in range(points.size):
        group[i] = np.setdiff1d(np.arange(i + 1), group[:i][are_linked[i, :i]])[0]
    return group


def _remaining(sigma: Floats, explained: Floats) -> Floats:
    return np.sqrt(np.maximum(np.square(sigma) - explained, 0))
