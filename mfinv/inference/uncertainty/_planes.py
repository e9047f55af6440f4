"""Variances of a large, sparse survey, one plane across the line of sight at a time.

A voxel's covariance with any sightline is nearly a mixture of a few profiles about its own z. Each
sightline is therefore reduced to its estimates of those profiles' amplitudes, whose errors follow
from its own pixels, masks and continuum. That leaves a small problem in two dimensions. Only the
overlap between sightlines is approximate: it is taken to be that of unbroken, typical ones.
"""

import math
from typing import Any

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline
from scipy.spatial import cKDTree

from mfinv._support import Floats, Ints, Progress, offsets_of, plain
from mfinv.inference import _thresholds as thresholds
from mfinv.inference.uncertainty._laplace import Laplace
from mfinv.inference.uncertainty._plane_loops import (
    N_PROFILES,
    Plane,
    explain,
    inform,
    whiten_terms,
)
from mfinv.lines import Lines
from mfinv.operators import ROOT_STEP, HasKernel, tabulated_distances
from mfinv.priors import FieldKernel
from mfinv.solvers import MarkovInverse, markov_length


def suits_planes(laplace: Laplace) -> bool:
    """Whether the survey is large, and each pixel sees one point through noise of known kernels."""
    parts = laplace.noise.correlated.parts if laplace.noise.correlated else ()
    return (
        laplace.is_nearly_separable
        and laplace.census.n_pixels > thresholds.PIXELS_FOR_PLANES
        and laplace.sees_one_point
        and laplace.everywhere(all(isinstance(part, HasKernel) for part in parts))
    )


class _Basis:
    """The few shapes along the line of sight through which sightlines tell of a field.

    Attributes
    ----------
    length : float
        The field's correlation length.
    lags, shapes : ndarray
        The profiles, ``(len(lags), n)``, on a ring whose middle is the plane.
    with_field, with_others : ndarray
        The covariance of a sightline's amplitudes with the field, ``(n_distances, n)``, and with
        another's, ``(n_distances, n, n)``, at the :func:`tabulated_distances`.
    """

    def __init__(self, prior: Any, field: str, observed: str, noise_power: float) -> None:
        step = prior.along.length / 3
        self.length = FieldKernel(prior, field).length
        half = fft.next_fast_len(math.ceil(thresholds.PROFILE_LENGTHS * self.length / step))
        self.lags = step * np.arange(-half, half)
        self.distances = tabulated_distances(thresholds.WIDEST_PLANE_HALO)
        power = self.power_of(prior.terms_along(observed, observed, self.lags).T)
        across = prior.terms_across(observed, observed, self.distances)
        root = np.sqrt((across[0] @ power).clip(0) + noise_power / step)

        def filtered(rows: Floats, factor: Floats) -> Floats:
            return np.asarray(fft.irfft(fft.rfft(rows) * factor))

        along = filtered(prior.terms_along(field, observed, -self.lags).T, 1 / root)
        white = prior.terms_across(field, observed, self.distances) @ along
        areas = np.gradient(np.square(self.distances))
        by_area = (white * np.sqrt(areas)[:, None])[::8]
        best = np.linalg.svd(by_area, full_matrices=False)[2][:N_PROFILES]
        self.shapes, self._duals = plain(filtered(best, root).T), filtered(best, 1 / root)
        self.with_field = white @ best.T
        by_term = np.array([self._duals @ filtered(self._duals, row).T for row in power])
        self.with_others = np.tensordot(across, by_term, 1)
        self._areas = math.pi * areas

    @staticmethod
    def power_of(kernel: Floats) -> Floats:
        """The eigenvalues of a kernel that is given at the lags."""
        return np.asarray(fft.rfft(fft.ifftshift(kernel, axes=-1)).real)

    def strength_of(self, kernel: Floats) -> float:
        """The variance that a kernel, given at the lags, adds to the first amplitude."""
        first = self._duals[0]
        return float(first @ fft.irfft(fft.rfft(first) * self.power_of(kernel)))

    def halo(self, density: float) -> float:
        """The distance past which so many sightlines in unit area add next to nothing."""
        gains = density * self._areas * np.square(self.with_field).sum(axis=1)
        beyond = np.cumsum(gains[::-1])[::-1]
        # Nearer sightlines have already said much of what the far ones could.
        is_needed = beyond > thresholds.LOST_PAST_HALO * (1 + beyond[0]) ** 2
        return float(self.distances[min(is_needed.sum(), len(beyond) - 1)])


def explained_in_planes(laplace: Laplace, target: Lines, field: str) -> Floats | None:
    """The share of the prior's variance that is explained, unless the sightlines crowd too much."""
    problem, survey, noise = laplace.problem, laplace.problem.survey, laplace.noise
    prior, positions = problem.prior, _in_space(laplace.lattice.positions)
    signal, z = plain(laplace.signal), plain(survey.z)
    offsets = plain(survey.offsets, np.int64)
    ends = np.column_stack([z[offsets[:-1]], z[offsets[1:] - 1]])
    census, (_, span) = laplace.census, laplace.z_range
    length, tree = float(census.all_lines(np.ptp(ends, axis=1)).sum()), cKDTree(positions)
    basis = _Basis(prior, field, problem.fields[0], _noise_power(laplace, length))
    eighth = np.median(tree.query(positions[:: max(1, len(positions) // 1000)], [9])[0])
    density = 8 / (math.pi * eighth**2 + 1e-300) * length / len(positions) / (span or 1)
    halo = max(basis.halo(density), thresholds.LEAST_PLANE_HALO * prior.along.length)
    if not density * math.pi * halo**2 < thresholds.MOST_LINES_IN_HALO:
        return None
    places = _in_space(target.positions)
    tiles = _squares(target.xy, max(halo, 2 * eighth / 3))
    near = [_within(halo, places[tile], tree) for tile in tiles]
    if N_PROFILES * max(map(len, near)) > thresholds.LARGEST_BLOCK:
        return None

    filter = _line_filter(laplace, basis)
    terms = np.empty((0, len(z))) if noise.terms is None else noise.terms.shapes
    terms = whiten_terms(offsets, filter, terms)
    ragged = (*_end_to_end(tiles), *_end_to_end(near))
    reach = thresholds.PROFILE_REACH * basis.length
    n_needed = math.ceil(np.ptp(target.z) / basis.length * thresholds.PLANES_IN_A_LENGTH) + 4
    are_few = len(np.unique(target.z)) <= n_needed
    planes = target.z if are_few else np.linspace(target.z.min(), target.z.max(), n_needed)
    shares: Floats = np.zeros((len(planes), len(places)))

    def summarise(plane: int) -> Floats:
        at = planes[plane]
        lines = np.flatnonzero((ends[:, 0] - reach < at) & (at < ends[:, 1] + reach))
        roots = np.zeros((len(ends), *basis.with_others.shape[1:]))
        first, step = at + basis.lags[0], basis.lags[1] - basis.lags[0]
        inform(lines, offsets, z, signal, filter, terms, basis.shapes, first, step, roots)
        return roots

    def finish(plane: int, roots: list[Floats]) -> None:
        tables = basis.with_field, basis.with_others, ROOT_STEP
        explain(*ragged, Plane(places, positions, census.in_order(roots), *tables), shares[plane])

    with Progress("errors", len(planes), "plane") as progress:
        laplace.team.deal(summarise, finish, len(planes), progress)
    shares = laplace.team.total(shares)
    if are_few:
        return shares.T
    # A smooth field's variance is smooth too.
    return np.asarray(shares.T @ CubicSpline(planes, np.eye(len(planes)))(target.z).T)


def _noise_power(laplace: Laplace, length: float) -> float:
    """That of the better pixels, over their signal's variance, if they cover this length in all."""
    ratios = laplace.variance / (np.square(laplace.signal) + 1e-300)
    ratio = np.quantile(laplace.census.some_pixels(ratios, 100_000), 0.25)
    return float(ratio * length / laplace.census.n_pixels + 1e-9)


def _line_filter(laplace: Laplace, basis: _Basis) -> Floats:
    """Whitens a sightline by a Markov process that is as strong as all that it has along it."""
    survey, along, noise = laplace.problem.survey, laplace.problem.prior.along, laplace.noise
    length, lags = markov_length(along), np.abs(basis.lags)
    variance = np.square(laplace.signal) * basis.strength_of(along(lags))
    for part in noise.correlated.parts if noise.correlated else ():
        variance += part.diagonal() * basis.strength_of(part.kernel(lags))
    deviation = np.sqrt(variance / basis.strength_of(np.exp(-lags / length)))
    return MarkovInverse(survey.offsets, survey.z, length, deviation, noise.variance).filter


def _end_to_end(rows: list[Ints]) -> tuple[Ints, Ints]:
    return offsets_of([len(row) for row in rows]), np.concatenate(rows)


def _in_space(positions: Floats) -> Floats:
    return np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))


def _squares(xy: Floats, side: float) -> list[Ints]:
    """The lines in each square of this side, however far apart they lie."""
    cell = np.unique(xy // side @ [1, 1j], return_inverse=True)[1]
    return np.split(np.argsort(cell, kind="stable"), np.cumsum(np.bincount(cell))[:-1])


def _within(halo: float, tile: Floats, tree: cKDTree) -> Ints:
    low, high = tile.min(axis=0), tile.max(axis=0)
    radius = halo + np.linalg.norm(high - low) / 2
    found = np.array(tree.query_ball_point((low + high) / 2, radius), dtype=np.int64)
    outside = tree.data[found] - tree.data[found].clip(low, high)
    return np.compress(np.linalg.norm(outside, axis=1) < halo, found)
