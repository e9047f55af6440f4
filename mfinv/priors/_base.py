"""The base of every prior, and one for a user's own."""

import abc
import functools
import inspect
import math
from collections.abc import Mapping, Sequence
from types import FunctionType
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
from pylops import LinearOperator

from mfinv._support import Floats, Ints, Seed, count, one_of, require_memory
from mfinv.errors import InputError
from mfinv.grid import Grid
from mfinv.kernels import CorrelationCut, Kernel, is_exponential, reach
from mfinv.lines import Lines
from mfinv.priors._protocol import (
    DENSITY,
    EXACT,
    FIELDS,
    Accuracy,
    Conditioned,
    Homogeneous,
    Learnable,
    NearlySeparable,
    Observing,
    Prior,
    Separable,
    Smoothable,
    Tying,
    members_of,
)
from mfinv.survey import Survey

AUTOREGRESSIVE_LAGS = 24
_ABILITIES = Separable, Homogeneous, NearlySeparable, Observing, Smoothable, Tying, Learnable
_FIELD_DISTANCES = np.geomspace(1e-2, 1e3, 500)  # h⁻¹ Mpc

_DISTANCES = np.geomspace(1e-4, 1e4, 801)  # h⁻¹ Mpc


class BasePrior:
    """What a prior can do beyond :class:`Prior`, with the defaults of one that can do no more.

    Each ability is described by the protocol that is named beside it. A method that a prior lacks
    is ``None``. Ask by way of :func:`abilities`, which serves priors of any class.
    """

    is_separable = False  # Separable
    is_homogeneous = False  # Homogeneous
    terms_across: Any = None  # NearlySeparable
    terms_along: Any = None
    observed_through: Any = None  # Observing
    smoothed: Any = None  # Smoothable
    tied_to: Any = None  # Tying
    with_tracers: Any = None  # a prior that has matter in it, as ForestPrior does
    rescaled: Any = None  # Learnable: a prior that has this has the next two as well
    if TYPE_CHECKING:

        @property
        def parameters(self) -> Mapping[str, Any]: ...

        @property
        def spreads(self) -> Mapping[str, float]: ...

    def __init_subclass__(cls, **options: Any) -> None:
        """Let ``help`` describe a member in its protocol's words, unless it has its own."""
        super().__init_subclass__(**options)
        for protocol in (Prior, *_ABILITIES):
            for name in members_of(protocol):
                member = inspect.getattr_static(cls, name, None)
                if isinstance(member, FunctionType | property) and member.__doc__ is None:
                    member.__doc__ = getattr(protocol, name).__doc__

    @property
    def unconstrained(self: Any) -> Prior:
        """The stationary prior to which lattices and preconditioners are fitted: usually itself."""
        return cast("Prior", self)

    @property
    def has_terms(self) -> bool:
        """Whether C_0 is one separable term or a few, times a σ."""
        return self.is_separable or self.terms_across is not None

    @property
    def published(self) -> Mapping[str, float]:
        """The values that others have measured for its parameters, if they have."""
        return {}

    def fields_on(self, xy: Floats, field: str) -> list[tuple[str, Ints]]:
        """What a field is on each of some lines, as pairs of a name and those lines' indices.

        Only the field that is fitted with tracers differs from line to line.

        Parameters
        ----------
        xy : ndarray, shape (n_lines, 2)
            The lines' positions.
        field : str
            One of the prior's.
        """
        return [(field, np.arange(len(xy)))]

    def lagged(self: Prior, step: float, fields: tuple[str, ...]) -> Floats:
        n_lags = 2 if is_exponential(self.along) else AUTOREGRESSIVE_LAGS
        return self.along(step * np.arange(n_lags))[:, None, None]

    def draw(
        self: Prior,
        where: Lines | Grid,
        n_draws: int | None = None,
        rng: Seed = None,
        field: str = DENSITY,
    ) -> Floats:
        """Draw a field, mean included: an array ``where.shape``, or ``n_draws`` of them stacked.

        For density and velocity that belong together, use ``draw_jointly``.

        Parameters
        ----------
        where : Lines or Grid
            Where the field is wanted.
        n_draws : int, optional
            How many independent draws to make.
        rng : int or Generator, optional
            The seed, or the source of random numbers.
        field : str
            One of ``fields``.
        """
        if not isinstance(where, Lines | Grid):
            raise InputError(f"draw needs a Grid or Lines, not {type(where).__name__}")
        n = 1 if n_draws is None else count(n_draws, "n_draws")
        require_memory(8.0 * (n + 4) * math.prod(where.shape), "this draw", "ask for less")
        lines = where if isinstance(where, Lines) else Lines(where.xy, where.z)
        (draws,) = self.draw_jointly([(lines, one_of(field, "field", self.fields))], n, rng)
        draws += self.mean_on(lines, field)
        return draws.reshape(where.shape if n_draws is None else (n, *where.shape))


class _Declared(BasePrior):
    """The abilities of a prior that follows the protocols, but has another base."""

    def __init__(self, prior: Prior) -> None:
        self._prior = prior
        for protocol in _ABILITIES:
            if isinstance(prior, protocol):
                vars(self).update({name: getattr(prior, name) for name in members_of(protocol)})

    @property
    def unconstrained(self) -> Prior:
        return self._prior.unconstrained if isinstance(self._prior, Conditioned) else self._prior


def abilities(prior: Prior) -> BasePrior:
    """What any prior can do. This is the only place that probes for it."""
    return prior if isinstance(prior, BasePrior) else _Declared(prior)


def kernel_of_field(prior: Prior, field: str, is_along: bool = True) -> Kernel:
    """The correlation of one field of a :class:`NearlySeparable` prior, in one direction."""
    correlation = functools.partial(_sum_of_terms, abilities(prior), field)
    return CorrelationCut(correlation, is_along, _FIELD_DISTANCES)


def _sum_of_terms(prior: BasePrior, field: str, across: Floats, along: Floats) -> Floats:
    """The correlation, where one of the two separations is zero throughout."""
    distances = across.ravel() if across.any() else np.zeros(1)
    lags = np.zeros(1) if across.any() else along.ravel()
    values = prior.terms_across(field, field, distances) @ prior.terms_along(field, field, lags).T
    return np.asarray(values).reshape(along.shape)


class StationaryPrior(BasePrior, abc.ABC):
    """The base of a prior on one field, of mean zero and the same everywhere.

    Define :meth:`correlation` and :meth:`between`, and set ``sigma``, the field's standard
    deviation. For samples, define :meth:`draw_jointly` too. The rest of :class:`Prior` follows.
    """

    sigma: float
    is_homogeneous = True

    @abc.abstractmethod
    def correlation(self, across: Floats, along: Floats) -> Floats:
        """The correlation between points with these separations.

        Parameters
        ----------
        across, along : ndarray
            The separations across and along the line of sight, in h⁻¹ Mpc.
        """

    @abc.abstractmethod
    def between(self, target: Lines, source: Lines) -> LinearOperator:
        """The covariance of the field on ``target`` with the field on ``source``.

        Parameters
        ----------
        target, source : Lines
            Where the output lies, and where the input does.
        """

    def draw_jointly(
        self, requests: Sequence[tuple[Lines, str]], n_draws: int, rng: Seed = None
    ) -> list[Floats]:
        raise InputError(
            f"{type(self).__name__} has no draw_jointly, which samples and a large survey's "
            "evidence need"
        )

    @property
    def fields(self) -> tuple[str, ...]:
        return (DENSITY,)

    @functools.cached_property
    def along(self) -> Kernel:
        """The correlation along the line of sight."""
        return CorrelationCut(self.correlation, True, _DISTANCES, level=np.exp(-0.5))

    @functools.cached_property
    def across(self) -> Kernel:
        """The correlation across the line of sight."""
        return CorrelationCut(self.correlation, False, _DISTANCES, level=np.exp(-0.5))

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
