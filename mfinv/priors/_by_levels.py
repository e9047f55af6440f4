"""A theory's covariances on many lines, at a cost that is linear in their number.

A covariance K is split in two. The near part is ``χ (K − K_smooth)``, where ``K_smooth`` is K
blurred over about one step of a coarse mesh, and χ falls smoothly from one to zero at a radius of
several steps. It is summed over neighbouring lines. The far part is all the rest, so nothing is
cut off. It is smooth enough to be interpolated from the mesh, where it is split again with twice
the step, and so on until few lines are left. The method is known as multilevel summation.
"""

import math
from dataclasses import dataclass

import numpy as np
from pylops import Block, LinearOperator
from scipy.spatial import cKDTree
from scipy.special import betainc

from mfinv._support import Floats
from mfinv.lines import Lines
from mfinv.operators import (
    CoarseMesh,
    CompactCovariance,
    NeighbourCovariance,
    Nodes,
    TwoLevelCovariance,
)
from mfinv.priors import _bessel
from mfinv.priors._bessel import GRID, LOG_STEP
from mfinv.priors._multipoles import Multipoles
from mfinv.priors._protocol import Accuracy, allows_single_precision
from mfinv.priors._theory import Theory

_FEW_LINES = 1000  # so few that every pair of them is cheap
# Ratios of variances: the one past which the tables' rounding would rival the noise, and the one
# that is allowed for if there are no data.
_HIGHEST_SIGNAL_TO_NOISE, _USUAL_SIGNAL_TO_NOISE = 1e5, 1e3

_FIRST_STEP = 1.5  # of the finest mesh, in separations of the lines
_BLUR = 1.3  # the sigma that makes K_smooth, in steps
_RADII = 5 * 1.1 ** np.arange(50)  # those that are tried, in steps
_WHOLE_WITHIN = 0.4  # the share of its radius within which χ is one
_MESH_ERROR = 1e-3  # in the power of the waves that a mesh carries, and in a map
_TABLE_ERRORS = 1e-7, 1e-4  # the least and the most, as shares of the variance
_PIXELS_A_STEP = 4  # a guess, from which the noise's power follows
_NEGLIGIBLE = 1e-10  # of a covariance's largest value
_N_NEIGHBOURS, _N_PROBES = 32, 256  # for measuring how far apart the lines are


@dataclass(frozen=True, eq=False)
class ByLevels:
    """Fields by number: 0 is log density, and 1 is the velocity in km/s."""

    theory: Theory
    kms_per_mpc: float
    accuracy: Accuracy

    def suits(self, source: Lines) -> bool:
        """Whether these lines are many, and their data not all but exact."""
        return len(source.xy) > _FEW_LINES and self._signal_to_noise <= _HIGHEST_SIGNAL_TO_NOISE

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
        return self.accuracy.signal_to_noise or _USUAL_SIGNAL_TO_NOISE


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
        far, level = whole - near, _Level(step, step, 2 * step)
        if len(source.xy) > _FEW_LINES:
            on_mesh = self.split(far, level, target, source)
        else:
            everywhere = _window(_diameter(target, source) / _WHOLE_WITHIN)
            on_mesh = self._pair_sums(far * everywhere, level, target, source)
        return TwoLevelCovariance(sums, lines, on_mesh, *meshes)

    def _radius(self, sharp: Multipoles, step: float) -> float:
        """The least radius past which ``K − K_smooth`` can be left to a mesh of this step.

        The mesh misses some power δP of it. That must be small beside the power of the mesh's own
        waves. It must add little to a map, where its variance is ``δP² / (P + N)`` for the powers
        of signal and noise. And it must stay below ``P + N``, or S could be indefinite.

        A velocity is judged by its divergence, which has the spectrum of a density.
        """
        n_flows, phase = self.first + self.second, GRID * step
        power, shell = np.abs(self.theory.isotropic(GRID)[n_flows]), LOG_STEP / (2 * np.pi**2)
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
            left = _bessel.transform(profile * (1 - _window(radius)), n_flows % 2, 3)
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
    probes = positions[np.lexsort(positions.T)[:: max(1, len(positions) // _N_PROBES)]]
    radii, _ = cKDTree(positions, balanced_tree=False).query(probes, [_N_NEIGHBOURS])
    separation = max(float(np.median(radii)) * math.sqrt(math.pi / _N_NEIGHBOURS), least)
    return float(2 ** (round(2 * math.log2(separation)) / 2))


def _diameter(*sets: Lines) -> float:
    """A distance that no two of their nodes exceed."""
    across = np.ptp(np.concatenate([lines.positions for lines in sets]), axis=0)
    return math.hypot(*across, np.ptp(np.concatenate([lines.z for lines in sets])))
