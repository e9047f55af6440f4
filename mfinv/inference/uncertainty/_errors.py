"""Standard deviations of a map or of a summary of it, and the choice of a method for them."""

import dataclasses
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from pylops import LinearOperator, MatrixMult
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from mfinv._support import Floats, Ints, Seed, count, counted, finite_floats, mean_and_std, stage
from mfinv.errors import InputError
from mfinv.inference import _thresholds as thresholds
from mfinv.inference._targets import CrossCovariance, Targets
from mfinv.inference.uncertainty._laplace import Laplace
from mfinv.inference.uncertainty._local import LocalSolver, Tuning, Window
from mfinv.inference.uncertainty._operators import PosteriorCovariance
from mfinv.inference.uncertainty._planes import explained_in_planes, suits_planes
from mfinv.inference.uncertainty._samples import batches_of_samples
from mfinv.kernels import reach
from mfinv.parallel import serial_blas
from mfinv.priors import DENSITY, Accuracy, abilities, independent_kernel

Summary: TypeAlias = ArrayLike | LinearOperator | Callable[[Floats], Any]
_log = logging.getLogger("mfinv.errors")


@dataclass(frozen=True, eq=False, repr=False)
class Errors:
    """Standard deviations, and how far to trust them.

    Attributes
    ----------
    std : ndarray
        One for each point, or for each output of a summary.
    method : {"exact", "local solves", "planes", "samples"}
        How ``std`` was found.
    relative_error : float
        The rms error of ``std``, as a fraction. For local solves and planes it is measured against
        exact solves at a few dozen of the points.
    reason : str
        Why that method was chosen. The logger ``mfinv`` is told the same.
    """

    std: Floats
    method: str = "exact"
    relative_error: float = 0.0
    reason: str = ""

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
        return Errors(np.empty(targets.shape), reason="there are no points")
    if laplace.problem.prior.across is None:
        independent_kernel(targets.lines, laplace.lattice)  # refuses points between sightlines
    with stage(f"errors of {field}"):
        errors = _by_best_method(laplace, targets, field)
    _log.info("errors: %s, because %s", errors.quality, errors.reason)
    return dataclasses.replace(errors, std=errors.std.reshape(targets.shape))


def _by_best_method(laplace: Laplace, targets: Targets, field: str) -> Errors:
    """Choose the method for the errors of a map, and use it. The first case that holds decides.

    ================================================== ============ ==========================
    Case                                               Method       Its cost
    ================================================== ============ ==========================
    few pixels (``MOST_EXACT_PIXELS``)                 exact        one dense factor of S
    few points (``N_PROBES``)                          exact        a solve for each
    model or noise mixes sightlines                    samples      a solve for each sample
    prior is neither of terms nor the same at every z  samples
    :func:`suits_planes`, and they pass the check      planes       a small factor a tile
    some affordable halo passes the check              local solves a dense factor a window
    otherwise                                          samples
    ================================================== ============ ==========================

    The check is against exact solves at a few dozen of the points.
    """
    if laplace.is_small:
        std = _exactly_by_factor(laplace, targets, field)
        return Errors(
            std, reason=f"the survey has only {counted(laplace.census.n_pixels, 'pixel')}"
        )
    if targets.size <= thresholds.N_PROBES:
        std = _exactly_by_solves(laplace, targets, field)
        return Errors(std, reason=f"they are wanted at only {counted(targets.size, 'point')}")
    if not laplace.has_rows:
        return _from_samples(laplace, targets, field, "the model or the noise mixes sightlines")
    if laplace.prior_form == "general" and not abilities(laplace.problem.prior).is_homogeneous:
        return _from_samples(laplace, targets, field, "the prior gives no quick dense blocks")

    sigma = laplace.prior_sigma(targets, field)
    tuning = Tuning.of(laplace)
    check = _Check(laplace, targets, field, sigma, tuning.n_probes)
    if suits_planes(laplace) and not targets.is_scattered:
        share = explained_in_planes(laplace, targets.lines, field)
        if share is not None:  # or else the sightlines crowd too much
            std = sigma * np.sqrt(1 - share.ravel().clip(0, 1))
            error = check.error_of_map(std)
            if error < thresholds.PLANES_ERROR:
                return Errors(std, "planes", error, "the survey is large and sparse")

    solver = LocalSolver(laplace, targets, field, sigma, tuning)
    halo = _narrowest_halo(solver, check, tuning, _usual_samples(laplace, targets))
    if halo is None:
        return _from_samples(laplace, targets, field, "local solves would need too wide a halo")
    std = _remaining(sigma, solver.everywhere(halo))
    reason = f"the data within {halo:g} correlation lengths of a point decide its error"
    return Errors(std, "local solves", check.error_of_map(std), reason)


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


class _Check:
    """Exact errors at a few of the targets, the ``probes``, against which estimates are judged."""

    def __init__(
        self, laplace: Laplace, targets: Targets, field: str, sigma: Floats, n_probes: int
    ) -> None:
        self.probes = _choose_probes(laplace, targets)[:n_probes]
        self._sigma = sigma[self.probes]
        points = targets.subset(self.probes)
        explained = _explained_by_solves(laplace, points, field, is_a_check=True)
        self._exact = _remaining(self._sigma, explained)
        self._scale = np.maximum(self._exact, thresholds.SMALLEST_STD * self._sigma + 1e-300)

    def error_of_map(self, std: Floats) -> float:
        """The rms relative error of a std at all the targets. The check itself errs by 1e-4."""
        return max(self._error(std[self.probes]), 1e-4)

    def error_of_explained(self, explained: Floats) -> float:
        """The same, given the variance that is explained at the first few probes."""
        return self._error(_remaining(self._sigma[: len(explained)], explained))

    def _error(self, std: Floats) -> float:
        n = len(std)
        return math.sqrt(np.mean(np.square((std - self._exact[:n]) / self._scale[:n])))


def _narrowest_halo(
    solver: LocalSolver, check: _Check, tuning: Tuning, n_samples: int
) -> float | None:
    """The first halo that passes the check, or ``None`` if so many samples would serve better."""
    tried = check.probes[: tuning.n_tried]
    error = math.inf
    for halo in tuning.halos:
        before = error
        error = check.error_of_explained(solver.at_worst(tried, halo))
        has_stalled = thresholds.ERROR_LEFT * before < error < thresholds.ERROR_WORTH_ENDING
        if error <= tuning.error_at_worst or has_stalled or solver.is_full:
            break
        if solver.most_rows > tuning.rows_worth_a_sample * n_samples:
            return None
    # Most targets lie well inside their windows, and err far less than this worst case.
    return None if error > 2 * _sampling_error(n_samples) else halo


def _from_samples(
    laplace: Laplace,
    targets: Targets,
    field: str,
    reason: str,
    summary: Callable[[Floats], Floats] = np.asarray,
    n_samples: int | None = None,
    rng: Seed = 0,
) -> Errors:
    """The scatter of the flattened map, or of a function of its departure from the mean."""
    n_samples = n_samples or _usual_samples(laplace, targets)
    batches = batches_of_samples(laplace, targets, field, n_samples, rng)
    _, std = mean_and_std(summary(draw) for batch in batches for draw in batch)
    return Errors(std, "samples", _sampling_error(n_samples), reason)


def _usual_samples(laplace: Laplace, targets: Targets) -> int:
    is_large = targets.size + laplace.census.n_pixels > thresholds.LARGE_MAP
    return thresholds.N_SAMPLES_IF_LARGE if is_large else thresholds.N_SAMPLES


def _sampling_error(n_samples: int) -> float:
    return 1 / math.sqrt(2 * (n_samples - 1))


def _choose_probes(laplace: Laplace, targets: Targets) -> Ints:
    """Random targets, from among those near data: far from any, every method is right."""
    problem = laplace.problem
    n_candidates = min(targets.size, 64 * thresholds.N_PROBES)
    candidates = np.random.default_rng(0).choice(targets.size, n_candidates, replace=False)
    line, node = targets.locate(candidates)
    z = targets.lines.z[node]
    beyond = np.abs(z - np.clip(z, problem.lattice.z[0], problem.lattice.z[-1]))
    aside, _ = cKDTree(laplace.lattice.positions).query(targets.lines.positions[line])
    nearness = problem.prior.correlation(aside, beyond)
    is_far = laplace.team.first(np.abs(nearness) < 0.05)
    if (~is_far).sum() < thresholds.N_PROBES:
        return candidates[np.argsort(is_far, kind="stable")[: thresholds.N_PROBES]]
    candidates = candidates[~is_far][: 8 * thresholds.N_PROBES]
    group = _groups(laplace, targets.subset(candidates), is_a_check=True)
    return candidates[np.argsort(group, kind="stable")[: thresholds.N_PROBES]]


def _exactly_by_factor(laplace: Laplace, targets: Targets, field: str) -> Floats:
    sigma = laplace.prior_sigma(targets, field)
    if not laplace.has_rows:  # one product for each pixel serves any G and C_d
        cross = CrossCovariance(laplace.problem, targets, field)
        explained = np.zeros(targets.size)
        for row in laplace.whitener[:, laplace.census.own_pixels] / np.sqrt(laplace.variance):
            explained += np.square(cross.matvec(laplace.jacobian.rmatvec(row)))
        return _remaining(sigma, explained)
    window = Window(laplace.problem, laplace.all_rows, laplace.whitener)
    if targets.is_scattered:
        return _remaining(sigma, window.at_points(targets, field, sigma, np.arange(targets.size)))
    lines, nodes = map(np.arange, targets.lines.shape)
    return _remaining(sigma, window.on_lines(targets, field, sigma, lines, nodes))


def _exactly_by_solves(laplace: Laplace, targets: Targets, field: str) -> Floats:
    explained = _explained_by_solves(laplace, targets.subset(np.arange(targets.size)), field)
    return _remaining(laplace.prior_sigma(targets, field), explained)


def _explained_by_solves(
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


def _groups(laplace: Laplace, points: Targets, is_a_check: bool) -> Ints:
    """Number the points so that those with one number are far enough apart to share a solve."""
    problem = laplace.problem
    line, node = points.locate(np.arange(points.size))
    are_linked = np.ones((points.size, points.size), dtype=bool)
    positions, z = points.lines.positions[line], points.lines.z[node]
    if is_a_check and suits_planes(laplace):
        are_linked = cdist(positions, positions) < problem.prior.reach(problem.accuracy, (DENSITY,))
    elif laplace.prior_form == "separable" and laplace.has_rows:
        along = 3 * reach(problem.prior.along, 1e-5) + 2 * laplace.team.max(problem.needs.padding)
        are_linked = cdist(positions, positions) < 3 * problem.prior.reach(Accuracy(1e-4))
        are_linked &= (np.abs(z[:, None] - z) < along) | (not laplace.noise.is_white)
    group = np.zeros(points.size, dtype=int)
    for i in range(points.size):
        group[i] = np.setdiff1d(np.arange(i + 1), group[:i][are_linked[i, :i]])[0]
    return group


def _remaining(sigma: Floats, explained: Floats) -> Floats:
    return np.sqrt(np.maximum(np.square(sigma) - explained, 0))


@serial_blas()
def errors_of_summary(
    laplace: Laplace,
    targets: Targets,
    field: str,
    summary: Summary,
    mean: Floats,
    n_samples: int | None,
    rng: Seed,
) -> Errors:
    """Exact for a linear summary with few enough outputs, and otherwise from samples."""
    n_samples = None if n_samples is None else count(n_samples, "n_samples", 2)
    if callable(summary) and not isinstance(summary, LinearOperator):

        def of_draw(draw: Floats) -> Floats:
            return finite_floats(summary(mean + draw.reshape(mean.shape)), "the summary")

        reason = "the summary is a function, which may not be linear"
        errors = _from_samples(laplace, targets, field, reason, of_draw, n_samples, rng)
    else:
        operator, shape = _as_operator(summary, targets)
        most_outputs = thresholds.LARGEST_BLOCK if laplace.is_small else thresholds.MOST_SOLVES
        reason = f"the summary is linear, with {counted(operator.shape[0], 'output')}"
        if operator.shape[0] > most_outputs:
            errors = _from_samples(laplace, targets, field, reason, operator.matvec, n_samples, rng)
        else:
            errors = Errors(_std_of_outputs(laplace, targets, field, operator), reason=reason)
        errors = dataclasses.replace(errors, std=errors.std.reshape(shape))
    _log.info("errors of a summary: %s, because %s", errors.quality, errors.reason)
    return errors


def _std_of_outputs(
    laplace: Laplace, targets: Targets, field: str, operator: LinearOperator
) -> Floats:
    """One exact solve for each row of the operator."""
    covariance = PosteriorCovariance(laplace, targets, field)
    n_outputs = operator.shape[0]
    longest_row = max(targets.size + laplace.census.n_pixels, n_outputs)
    step = max(1, thresholds.ENTRIES_AT_ONCE // longest_row)
    variance = np.empty(n_outputs)
    for start in range(0, n_outputs, step):
        units = np.eye(min(step, n_outputs - start), n_outputs, start)
        rows = np.array([operator.rmatvec(unit) for unit in units])
        variance[start : start + step] = np.einsum("ij,ij->i", rows, covariance.times_each(rows))
    return np.sqrt(np.maximum(variance, 0))


def _as_operator(summary: Any, targets: Targets) -> tuple[LinearOperator, tuple[int, ...]]:
    """The summary as an operator on the flattened map, and the shape of its result."""
    if isinstance(summary, LinearOperator):
        if summary.shape[1] != targets.size:
            raise InputError(
                f"the summary takes {summary.shape[1]:,} values, but the map has {targets.size:,}"
            )
        return summary, tuple(summary.dimsd)
    weights = finite_floats(summary, "the summary's weights")
    n_leading = weights.ndim - len(targets.shape)
    if n_leading < 0 or weights.shape[n_leading:] != targets.shape or not weights.size:
        raise InputError(
            f"the summary's weights have shape {weights.shape}, which does not end in the map's, "
            f"{targets.shape}"
        )
    return MatrixMult(weights.reshape(-1, targets.size)), weights.shape[:n_leading]
