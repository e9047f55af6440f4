"""What every kind of noise shares, and their sums."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from pylops import LinearOperator

from mfinv._support import Floats, offsets_of, storable
from mfinv.errors import InputError
from mfinv.operators import as_operator
from mfinv.survey import Profiles, Survey, without_masked_rows


class Noise:
    """The base of a kind of noise, which adds to that of the survey's own ``sigma``.

    Define :meth:`covariance`. Kinds of noise add to one another, and to operators, with ``+``.
    """

    __array_ufunc__ = None  # so that an array on the left of + leaves the sum to this class

    def covariance(self, survey: Survey) -> LinearOperator:
        """Its covariance between the pixels of a survey, or of any part of one.

        The operator may also follow :class:`Drawing`, :class:`~mfinv.operators.HasDiagonal` and
        :class:`~mfinv.operators.HasBlocks`. Those only make things faster.
        """
        raise InputError(f"{type(self).__name__} has no covariance(survey)")

    def attached(self, survey: Survey) -> Self:
        """The same noise with any arrays tied to the positions of the survey's sightlines."""
        return self

    def __add__(self, other: "AnyNoise") -> "Noise":
        return NoiseSum((self, other))

    def __radd__(self, other: "AnyNoise") -> "Noise":
        return NoiseSum((other, self))


AnyNoise: TypeAlias = Noise | LinearOperator | None


@runtime_checkable
class Drawing(Protocol):
    """A covariance that can draw from itself. Draws from any other take a few dozen products."""

    def draw(self, n_draws: int, rng: np.random.Generator) -> Floats:
        """An array ``(n_draws, n_pixels)`` with this covariance."""


@storable
@dataclass(frozen=True, eq=False, repr=False)
class NoiseSum(Noise):
    """Independent kinds of noise together."""

    parts: tuple[Any, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "parts", tuple(p for part in self.parts for p in parts_of(part)))

    def covariance(self, survey: Survey) -> LinearOperator:
        first, *others = (part.covariance(survey) for part in self.parts)
        return sum(others, first)

    def attached(self, survey: Survey) -> Self:
        return type(self)(tuple(part.attached(survey) for part in self.parts))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


@dataclass(frozen=True, eq=False, repr=False)
class OperatorNoise(Noise):
    """A user's operator, which fits only the pixels that it was made for."""

    operator: LinearOperator

    def covariance(self, survey: Survey) -> LinearOperator:
        return self.operator

    def __repr__(self) -> str:
        return repr(self.operator)


def parts_of(noise: Any) -> tuple[Noise, ...]:
    """The kinds of noise in whatever a user gave."""
    if noise is None:
        return ()
    if isinstance(noise, Noise):
        return noise.parts if isinstance(noise, NoiseSum) else (noise,)
    if len(getattr(noise, "shape", ())) == 2:
        return (OperatorNoise(as_operator(noise)),)
    raise InputError(
        "the noise must be such as mfinv.ContinuumNoise(0.1), a subclass of mfinv.noise.Noise, "
        f"or a PyLops operator, not {noise!r:.60}"
    )


def sum_of(parts: Iterable[Noise]) -> Noise | None:
    """The simplest object with these parts."""
    every = tuple(parts)
    return NoiseSum(every) if len(every) > 1 else next(iter(every), None)


def as_noise(noise: Any, survey: Survey) -> Noise | None:
    """Whatever a user gave, checked, with its arrays tied to the survey."""
    return sum_of(part.attached(survey) for part in parts_of(noise))


def is_divisible(noise: Any) -> bool:
    """Whether the noise can be applied to a part of a survey."""
    return not any(isinstance(part, OperatorNoise) for part in parts_of(noise))


def require_divisible(noise: Any, purpose: str) -> None:
    """Refuse noise that cannot be applied to a part of a survey."""
    if not is_divisible(noise):
        raise InputError(
            f"{purpose} needs the noise of parts of the survey, which a bare operator cannot "
            "give: subclass mfinv.noise.Noise, and return the operator from covariance(survey)"
        )


def tied_to_sightlines(rows: Any, survey: Survey, name: str) -> Any:
    """Give an array with a row for each sightline their positions; anything else passes through.

    The rows may be those that the survey was built from, some of which were wholly masked.
    """
    if not isinstance(rows, np.ndarray) or len(rows) == 1 != survey.n_sightlines:
        return rows
    rows = without_masked_rows(rows, survey)
    if len(rows) != survey.n_sightlines:
        raise InputError(f"{name} has {len(rows)} rows for {survey.n_sightlines} sightlines")
    columns = np.tile(np.arange(rows.shape[1], dtype=float), len(rows))
    return Profiles(survey.xy, offsets_of([rows.shape[1]] * len(rows)), columns, rows.ravel())


def on_sightlines(rows: ArrayLike | Profiles, survey: Survey, name: str, n_columns: int) -> Floats:
    """Such an array, tied or not, with a row for each of this survey's sightlines."""
    rows = tied_to_sightlines(rows, survey, name)
    if isinstance(rows, Profiles):
        line = np.arange(survey.n_sightlines)[:, None]
        return rows.at(survey.xy, line, np.arange(n_columns, dtype=float))
    return np.broadcast_to(np.asarray(rows), (survey.n_sightlines, n_columns))
