"""Choose the nodes along the line of sight on which the field is solved for."""

import math
import warnings

import numpy as np

from mfinv._support import Floats, require_memory
from mfinv.errors import MfinvWarning
from mfinv.kernels import Kernel, is_exponential, is_kinked
from mfinv.operators import STENCIL, interpolation_error, on_nodes, resolving_step
from mfinv.parallel import Team
from mfinv.priors._protocol import Accuracy
from mfinv.survey import Survey

_AFFORDABLE = 1 << 21  # nodes in all: a product on so many takes some tens of milliseconds
_SMALL = 1 << 13  # nodes in all: too few for a coarser lattice to save any time
_NODES_PER_PIXEL = 4  # a rough kernel gains little from more, and the cost keeps growing
_ARRAYS_HELD = 12  # copies of the fields that a fit has at once
_NOTABLE_ERROR = 0.01  # in a correlation; the map is then off by about half as much


def choose_nodes(
    survey: Survey,
    along: Kernel,
    accuracy: Accuracy,
    step: float | None,
    team: Team,
    model_step: float | None = None,
    padding: float = 0.0,
) -> Floats:
    """The lattice: the pixels' own where exact and cheap, else fine enough to interpolate.

    A model that integrates along the line of sight has a ``model_step`` and a ``padding``.
    """
    pixels = _Depths(survey, team)
    if model_step is not None:
        step = step or _step_to_integrate(pixels, along, team.min(model_step))
        return pixels.nodes(step, team.max(padding))
    if step is not None:
        return pixels.nodes(step, 0.0 if pixels.lie_on(step) else step * (STENCIL // 2))
    if pixels.span == 0:
        return np.array([pixels.low])
    wanted = resolving_step(along, accuracy.kernel_error)
    finest = min(pixels.span * pixels.n_lines / _AFFORDABLE, pixels.spacing / _NODES_PER_PIXEL)
    own = pixels.common_step()
    if own is not None and own >= min(max(wanted, finest) / 2, pixels.span / pixels.affordable):
        return pixels.nodes(own, 0.0)
    if is_exponential(along):
        distinct = pixels.distinct(2 * pixels.span / finest)
        if distinct is not None:
            return distinct
    error = interpolation_error(along, finest) if wanted < finest else 0.0
    if error > _NOTABLE_ERROR:
        warnings.warn(
            f"the pixels share no lattice, and a kernel is rough on the scale of a pixel: the "
            f"step of {finest:.2g} Mpc/h misses its correlations by up to {error:.0%}; pass a "
            "smaller step to see whether that matters, or use a smoother kernel",
            MfinvWarning,
            stacklevel=2,
        )
    step = max(wanted, finest)
    return pixels.nodes(step, step * (STENCIL // 2))


def common_step(survey: Survey, team: Team) -> float | None:
    """The step of a regular lattice that holds every rank's pixels, if there is one."""
    return _Depths(survey, team).common_step()


def _step_to_integrate(pixels: "_Depths", kernel: Kernel, model_step: float) -> float:
    wanted = min(model_step, kernel.length / (8 if is_kinked(kernel) else 4))
    # Lines far narrower than both the pixels and the prior need not be resolved.
    wanted = max(wanted, min(pixels.spacing / 16, kernel.length / 64))
    own = pixels.common_step()
    if own is None or own < wanted / 8:
        return wanted
    if own > wanted:
        return own / math.ceil(own / wanted)
    return own * (1 if pixels.n_lines * pixels.span / own <= _SMALL else math.floor(wanted / own))


class _Depths:
    """Where the pixels of all ranks lie along the line of sight."""

    def __init__(self, survey: Survey, team: Team) -> None:
        self._z, self._team = survey.z, team
        self.low = team.min(survey.z.min(initial=math.inf))
        self.span = team.max(survey.z.max(initial=-math.inf)) - self.low
        self.n_lines = team.sum(survey.n_sightlines)
        self.affordable = _AFFORDABLE / self.n_lines
        self.spacing = self.span * self.n_lines / team.sum(survey.n_pixels) or math.inf

    def lie_on(self, step: float) -> bool:
        return all(self._team.gather(on_nodes((self._z - self.low) / step)))

    def common_step(self) -> float | None:
        """The step of a regular lattice that holds every pixel, if there is one."""
        gaps = np.diff(np.unique(np.concatenate([self._z[:4096], self._z[::97]])))
        gap = self._team.min(gaps[gaps > 1e-7 * self.span].min(initial=math.inf))
        if not gap <= self.span:
            return None
        step = self.span / round(self.span / gap)
        return step if self.lie_on(step) else None

    def distinct(self, most: float) -> Floats | None:
        """Every z that has a pixel, unless there are more than ``most``."""
        own = np.unique(self._z)
        if self._team.max(len(own)) > most:
            return None
        every = np.unique(np.concatenate(self._team.gather(own)))
        return every if len(every) <= most else None

    def nodes(self, step: float, padding: float) -> Floats:
        require_memory(
            8.0 * _ARRAYS_HELD * self.n_lines / self._team.size * (self.span + 2 * padding) / step,
            f"a lattice of {self.n_lines:,.0f} sightlines over {self.span:g} Mpc/h in steps of "
            f"{step:.2g}",
            "check that z and the correlation length are both in Mpc/h, or pass a larger step",
        )
        before = math.ceil(padding / step)
        after = math.ceil((self.span + padding) / step - 1e-6)
        return self.low + step * np.arange(-before, after + 1)
