"""The grid around a survey, and the lines through it along which spectra and galaxies are seen."""

import dataclasses
import math

import numpy as np
from scipy import sparse
from scipy.fft import next_fast_len
from scipy.spatial import cKDTree

from mfinv._support import Bools, Floats, counted, require_memory
from mfinv.errors import InputError
from mfinv.grid import Grid
from mfinv.models._instrument import Instrument, blur_operator
from mfinv.models.gravity._law import Law
from mfinv.operators import STENCIL, PointwiseJacobian
from mfinv.priors import InitialConditions
from mfinv.survey import Survey, Tracers

_BYTES_PER_CELL = 750  # for two chains and their draws
_WIDEST_FIELD = 10.0  # degrees
_FEWEST_CELLS = 8
# In a particle-mesh simulation, what the model misses correlates at 0.49 between lines 0.4 cells
# apart, and at 0.07 between lines 0.8 cells apart. This length gives 0.49 and 0.14.
_SHARED_LENGTH = 0.3  # cells
_MOST_SHARING = 12  # lines

# Of galaxies
_WRONG_SHARE = 0.1  # of the redshifts, which then say nothing
_SELECTION_LENGTH = 50.0  # h⁻¹ Mpc, over which the chance of being observed may change
_FLOOR = 0.1  # of the mean density


def corners_of(survey: Survey) -> tuple[Floats, Floats]:
    """The least and the greatest x, y and z."""
    low, high = (np.append(end(survey.xy, axis=0), end(survey.z)) for end in (np.min, np.max))
    return low, high


def grid_around(survey: Survey, prior: InitialConditions, instrument: Instrument | None) -> Grid:
    """The centres of the cells, whose faces lie on multiples of their side."""
    (low, high), cell = corners_of(survey), prior.cell
    blur = 2 * instrument.blur / survey.kms_per_mpc if instrument else 0.0
    padding = np.maximum(prior.padding, [2 * cell, 2 * cell, (STENCIL + 1) * cell + 2 * blur])
    least = np.maximum((high - low + padding) / cell, _FEWEST_CELLS)
    require_memory(
        _BYTES_PER_CELL * float(least.prod()),
        f"a volume of {' × '.join(f'{n:,.0f}' for n in least)} cells of {cell:g} Mpc/h",
        "take a part of the survey, or larger cells",
    )
    if survey.frame is not None:
        width = math.degrees((high - low)[:2].max() / survey.frame.radius)
        if width > _WIDEST_FIELD:
            raise InputError(
                f"Gravity takes the sky as flat, but the field is {width:.0f}° across: take a "
                f"part of at most {_WIDEST_FIELD:g}°"
            )
    shape = np.array([2 * next_fast_len(math.ceil(n / 2), real=True) for n in least])
    origin = np.round((low + high) / 2 / cell - shape / 2) * cell
    return Grid.of_cells(shape.tolist(), (shape * cell).tolist(), origin.tolist())


class Columns:
    """Lines at any ``xy``, each a mixture of the four columns of cells around it."""

    def __init__(self, xy: Floats, grid: Grid) -> None:
        place = (xy - [grid.x[0], grid.y[0]]) / (grid.x[1] - grid.x[0])
        corners = np.floor(place).astype(int)[:, None] + [[0, 0], [0, 1], [1, 0], [1, 1]]
        weights = (1 - np.abs(place[:, None] - corners)).prod(axis=2)
        columns = np.ravel_multi_index(tuple(corners.reshape(-1, 2).T), grid.shape[:2], "wrap")
        self._used, which = np.unique(columns, return_inverse=True)
        bounds = 4 * np.arange(len(xy) + 1)
        self._mixing = sparse.csr_array((weights.ravel().astype(np.float32), which, bounds))
        self._unmixing = sparse.csr_array(self._mixing.T)

    def of(self, cube: Floats) -> Floats:
        """A field on the lines."""
        return np.asarray(self._mixing @ cube.reshape(-1, cube.shape[2])[self._used])

    def add_to(self, cube: Floats, on_lines: Floats) -> None:
        """The adjoint of :meth:`of`."""
        cube.reshape(-1, cube.shape[2])[self._used] += self._unmixing @ on_lines


def across_cells(cube: Floats) -> Floats:
    """The mean, over the face of each cell, of what :class:`Columns` there would see."""
    for axis in (0, 1):
        cube = 0.75 * cube + 0.125 * (np.roll(cube, 1, axis) + np.roll(cube, -1, axis))
    return cube


class Sightlines(Columns):
    """A survey's lines.

    Attributes
    ----------
    stencil : PointwiseJacobian
        Blurs spectra on the grid's z into the survey's pixels.
    sharing : sparse array, shape (n_lines, n_lines)
        Turns independent unit Gaussians into ones that close lines partly share, as they share the
        gas that is too fine for the grid.
    """

    def __init__(self, survey: Survey, grid: Grid, instrument: Instrument | None) -> None:
        super().__init__(survey.xy, grid)
        self.sharing = _sharing(survey.xy / (grid.x[1] - grid.x[0]))
        if instrument is not None and instrument.blur > 0:
            self.stencil = blur_operator(instrument, survey, grid.z)
        else:
            self.stencil = PointwiseJacobian.interpolation(survey.offsets, survey.z, grid.z)


def _sharing(places: Floats) -> sparse.csr_array:
    """Weights that fall with the distance in cells, and whose squares sum to 1 in each row."""
    distance, other = cKDTree(places).query(places, _MOST_SHARING, distance_upper_bound=1.0)
    weights, is_near = np.exp(-distance / _SHARED_LENGTH), np.isfinite(distance)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    entries = weights[is_near], (is_near.nonzero()[0], other[is_near])
    return sparse.csr_array(entries, (len(places), len(places)), np.float32)


class Galaxies(Columns):
    """Given its place on the sky, a galaxy lies at z with a chance that goes as a power of ρ_s.

    So it does not matter which parts of the sky were searched, or how deeply. The change of that
    depth with redshift is taken from the catalogue itself, smoothed far beyond any structure.
    """

    def __init__(
        self, tracers: Tracers, survey: Survey, grid: Grid, prior: InitialConditions
    ) -> None:
        cell = prior.cell
        low, high = corners_of(survey)
        points, is_kept = _true_places(tracers, survey, cell)
        points = points[is_kept]
        sigma_kms = np.broadcast_to(tracers.sigma, len(tracers))[is_kept, None]
        self.bias, self._growth_rate = tracers.bias, float(prior.growth_rate)
        super().__init__(points[:, :2], grid)
        is_inside = (low[2] - cell <= grid.z) & (grid.z <= high[2] + cell)
        gaps = points[:, 2:] - grid.z
        smooth = _bell(grid.z[:, None] - grid.z[is_inside], _SELECTION_LENGTH).sum(axis=1)
        selection = is_inside * _bell(gaps, _SELECTION_LENGTH).sum(axis=0) / (smooth + 1e-30)
        error = _bell(gaps, np.hypot(sigma_kms / survey.kms_per_mpc, cell / 2))
        error /= error.sum(axis=1, keepdims=True)
        self._selection = selection.astype(np.float32)
        chance = (1 - _WRONG_SHARE) * error + _WRONG_SHARE / is_inside.sum()
        self._seen = (chance * selection).astype(np.float32)

    def power(self, law: Law) -> float:
        """The power of ρ_s that they follow.

        Averaged over directions, a long wave δ changes ρ_s by ``(1 + clumping + f / 3) δ``, and
        tracers of a known bias b by ``(b + f / 3) δ``.
        """
        if self.bias is None:
            return law.galaxy_bias
        return (self.bias + self._growth_rate / 3) / self._response(law)

    def _response(self, law: Law) -> float:
        return 1 + max(law.clumping, 0) + self._growth_rate / 3

    def misfit(self, density: Floats, law: Law) -> tuple[float, Floats, float, float]:
        """Minus the log likelihood, and minus its slopes by the lines' ρ_s, bias and clumping."""
        power = self.power(law)
        raised = self.of(density) + _FLOOR
        logarithm = np.log(raised)
        rate = np.exp(power * logarithm)
        seen, anywhere = rate * self._seen, rate * self._selection
        here, total = seen.sum(axis=1, keepdims=True), anywhere.sum(axis=1, keepdims=True)
        by_log_rate = seen / here - anywhere / total
        value = float(np.log(total / here).sum(dtype=float))
        on_density = power * by_log_rate / raised
        on_power = float(np.vdot(by_log_rate, logarithm))
        if self.bias is None:
            return value, on_density, on_power, 0.0
        return value, on_density, 0.0, -on_power * power / self._response(law) * (law.clumping > 0)


def tracers_within(tracers: Tracers, survey: Survey) -> Tracers:
    """Less those beyond the survey's extent, which the notes then count."""
    is_kept = _true_places(tracers, survey, InitialConditions.cell)[1]
    if is_kept.all():
        return tracers
    note = f"left out {counted(int((~is_kept).sum()), 'tracer')}: beyond the survey's extent"
    sigma = tracers.sigma[is_kept] if np.ndim(tracers.sigma) else tracers.sigma
    notes = (*tracers.notes, note)
    return dataclasses.replace(tracers, points=tracers.points[is_kept], sigma=sigma, notes=notes)


def _true_places(tracers: Tracers, survey: Survey, margin: float) -> tuple[Floats, Bools]:
    """Their points less their offset, and whether each lies within a margin of the survey."""
    low, high = corners_of(survey)
    points = tracers.points - [0, 0, tracers.offset / survey.kms_per_mpc]
    is_within = ((low - margin <= points) & (points <= high + margin)).all(axis=1)
    if not is_within.any():
        extent = ", ".join(
            f"{name} {a:g} to {b:g}" for name, a, b in zip("xyz", low, high, strict=True)
        )
        raise InputError(f"no galaxy lies in the survey, which has {extent} Mpc/h")
    return points, is_within


def _bell(distance: Floats, sigma: Floats | float) -> Floats:
    return np.asarray(np.exp(-0.5 * np.square(distance / sigma)))
