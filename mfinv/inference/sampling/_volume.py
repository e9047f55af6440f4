"""The unknowns of a whole volume, as a chain sees them."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from mfinv._support import Floats, one_of
from mfinv.inference._problem import Problem
from mfinv.inference._targets import Targets
from mfinv.inference.sampling._space import N_PROBES, ChainSettings, DataTerm, Reader
from mfinv.mesh import interpolate
from mfinv.models import Volume

# The noise's scale is 1 ± 0.15, with a long tail upwards. Stated errors are seldom too large.
_LEAST_SCALE, _NOISE_SPREAD = 0.7, 0.5
_PARAMETERS_LIGHTNESS = 0.45  # they are few, so they may swing faster than the fields
_TRIAL_DRAWS = 6
_NUDGE = 0.05  # of a parameter, in its prior's standard deviations
_PROBE_CELLS = 4  # the side of the block that a probe averages


class _InverseMass(NamedTuple):
    """M⁻¹ and its square root: a diagonal for the fields, and a full block for the parameters."""

    diagonal: Floats
    diagonal_root: Floats
    block: Floats
    block_root: Floats


class VolumeSpace:
    """The volume's unit Gaussians, and one more that scales the noise.

    The mass is the posterior's curvature: averaged over each group of unknowns, and in full among
    the parameters. No motion is then much faster than that of gas which no data hold.
    """

    tuning = ChainSettings(
        friction=0.06,
        warm_up=9.0,
        is_tempered=False,
        precision=np.float16,
        n_chains=2,
        max_steps=8000,
        n_effective=70,
    )

    def __init__(self, problem: Problem, volume: Volume) -> None:
        self._problem, self._volume, self._misfit = problem, volume, DataTerm(problem)
        self.size, self.n_parameters = volume.size + 1, volume.n_parameters + 1
        self._n_free = self.size - self.n_parameters

    def twin(self) -> Self:
        return self

    def start(self, rng: np.random.Generator) -> Floats:
        """A draw of the prior, less the waves that the data will set."""
        position = next(self.velocities(1, rng))
        position[self._n_free :] = 0
        return position

    def prior_draw(self, rng: np.random.Generator, like: Floats | None) -> Floats:
        position = rng.standard_normal(self.size, dtype=np.float32)
        position[self._n_free :] = 0 if like is None else like[self._n_free :]
        return position

    def velocities(self, n_draws: int, rng: np.random.Generator) -> Iterator[Floats]:
        inverse = self._inverse_mass
        for _ in range(n_draws):
            velocity = rng.standard_normal(self.size, dtype=np.float32)
            velocity[: self._n_free] *= inverse.diagonal_root
            velocity[self._n_free :] = inverse.block_root @ velocity[self._n_free :]
            yield velocity

    def force(self, position: Floats) -> tuple[float, Floats]:
        if not np.abs(position[self._n_free :]).max() < 100:
            return math.inf, np.zeros_like(position)
        outcome = self._volume.predict(position[:-1])
        scale, growth = _noise_scale(position[-1])
        misfit = self._misfit(outcome.prediction, scale)
        on_noise = np.float32(growth * misfit.pull_on_scale)
        force = self._volume.force_on_moves(position, outcome.force(misfit.pull))
        return misfit.value + outcome.misfit, np.append(force, on_noise)

    def acceleration(self, position: Floats, force: Floats) -> Floats:
        inverse, total = self._inverse_mass, force - position
        total[: self._n_free] *= inverse.diagonal
        total[self._n_free :] = inverse.block @ total[self._n_free :]
        return total

    def moved(self, position: Floats, move: Floats) -> Floats:
        return self._volume.moved(position, move)

    def signature(self, position: Floats) -> tuple[float, ...]:
        return (self.force(position)[0],)  # the prior is part of the prediction

    def parameters(self, position: Floats) -> dict[str, float]:
        noise_scale, _ = _noise_scale(position[-1])
        return self._volume.parameters(position[:-1]) | {"noise_scale": noise_scale}

    def probes(self, position: Floats) -> dict[str, Floats]:
        """Blocks of cells, since single ones settle long before the waves that a map shows."""
        fields, survey = self._volume.fields, self._problem.survey
        pixels = np.linspace(0, survey.n_pixels - 1, N_PROBES).astype(int)
        points = np.column_stack([survey.xy[survey.sightline[pixels]], survey.z[pixels]])
        block = np.indices([_PROBE_CELLS] * 3).reshape(3, 1, -1).T - (_PROBE_CELLS - 1) / 2
        probes = {name: np.array([value]) for name, value in self.parameters(position).items()}
        for field, cube in zip(fields, self._volume.cubes(position[:-1], fields), strict=True):
            places = (self._volume.locate(points, field) + block).reshape(-1, 3)
            probes[field] = interpolate(cube, places).reshape(len(block), -1).mean(axis=0)
        return probes

    def reader(self, targets: Targets, field: str, draws: Sequence[Floats]) -> tuple[Reader, bool]:
        volume, field = self._volume, one_of(field, "field", self._volume.fields)
        places = volume.locate(targets.points, field)

        def read(draw: Floats, rng: np.random.Generator | None) -> Floats:
            return interpolate(volume.cubes(draw[:-1].astype(np.float32), [field])[0], places)

        return read, False

    @functools.cached_property
    def _inverse_mass(self) -> _InverseMass:
        """From the curvature of the misfit at a few draws of the prior."""
        volume, rng, groups = self._volume, np.random.default_rng(0), self._volume.groups()
        squares, curvature = np.zeros(len(groups)), np.eye(self.n_parameters)
        for _ in range(_TRIAL_DRAWS):
            # The force from pure noise has the covariance Gᵀ C_d⁻¹ G.
            unknowns = rng.standard_normal(volume.size, dtype=np.float32)
            unknowns[self._n_free :] = 0
            outcome = volume.predict(unknowns)
            likelihood = self._problem.likelihood.at(outcome.prediction)
            noise = likelihood.covariance(likelihood.variance)
            pull = likelihood.solve(noise, likelihood.draw(likelihood.variance, 1, rng)[0])
            force = volume.force_on_moves(unknowns, outcome.force(pull))
            squares += np.square(force[: self._n_free]) / _TRIAL_DRAWS
        # The parameters are few, so each is nudged in turn, about the last draw.
        resting = outcome.force(np.zeros_like(pull))
        for i in range(volume.n_parameters):
            nudged = unknowns.copy()
            nudged[self._n_free + i] = _NUDGE
            other = volume.predict(nudged)
            force = other.force(likelihood.solve(noise, outcome.prediction - other.prediction))
            curvature[i, :-1] += (resting - force)[self._n_free :] / _NUDGE
        # The noise's own is greatest at a large scale, such as the 1.3 that real data may want.
        curvature[-1, -1] += 2 * len(pull) * _noise_scale(1.5)[1] ** 2
        masses, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        root = axes / np.sqrt(np.maximum(masses * _PARAMETERS_LIGHTNESS, 0.75)) @ axes.T
        means = np.bincount(groups, squares) / np.maximum(np.bincount(groups), 1)
        diagonal = (1 / volume.masses(means[groups])).astype(np.float32)
        return _InverseMass(diagonal, np.sqrt(diagonal), root @ root, root)


def _noise_scale(unknown: float) -> tuple[float, float]:
    """The factor on the noise, and the derivative of its logarithm."""
    excess = (1 - _LEAST_SCALE) * math.exp(_NOISE_SPREAD * float(unknown))
    return _LEAST_SCALE + excess, _NOISE_SPREAD * excess / (_LEAST_SCALE + excess)
