"""A theory's covariances on many lines, at a cost that is linear in their number.

A covariance K is split in two. The near part is ``χ (K − K_smooth)``, where ``K_smooth`` is K
blurred over about one step of a coarse mesh, and χ falls smoothly from one to zero at a radius of
several steps. It is summed over neighbouring lines. The far part is all the rest, so nothing is
cut off. It is smooth enough to be interpolated from the mesh, where it is split again with twice
the step, and so on until few lines are left. The method is known as multilevel summation.

Filters of finite reach cannot take its place. On 8,000 lines 2 h⁻¹ Mpc apart, under a linear
spectrum, their products took 3.8 times as long and, lacking the tail, differed by 2%.

The error budget
----------------
Let the signal have the power spectrum P and the variance σ². Noise of variance σ² / R, in pixels
that each stand for a volume V, has the power ``N = V σ² / R``. The weights ``W = S⁻¹ d`` have the
power ``1 / (P + N)``. So if the covariance that is applied is wrong by δP, the map ``C W`` gains
an error whose variance is ``∫ δP² / (P + N) d³k / (2π)³``. Two things cause a δP.

*The mesh.* Eight-point interpolation misses a wave of wavenumber k by a share of at most
``35 (k h)⁸ / 32768``, on a mesh of step h. ``K_smooth`` has no such short waves, so δP is that
share of the transform of ``(1 − χ) (K − K_smooth)``, which shrinks as χ widens. The integral above
is under ``ε² σ²`` if ``∫ (δP / A)² h³ d³k / (2π)³ < 1`` for ``A = ε √(σ² h³ (P + N))``. The radius
of χ is the least for which that holds, with ε = 0.001, and with A lowered for two more needs: to
ε times the mean power of the mesh's own waves, so that far correlations are right in themselves,
and to ``(P + N) / 4``, so that S stays positive.

*The tables.* An error of e σ² that varies from row to row is like noise in each pair of lines.
By the same integral it harms the map by about ``e g σ``, where the gain g is ``√R`` times the root
of the number of lines within a correlation length. So ``e = 0.0005 / g``. Along the line of sight
six-point interpolation errs as the sixth power of its step, which is therefore divided by
``g^(1/6)``. These are estimates of size, not bounds: the tests compare maps with dense algebra.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pylops import Block, LinearOperator
from scipy import fft
from scipy.special import betainc

from mfinv._support import Floats, Ints
from mfinv.lines import Lines
from mfinv.operators import Operator, interpolation_from_mesh, tabulated_distances
from mfinv.parallel import in_parallel
from mfinv.priors._protocol import Accuracy, allows_single_precision
from mfinv.priors._spectral._hankel import GRID, LOG_STEP, Multipoles, bessel_sum
from mfinv.priors._spectral._neighbour import NeighbourCovariance, Nodes
from mfinv.priors._spectral._theory import Theory
from mfinv.survey import mean_separation

FEW_LINES = 1000  # so few that every pair of them is cheap
USUAL_SIGNAL_TO_NOISE = 1e3  # R, if there are no data

_FIRST_STEP = 1.5  # of the finest mesh, in separations of the lines
_BLUR = 1.3  # the sigma that makes K_smooth, in steps
_RADII = 5 * 1.1 ** np.arange(50)  # those that are tried, in steps
_WHOLE_WITHIN = 0.4  # the share of its radius within which χ is one
_MESH_ERROR = 1e-3  # in the power of the waves that a mesh carries, and in a map
_TABLE_ERRORS = 1e-7, 1e-4  # the least and the most, as shares of the variance
_PIXELS_A_STEP = 4  # a guess, from which the noise's power follows
_NEGLIGIBLE = 1e-10  # of a covariance's largest value

_STENCIL = 8


@dataclass(frozen=True, eq=False)
class ByLevels:
    """Fields by number: 0 is log density, and 1 is the velocity in km/s."""

    theory: Theory
    kms_per_mpc: float
    accuracy: Accuracy

    def between(
        self,
        target: Lines,
        target_fields: tuple[int, ...],
        source: Lines,
        source_fields: tuple[int, ...],
    ) -> LinearOperator:
        """The covariance. Its meshes follow from the source alone, so a map agrees with its fit."""
        theory, length = self.theory, self.theory.across.length
        separation = _separation(source.positions, least=theory.step / 4)
        noise = separation**2 * theory.step / _PIXELS_A_STEP / (1 + self._signal_to_noise)
        # Precise or crowded data magnify errors. Those of interpolation go as step⁶.
        gain = math.sqrt(1 + self._signal_to_noise) * max(1, 2 * length / separation)
        error = float(np.clip(5e-4 / gain, *_TABLE_ERRORS))
        finest = _Level(theory.step / gain ** (1 / 6), length / 2, _FIRST_STEP * separation)
        is_single = allows_single_precision(self.accuracy, len(source.xy))

        def block(a: int, b: int) -> LinearOperator:
            splitter = _Splitter(theory, a, b, self.kms_per_mpc ** (a + b), noise, error, is_single)
            return splitter.split(theory.covariance(a, b), finest, target, source)

        blocks = [[block(a, b) for b in source_fields] for a in target_fields]
        return blocks[0][0] if len(target_fields) == len(source_fields) == 1 else Block(blocks)

    @property
    def _signal_to_noise(self) -> float:
        return self.accuracy.signal_to_noise or USUAL_SIGNAL_TO_NOISE


@dataclass(frozen=True)
class _Level:
    """The ``step`` along and the ``length`` across that resolve a covariance; the next's step."""

    step: float
    length: float
    mesh_step: float


@dataclass(frozen=True, eq=False)
class _Splitter:
    """Makes the operator for one pair of fields, times ``scale``.

    ``noise`` is the noise's power spectrum over the signal's variance, and ``error`` is the share
    of the variance by which a table may be off.
    """

    theory: Theory
    first: int
    second: int
    scale: float
    noise: float
    error: float
    is_single: bool

    def split(
        self, whole: Multipoles, level: _Level, target: Lines, source: Lines
    ) -> LinearOperator:
        """The operator for ``whole``, which is all that finer levels have left."""
        step = level.mesh_step
        blur = np.exp(-np.square(GRID * _BLUR * step) / 2)
        sharp = whole - self.theory.covariance(self.first, self.second, blur)
        radius = self._radius(sharp, step)
        if whole.reach(_NEGLIGIBLE) <= radius:
            return self._pair_sums(whole, level, target, source)
        near = sharp * _window(radius)
        low, high = target.positions.min(axis=0) - radius, target.positions.max(axis=0) + radius
        is_near = ((low < source.positions) & (source.positions < high)).all(axis=1)
        lines = np.flatnonzero(is_near) if 0 < is_near.mean() < 1 else slice(None)
        sums = self._pair_sums(near, level, target, source.select(lines))

        meshes = [CoarseMesh(side.xy, side.z, step) for side in (target, source)]
        target, source = (Lines(mesh.xy, mesh.z, source.frame) for mesh in meshes)
        far = whole - near
        level = _Level(step, step, 2 * step)
        if len(source.xy) > FEW_LINES:
            on_mesh = self.split(far, level, target, source)
        else:
            everywhere = _window(_diameter(target, source) / _WHOLE_WITHIN)
            on_mesh = self._pair_sums(far * everywhere, level, target, source)
        return TwoLevelCovariance(sums, lines, on_mesh, *meshes)

    def _radius(self, sharp: Multipoles, step: float) -> float:
        """The least radius past which ``K − K_smooth`` can be left to a mesh of this step.

        A velocity is judged by its divergence, which has the spectrum of a density.
        """
        n_flows = self.first + self.second
        phase = GRID * step
        power = np.abs(self.theory.isotropic(GRID)[n_flows])
        shell = LOG_STEP / (2 * np.pi**2)
        variance_below = np.cumsum(power * GRID**3) * shell
        mesh_power = (6 * np.pi**2 * variance_below / GRID**3)[phase > 1].max()
        data_power = power + self.noise * variance_below[-1]
        tolerable = np.sqrt(variance_below[-1] * step**3 * data_power).clip(max=mesh_power)
        allowed = np.minimum(_MESH_ERROR * tolerable, data_power / 4)
        # The shortest waves and the longest distances hold nothing but the transforms' rounding.
        weights = CoarseMesh.miss(phase) * GRID**n_flows * (phase < 30) / (allowed + 1e-100)
        volumes = 4 * np.pi * GRID**3 * LOG_STEP * (1e3 * step > GRID)
        profile = sharp(np.zeros(1), GRID) * volumes
        for radius in step * _RADII:
            left = bessel_sum(profile * (1 - _window(radius)), n_flows % 2, 3)
            if np.square(weights * left) @ phase**3 * shell <= 1:
                break
        return float(radius)

    def _pair_sums(
        self, part: Multipoles, level: _Level, target: Lines, source: Lines
    ) -> LinearOperator:
        reach = max(part.reach(_NEGLIGIBLE), level.step)
        return NeighbourCovariance(
            CompactCovariance(part, int(part.is_odd), reach, level.step, level.length, self.error),
            Nodes(target.positions, target.z, np.array(self.scale)),
            Nodes(source.positions, source.z, np.ones(())),
            self.is_single,
        )


def _window(radius: float) -> Floats:
    """χ on the grid of distances. It has four continuous derivatives."""
    return np.asarray(betainc(5, 5, np.clip((1 - GRID / radius) / (1 - _WHOLE_WITHIN), 0, 1)))


def _separation(positions: Floats, least: float) -> float:
    """The lines' typical separation, rounded so that any large part of them gives the same."""
    ordered = positions[np.lexsort(positions.T)]
    separation = max(mean_separation(ordered, 31, 256) * math.sqrt(31 / 32), least)
    return float(2 ** (round(2 * math.log2(separation)) / 2))


def _diameter(*sets: Lines) -> float:
    """A distance that no two of their nodes exceed."""
    across = np.ptp(np.concatenate([lines.positions for lines in sets]), axis=0)
    return math.hypot(*across, np.ptp(np.concatenate([lines.z for lines in sets])))


class CoarseMesh:
    """The nodes of a cubic mesh from which a smooth field on some lines can be interpolated.

    Parameters
    ----------
    xy, z : ndarray
        The lines, and their nodes.
    step : float

    Attributes
    ----------
    xy, z : ndarray
        The same for the mesh. It has lines only near the given ones, whatever shape those cover.
    """

    def __init__(self, xy: Floats, z: Floats, step: float) -> None:
        self.xy, self._across = interpolation_from_mesh(xy, step, _STENCIL)
        nodes, along = interpolation_from_mesh(z[:, None], step, _STENCIL)
        self.z, self._along = nodes[:, 0], along.toarray()
        self.dims = len(xy), len(z)

    @staticmethod
    def miss(phase: Floats) -> Floats:
        """The share by which it misses a wave whose phase grows by this much in a step."""
        return np.asarray(np.minimum(35 / 32768 * phase**_STENCIL, 1))

    def gather(self, x: Floats) -> Floats:
        """The adjoint of interpolation, from the lines to the mesh."""
        parts = in_parallel(lambda a, b: x[a:b] @ self._along, len(x), x.shape[1] / 4)
        return np.asarray(self._across.T @ np.concatenate(parts))

    def add_to(self, y: Floats, values: Floats) -> None:
        """Interpolate ``values`` from the mesh, and add them to a field on the lines."""
        on_lines = self._across @ values.reshape(len(self.xy), len(self.z))

        def add(start: int, stop: int) -> None:
            y[start:stop] += on_lines[start:stop] @ self._along.T

        in_parallel(add, len(y), y.shape[1])


class TwoLevelCovariance(Operator):
    """The sum of a covariance of short reach, and a smooth one that is applied on a mesh.

    Parameters
    ----------
    near : LinearOperator
        From the source's ``near_lines`` to the target.
    near_lines : ndarray or slice
        Those within its reach of the target.
    far : LinearOperator
        From the source's mesh to the target's. It may have two levels itself.
    target, source : CoarseMesh

    Notes
    -----
    ``C = near + I_target far I_sourceᵀ``, where each ``I`` interpolates from a mesh.
    """

    def __init__(
        self,
        near: LinearOperator,
        near_lines: Ints | slice,
        far: LinearOperator,
        target: CoarseMesh,
        source: CoarseMesh,
    ) -> None:
        super().__init__(source.dims, target.dims, "C_0")
        self._near, self._near_lines, self._far = near, near_lines, far
        self._target, self._source = target, source

    def forward(self, x: Floats) -> Floats:
        y: Floats = self._near.matvec(x[self._near_lines].ravel()).reshape(self.dimsd)
        self._target.add_to(y, self._far.matvec(self._source.gather(x).ravel()))
        return y

    def backward(self, y: Floats) -> Floats:
        x = np.zeros(self.dims)
        x[self._near_lines] = self._near.rmatvec(y.ravel()).reshape(-1, self.dims[1])
        self._source.add_to(x, self._far.rmatvec(self._target.gather(y).ravel()))
        return x


@dataclass(frozen=True, eq=False)
class CompactCovariance:
    """A stationary covariance that is zero past a distance ``reach`` in every direction.

    Parameters
    ----------
    function : callable
        Of the separations across and along the line of sight.
    quarter_turns : int
        1 if it is odd along the line of sight, and 0 if it is even.
    reach : float
    step : float
        A step along the line of sight between whose nodes it can be interpolated.
    length : float
        The distance across the line of sight over which it changes.
    error : float
        How far off its table may be, as a share of the variance.
    """

    function: Callable[[Floats, Floats], Floats]
    quarter_turns: int
    reach: float
    step: float
    length: float
    error: float

    @property
    def padding(self) -> float:
        return self.reach

    @property
    def root_step(self) -> float:
        return math.sqrt(2 * self.error * self.length)

    def on_ring(self, step: float, size: int) -> tuple[Floats, Ints]:
        distances = tabulated_distances(self.reach, self.root_step)
        lags = step * np.arange(math.ceil(self.reach / step))

        def transform(rows: slice) -> Floats:
            values = self.function(distances[rows, None], lags)
            values[:, 0] /= 2  # negative lags mirror the others, and double them
            modes = 2 * fft.rfft(values, size)
            return np.asarray(modes.imag if self.quarter_turns else modes.real)

        # An error in a wave harms a map in proportion to the wave's amplitude.
        power = np.abs(transform(slice(1))[0])
        amplitude = np.sqrt(power * power.max()) + self.error * power.max()
        floor = amplitude * self.error / 10
        table = np.zeros((len(distances), len(power)), dtype=np.float32)
        n_modes = np.zeros(len(distances), dtype=int)

        def fill(start: int, stop: int) -> None:
            table[start:stop] = transform(slice(start, stop))
            is_felt = np.abs(table[start:stop]) > floor
            n_modes[start:stop] = (is_felt * np.arange(1, len(power) + 1)).max(axis=1)

        in_parallel(fill, len(distances) - 2, size)
        n_modes[0] = max(n_modes[0], 1)  # even if the covariance is zero
        return table, np.maximum.accumulate(n_modes[::-1])[::-1]
