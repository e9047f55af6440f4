"""What every kind of noise shares, and their sums."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from pylops import LinearOperator
from scipy import sparse

from mfinv._support import Floats, Ints, offsets_of, storable
from mfinv.errors import InputError
from mfinv.noise._tails import Tails
from mfinv.operators import LineTerms, SymmetricOperator, as_operator
from mfinv.survey import Census, Profiles, Survey, without_masked_rows


class Noise:
    """The base of a kind of noise, which adds to that of the survey's own ``sigma``.

    Define one or more of :meth:`covariance`, :meth:`line_terms` and :meth:`pixel_distribution`.
    Each is absent by default. Kinds of noise add to one another, and to operators, with ``+``.

    Examples
    --------
    A ripple of unknown strength on each sightline, and pixels with logistic tails:

    >>> import scipy.stats
    >>> class Faulty(mfinv.noise.Noise):
    ...     def line_terms(self, survey):
    ...         return mfinv.operators.LineTerms(survey.offsets, [0.5 * np.sin(survey.z)])
    ...
    ...     def pixel_distribution(self):
    ...         return scipy.stats.logistic()
    >>> z = np.arange(30.0)
    >>> survey = mfinv.Survey.from_arrays([[0, 0]], z, [np.sin(z)], 0.05, "delta")
    >>> prior = mfinv.SeparablePrior(0.1, mfinv.Gaussian(5.0), None)
    >>> posterior = mfinv.invert(survey, mfinv.Linear(), prior, noise=Faulty())
    >>> np.allclose(posterior.shared_noise, np.sin(z), atol=0.01)
    True
    """

    __array_ufunc__ = None  # so that an array on the left of + leaves the sum to this class

    def covariance(self, survey: Survey) -> LinearOperator | None:
        """The covariance of Gaussian noise between pixels, beside any :meth:`line_terms`.

        The operator may also follow :class:`Drawing`, :class:`~mfinv.operators.HasDiagonal` and
        :class:`~mfinv.operators.HasBlocks`. Those only make things faster.

        Parameters
        ----------
        survey : Survey
            The one that is fitted, or any part of it.
        """
        return None

    def line_terms(self, survey: Survey) -> LineTerms | None:
        """A few shapes that are added to each sightline, with unknown factors of unit variance.

        They add ``U Uᵀ`` to C_d. Every preconditioner treats them exactly, so they do not slow the
        solve however large they are.

        Parameters
        ----------
        survey : Survey
            The one that is fitted, or any part of it.
        """
        return None

    def pixel_distribution(self) -> Any:
        """The distribution of each pixel's own noise over its ``sigma``, if that is not Gaussian.

        It needs the methods ``logpdf`` and ``rvs``, which those of :mod:`scipy.stats` have. It must
        be symmetric and smooth, with one peak and with tails no lighter than a Gaussian's.
        """
        return None

    def attached(self, survey: Survey) -> Self:
        """The same noise with any arrays tied to the positions of the survey's sightlines.

        Parameters
        ----------
        survey : Survey
            The one whose sightlines the arrays' rows stand for.
        """
        return self

    def __add__(self, other: "AnyNoise") -> "Noise":
        return NoiseSum((self, other))

    def __radd__(self, other: "AnyNoise") -> "Noise":
        return NoiseSum((other, self))

    # mfinv's own kinds have a few more abilities, or faster forms of those above.

    _is_divisible = True  # whether it can be applied to a part of a survey
    _draws_alike_on_ranks = False  # whether ranks together draw what one process would

    def _continuum_sigma(self, survey: Survey) -> Floats | None:
        """The rms of each polynomial on each sightline, in place of the survey's own."""
        return None

    def _is_balanced(self) -> bool:
        """Whether its offsets of the continuum, if it has any, average to zero."""
        return True

    def _tails(self) -> Tails | None:
        distribution = self.pixel_distribution()
        return None if distribution is None else Tails.checked(distribution)

    def _operator(self, survey: Survey, census: Census) -> LinearOperator | None:
        """What it adds to C_d on this rank, beside terms. A user's code sees no empty survey."""
        operator = self.covariance(survey) if survey.n_pixels else None
        if operator is not None and len(getattr(operator, "shape", ())) != 2:
            raise InputError(
                f"{type(self).__name__}.covariance must return an operator, not {operator!r:.60}"
            )
        return None if operator is None else as_operator(operator)


AnyNoise: TypeAlias = Noise | LinearOperator | None


@runtime_checkable
class Drawing(Protocol):
    """A covariance that can draw from itself. Draws from any other take a few dozen products."""

    def draw(self, n_draws: int, rng: np.random.Generator) -> Floats:
        """An array ``(n_draws, n_pixels)`` with this covariance.

        Parameters
        ----------
        n_draws : int
            How many.
        rng : numpy.random.Generator
            The source of their random numbers.
        """


@storable
@dataclass(frozen=True, eq=False, repr=False)
class NoiseSum(Noise):
    """Independent kinds of noise together."""

    parts: tuple[Any, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "parts", tuple(p for part in self.parts for p in parts_of(part)))

    def covariance(self, survey: Survey) -> LinearOperator | None:
        found = [part.covariance(survey) for part in self.parts]
        operators = [operator for operator in found if operator is not None]
        return sum(operators[1:], operators[0]) if operators else None

    def attached(self, survey: Survey) -> Self:
        return type(self)(tuple(part.attached(survey) for part in self.parts))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


@dataclass(frozen=True, eq=False, repr=False)
class OperatorNoise(Noise):
    """A user's operator, which fits only the pixels that it was made for."""

    operator: LinearOperator
    _is_divisible = False

    def covariance(self, survey: Survey) -> LinearOperator:
        return self.operator

    def __repr__(self) -> str:
        return repr(self.operator)


def parts_of(noise: Any) -> tuple[Noise, ...]:
    """The kinds of noise in whatever a user gave."""
    if noise is None:
        return ()
    if isinstance(noise, NoiseSum):
        return noise.parts
    if isinstance(noise, Noise):
        return (noise,)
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
    return all(part._is_divisible for part in parts_of(noise))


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


@dataclass(frozen=True, eq=False)
class _OnSpectra(Noise):
    """Noise of the ``spectra`` that begin a survey. The lines after them have only a free mean."""

    noise: Noise
    spectra: Survey

    @property
    def _draws_alike_on_ranks(self) -> bool:  # type: ignore[override]
        return self.noise._draws_alike_on_ranks

    def line_terms(self, survey: Survey) -> LineTerms | None:
        terms = self.noise.line_terms(self.spectra) if self.spectra.n_pixels else None
        if terms is None:
            return None
        n_more = survey.n_pixels - self.spectra.n_pixels
        return LineTerms(survey.offsets, np.pad(terms.shapes, [(0, 0), (0, n_more)]))

    def _continuum_sigma(self, survey: Survey) -> Floats | None:
        table = self.noise._continuum_sigma(self.spectra)
        if table is None:
            return None
        table = np.pad(table, [(0, survey.n_sightlines - len(table)), (0, 0)])
        table[self.spectra.n_sightlines :, 0] = np.inf
        return table

    def _operator(self, survey: Survey, census: Census) -> LinearOperator | None:
        operator = self.noise._operator(self.spectra, Census(self.spectra, census.team))
        return None if operator is None else _Padded(operator, survey.n_pixels)


class _Padded(SymmetricOperator):
    """A covariance of the first few of ``size`` pixels, with all that it can say of itself."""

    def __init__(self, inner: Any, size: int) -> None:
        super().__init__(size, "N")
        self._inner, self._n_first = inner, inner.shape[0]
        for name in ("diagonal", "block", "draw"):
            if hasattr(inner, name):
                setattr(self, name, getattr(self, f"_{name}"))
        if hasattr(inner, "kernel"):
            self.kernel = inner.kernel

    def forward(self, x: Floats) -> Floats:
        return self._padded(self._inner.matvec(x[: self._n_first]))

    def _diagonal(self) -> Floats:
        return self._padded(self._inner.diagonal())

    def _draw(self, n_draws: int, rng: np.random.Generator) -> Floats:
        return self._padded(self._inner.draw(n_draws, rng))

    def _block(self, pixels: Ints) -> Any:
        first = pixels[pixels < self._n_first]
        block = sparse.csr_array(self._inner.block(first) if len(first) else (0, 0))
        block.resize((len(pixels), len(pixels)))
        return block

    def _padded(self, values: Floats) -> Floats:
        padded = np.zeros((*values.shape[:-1], self.shape[0]))
        padded[..., : self._n_first] = values
        return padded


def on_spectra(noise: Noise | None, spectra: Survey) -> Noise | None:
    """The noise of a survey that has more lines after these spectra, which it does not touch."""
    return sum_of(_OnSpectra(part, spectra) for part in parts_of(noise))
