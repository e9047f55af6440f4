"""Tracers as more sightlines of a problem, and their calibration against its forests."""

from __future__ import annotations

import dataclasses
import math
import warnings
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ive

from mfinv._support import Bools, Floats, Ints, counted, require_memory, stage
from mfinv.errors import ConvergenceWarning, InputError, MfinvWarning
from mfinv.lines import Lines
from mfinv.operators import PointwiseJacobian, is_regular
from mfinv.parallel import Team
from mfinv.priors import TRACER, Prior, TracerField, abilities, common_step
from mfinv.survey import SAME_DIRECTION, Survey, Tracers, counts_of, ends_of, joined, with_errors

Forests: TypeAlias = Any  # a Problem that has no tracers. That module imports this one.

_NARROWEST_CELL = 2.0  # h⁻¹ Mpc: gas and galaxies follow linear theory no closer than this
_BLUR_REACH = 4.0  # in standard deviations

# What is expected before any data, and to within what, of the bias, its power of 1 + redshift, the
# logarithm of a factor on the stated scatter, and the offset in km/s. At redshift 2.4, galaxies
# have a bias of 2 to 3 and quasars of 3.5 to 4, and a bias falls about as fast as structure grows.
_EXPECTED, _SPREADS = np.array([3.0, 1.0, 0.0, 0.0]), np.array([3.0, 1.0, 0.5, 600.0])
_LEAST_SCATTER = 50.0  # km/s: no redshift places a galaxy better, since it moves
_MOST_CALIBRATED = 8000  # tracers: more would be known better than the forest's own bias is
_N_CONTROLS = 12  # their mean then adds a twelfth to the variance of each tracer's own value
_N_LAGS = 32  # on each side, at a third of the scatter: room for a wider scatter and an offset
CALIBRATION_TOL = 1e-2  # the forests' map then errs far less than the tracers scatter
_MOST_STEPS = 30
_DETECTION = 3.0  # standard deviations
_BLOCK = np.array([100.0, 100.0, 30.0])  # h⁻¹ Mpc: tracers in different blocks err independently


@dataclass(frozen=True, eq=False)
class TracerLines:
    """A problem's data and prior, with a line for each tracer after the forests' own.

    Attributes
    ----------
    is_own : ndarray of bool
        Which tracers have their lines on this rank.
    blurs : ndarray
        The scatter of each of those beyond what the prior's field has, in h⁻¹ Mpc.
    """

    survey: Survey
    prior: Prior
    is_own: Bools
    blurs: Floats

    @classmethod
    def of(cls, tracers: Tracers, spectra: Survey, prior: Prior, team: Team) -> TracerLines:
        """For tracers whose bias is known. Each goes to the rank that has the nearest forest."""
        assert tracers.bias is not None
        scatter = np.broadcast_to(tracers.sigma, len(tracers)) / spectra.kms_per_mpc
        # Cells as wide as the scatter lose little. On the pixels' own lattice they add no nodes.
        width, origin = max(float(np.median(scatter)), _NARROWEST_CELL), 0.0
        step = common_step(spectra, team)
        if step is not None:
            width = step * max(round(width / step), 1)
            origin = team.min(spectra.z.min(initial=math.inf))
        distances = np.full(len(tracers), np.inf)
        if spectra.n_pixels:
            distances, _ = KDTree(spectra.xy).query(tracers.points[:, :2])
        is_own = np.argmin(team.gather(distances), axis=0) == team.rank
        lines = counts_of(tracers, is_own, spectra, origin, width)
        all_xy = np.concatenate(team.gather(lines.xy))
        field = TracerField(all_xy, tracers.bias, tracers.evolution, float(scatter.min()), width)
        blurs = np.sqrt(np.square(scatter[is_own]) - field.blur**2)
        return cls(joined([spectra, lines]), abilities(prior).with_tracers(field), is_own, blurs)

    def padded(self, nodes: Floats, team: Team) -> Floats:
        """The lattice, with room at its ends for the widest blur."""
        widest = team.max(self.blurs.max(initial=0))
        if not widest:
            return nodes
        step = nodes[1] - nodes[0]
        extra = _half_width(widest, step)
        return np.asarray(nodes[0] + step * np.arange(-extra, len(nodes) + extra))

    def blurred(self, interpolation: PointwiseJacobian, nodes: Floats) -> PointwiseJacobian:
        """G, from the operator that reads the field at each pixel's own position."""
        if not self.blurs.any():
            return interpolation
        step, (n_pixels, n_points) = nodes[1] - nodes[0], interpolation.weights.shape
        half = _half_width(self.blurs.max(), step)
        first = interpolation.first - half
        if (
            not is_regular(nodes)
            or first.min() < 0
            or first.max() + n_points + 2 * half > len(nodes)
        ):
            raise InputError("tracers of unequal sigma need even nodes that reach well past them")
        require_memory(16.0 * n_pixels * 2 * half, "tracers of unequal sigma", "give them one")
        blurs = np.pad(self.blurs, (self.survey.n_sightlines - len(self.blurs), 0))
        # The discrete Gaussian has the right variance, however narrow it is beside the step.
        kernels = ive(np.abs(np.arange(-half, half + 1)), np.square(blurs / step)[:, None])
        kernels = kernels[self.survey.sightline]
        weights = np.zeros((n_pixels, n_points + 2 * half))
        for point, weight in enumerate(interpolation.weights.T):
            weights[:, point : point + 2 * half + 1] += weight[:, None] * kernels
        return PointwiseJacobian(self.survey.offsets, first, weights, len(nodes))


def _half_width(blur: float, step: float) -> int:
    return math.ceil(_BLUR_REACH * blur / step) + 1


@stage("calibrating the tracers")
def calibrated(tracers: Tracers, forests: Forests) -> Tracers | None:
    """The tracers with all their values learned, or ``None`` if the forests do not show them.

    Let ĝ be the tracers' contrast that the map of the ``forests`` alone predicts. If their values
    are right, tracers lie where ĝ is higher than elsewhere by just its own variance. So the values
    maximise the sum, over the tracers, of ``ĝ − mean(ĝ) − var(ĝ) / 2``. The mean and the variance
    are those at controls: the same redshift, on the lines of other tracers. No selection on the sky
    or in redshift enters, and a wrong redshift only adds noise.
    """
    chosen = _most_crowded(tracers.points)
    stated = np.maximum(np.broadcast_to(tracers.sigma, len(tracers)), _LEAST_SCATTER)
    profiles = _Profiles(forests, tracers.points[chosen], stated[chosen])
    values = _EXPECTED + np.array([0, 0, 0, tracers.offset])
    expected = values.copy()
    for _ in range(_MOST_STEPS):  # Fisher's method of scoring, in units of the spreads
        scores, information = profiles.scores(values)
        gradient = scores.sum(axis=0) - (values - expected) / _SPREADS
        inverse = np.linalg.inv(information + np.eye(len(values)))
        move = inverse @ gradient
        values = values + _SPREADS * move / max(1, 2 * np.abs(move).max())
        left_to_gain = float(gradient @ move)
        if left_to_gain < 1e-3:
            break
    blocks = np.unique(tracers.points[chosen] // _BLOCK, axis=0, return_inverse=True)[1].ravel()
    excess = profiles.excess(values)[:, None]
    significance = excess.sum() / math.sqrt(_variance_of_sum(excess, blocks).item() + 1e-300)
    bias, evolution, log_scatter, offset = map(float, values)
    if significance < _DETECTION or bias <= 0:
        warnings.warn(
            f"the {counted(len(tracers), 'tracer')} were left out, since the forests absorb round "
            f"them at only {max(significance, 0):.1f} sigma: they are too few, or their redshifts "
            "too rough or wrong, to learn their bias from. Give a bias to use them all the same",
            MfinvWarning,
            stacklevel=4,
        )
        return None
    if left_to_gain > 0.1:  # a third of a standard error
        warnings.warn(
            "the tracers' bias, scatter and offset did not settle: start from a sigma and an "
            "offset nearer the truth, or give a bias",
            ConvergenceWarning,
            stacklevel=4,
        )
    # Tracers cluster beyond what the map shows, so their own scatter sets the errors.
    variance = _variance_of_sum(scores, blocks) + np.eye(len(values))
    errors = _SPREADS * np.sqrt(np.diag(inverse @ variance @ inverse))
    sigma = math.exp(log_scatter) * (stated if np.ndim(tracers.sigma) else stated[0])
    errors[2] *= np.median(sigma)
    learned = dataclasses.replace(
        tracers, sigma=sigma, bias=bias, offset=offset, evolution=evolution * profiles.evolves
    )
    named = dict(zip(("bias", "evolution", "sigma", "offset"), map(float, errors), strict=True))
    if not profiles.evolves:
        del named["evolution"]
    return with_errors(learned, named)


def _most_crowded(points: Floats) -> Ints:
    """The tracers of a compact part, which few enough forests lie near."""
    if len(points) <= _MOST_CALIBRATED:
        return np.arange(len(points))
    tree, centres = KDTree(points[:, :2]), points[:: len(points) // 100, :2]
    distances, nearest = tree.query(centres, _MOST_CALIBRATED)
    return np.sort(nearest[distances[:, -1].argmin()])


def _variance_of_sum(terms: Floats, blocks: Ints) -> Floats:
    """The covariance of a sum of rows: from the rows, or from their blocks if that is more."""
    centred = terms - terms.mean(axis=0)
    sums = np.zeros((blocks.max() + 1, terms.shape[1]))
    np.add.at(sums, blocks, centred)
    return max(centred.T @ centred, sums.T @ sums, key=np.trace)


class _Profiles:
    """The forests' map along the line of sight, about each tracer and about each of its controls.

    Attributes
    ----------
    evolves : bool
        Whether the tracers' redshifts are known, and not only their distances.
    """

    def __init__(self, forests: Forests, points: Floats, sigma: Floats) -> None:
        survey = forests.survey
        step = max(float(np.median(sigma)) / survey.kms_per_mpc / 3, 1.0)
        node = np.rint((points[:, 2] - points[:, 2].min()) / step).astype(np.int64) + _N_LAGS
        z = points[:, 2].min() + step * (np.arange(node.max() + _N_LAGS + 1) - _N_LAGS)
        nodes = node[:, None] + np.arange(-_N_LAGS, _N_LAGS + 1)
        line, self._weights = _controls(
            points, np.concatenate(forests.team.gather(ends_of(survey)))
        )
        self._lags = (z[nodes] - points[:, 2:]) * survey.kms_per_mpc
        self._sigma = sigma[:, None]

        system = forests.linearise()
        dual = system.jacobian.rmatvec(system.solve().x).reshape(forests.lattice.shape)
        target = Lines(points[:, :2], z, survey.frame)
        # The contrast is (b + f μ²) δ, so two maps give it for any bias.
        at = line[:, :, None], nodes[:, None, :]
        self._infall = _contrast(forests, dual, target, bias=0.0)[at]
        self._matter = _contrast(forests, dual, target, bias=1.0)[at] - self._infall
        self._growth = _growth_of_bias(forests.prior, target)[node][:, None]
        self.evolves = bool(np.ptp(self._growth) > 0)

    def excess(self, values: Floats) -> Floats:
        """ĝ at each tracer, less its mean at the controls."""
        return self._centred(values)[:, 0]

    def scores(self, values: Floats) -> tuple[Floats, Floats]:
        """Each tracer's gradient, and the curvature of their sum, in units of the spreads."""
        centred = self._centred(values)
        nudges = 1e-3 * np.diag(_SPREADS)
        slopes = np.array([self._centred(values + nudge) - centred for nudge in nudges]) / 1e-3
        n_controls = np.count_nonzero(self._weights, axis=1, keepdims=True)
        weighted = slopes[..., 1:] * self._weights * n_controls / np.maximum(n_controls - 1, 1)
        scores = slopes[..., 0] - (weighted * centred[:, 1:]).sum(axis=2)
        return scores.T, np.einsum("aik,bik->ab", weighted, slopes[..., 1:])

    def _centred(self, values: Floats) -> Floats:
        bias, evolution, log_scatter, offset = values
        sigma = self._sigma * math.exp(log_scatter)
        step = self._lags[0, 1] - self._lags[0, 0]
        kernel = np.exp(-np.square((self._lags + offset) / np.maximum(sigma, step / 2)) / 2)
        kernel = (kernel / (kernel.sum(axis=1, keepdims=True) + 1e-300))[..., None]
        matter, infall = (self._matter @ kernel)[..., 0], (self._infall @ kernel)[..., 0]
        contrast = bias * self._growth**evolution * matter + infall
        centred = contrast - (contrast[:, 1:] * self._weights).sum(axis=1, keepdims=True)
        return np.asarray(centred * self._weights.any(axis=1, keepdims=True))


def _controls(points: Floats, ends: Floats) -> tuple[Ints, Floats]:
    """Each tracer's own line and then those of its controls, and the weights of the controls.

    The map knows a source's own forest far better than any place where that source could lie, so
    a control in one has no weight.
    """
    n = len(points)
    shifts = np.random.default_rng(0).choice(n - 1, min(_N_CONTROLS, n - 1), replace=False) + 1
    order = np.argsort(np.random.default_rng(1).random(n))
    others = order[(np.argsort(order)[:, None] + shifts) % n]
    distance, forest = KDTree(ends[:, :2]).query(points[:, :2])
    is_source = (distance < SAME_DIRECTION) & (points[:, 2] > ends[forest, 3])
    z = points[:, 2:]
    near, far = ends[forest, 2][others] - 10, ends[forest, 3][others] + 10
    is_valid = ~(is_source[others] & (near < z) & (z < far))
    n_valid = is_valid.sum(axis=1, keepdims=True)
    return np.column_stack([np.arange(n), others]), is_valid * (n_valid > 1) / np.maximum(
        n_valid, 1
    )


def _contrast(forests: Forests, dual: Floats, target: Lines, bias: float) -> Floats:
    """That of tracers with this bias and exact redshifts, as all ranks' forests predict it."""
    prior: Any = abilities(forests.prior).with_tracers(TracerField(np.empty((0, 2)), bias))
    lattice, values = forests.lattice, np.zeros(target.shape)
    reach = prior.reach(forests.accuracy, (TRACER,))
    near = np.flatnonzero(KDTree(target.positions).query(lattice.positions)[0] < reach)
    if len(near):
        source = lattice.select(near)
        cross = prior.cross_covariance(target, TRACER, source, forests.fields, forests.accuracy)
        values -= cross.matvec(dual[near].ravel()).reshape(target.shape)
    return np.asarray(forests.team.total(values), np.float32)


def _growth_of_bias(prior: Prior, target: Lines) -> Floats:
    """1 + redshift at each node, over that at which a bias is stated."""
    line = target.select(slice(1))
    sigmas = [
        abilities(prior).with_tracers(TracerField(line.xy, 1.0, power)).sigma_on(line, TRACER)
        for power in (0.0, 1.0)
    ]
    return np.asarray(np.broadcast_to(sigmas[1] / sigmas[0], line.shape)[0])
