"""A base for a user's own prior."""

import abc
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from pylops import LinearOperator

from mfinv._support import Floats, Seed
from mfinv.errors import InputError
from mfinv.kernels import Kernel, reach
from mfinv.lines import Lines
from mfinv.priors._defaults import PriorDefaults
from mfinv.priors._protocol import DENSITY, EXACT, FIELDS, Accuracy
from mfinv.survey import Survey

_DISTANCES = np.geomspace(1e-4, 1e4, 801)  # h⁻¹ Mpc


class StationaryPrior(PriorDefaults, abc.ABC):
    """The base of a prior on one field, of mean zero and the same everywhere.

    Define :meth:`correlation` and :meth:`between`, and set ``sigma``, the field's standard
    deviation. For samples, define :meth:`draw_jointly` too. The rest of :class:`Prior` follows.
    """

    sigma: float

    @abc.abstractmethod
    def correlation(self, across: Floats, along: Floats) -> Floats:
        """The correlation between points with these separations."""

    @abc.abstractmethod
    def between(self, target: Lines, source: Lines) -> LinearOperator:
        """The covariance of the field on ``target`` with the field on ``source``."""

    def draw_jointly(
        self, requests: Sequence[tuple[Lines, str]], n_draws: int, rng: Seed = None
    ) -> list[Floats]:
        """Draws of the field, each seen on several sets of lines: arrays ``(n_draws, L, N)``."""
        raise InputError(
            f"{type(self).__name__} has no draw_jointly, which samples and a large survey's "
            "evidence need"
        )

    @property
    def fields(self) -> tuple[str, ...]:
        return (DENSITY,)

    @property
    def is_homogeneous(self) -> bool:
        return True

    @functools.cached_property
    def along(self) -> Kernel:
        return _Cut(self, is_along=True)

    @functools.cached_property
    def across(self) -> Kernel:
        return _Cut(self, is_along=False)

    def attached(self, survey: Survey) -> Self:
        return self

    def mean_on(self, where: Lines | Survey, field: str = DENSITY) -> Floats:
        return np.zeros(())

    def sigma_on(self, where: Lines | Survey, field: str = DENSITY) -> Floats:
        return np.array(self.sigma, dtype=float)

    def reach(self, accuracy: Accuracy, fields: tuple[str, ...] = FIELDS) -> float:
        return reach(self.across, accuracy.tol / 10 / (1 + 10 * accuracy.signal_to_noise))

    def covariance(
        self, lines: Lines, fields: tuple[str, ...] = (DENSITY,), accuracy: Accuracy = EXACT
    ) -> LinearOperator:
        return self.between(lines, lines)

    def cross_covariance(
        self,
        target: Lines,
        field: str,
        lines: Lines,
        fields: tuple[str, ...] = (DENSITY,),
        accuracy: Accuracy = EXACT,
    ) -> LinearOperator:
        return self.between(target, lines)


@dataclass(frozen=True, eq=False)
class _Cut:
    """A prior's correlation in one direction, as a kernel."""

    prior: StationaryPrior
    is_along: bool

    @functools.cached_property
    def length(self) -> float:
        has_fallen = self(_DISTANCES) < np.exp(-0.5)
        if not has_fallen.any():
            raise InputError(f"the correlation of {type(self.prior).__name__} never dies away")
        return float(_DISTANCES[has_fallen.argmax()])

    def __call__(self, distance: Floats, /) -> Floats:
        separations = (np.zeros_like(distance), distance)
        return self.prior.correlation(*(separations if self.is_along else separations[::-1]))
