"""What the solver asks of a prior."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self, runtime_checkable

from pylops import LinearOperator

from mfinv._support import Floats, Seed
from mfinv.errors import InputError
from mfinv.kernels import Kernel
from mfinv.lines import Lines
from mfinv.survey import Survey

FIELDS = DENSITY, VELOCITY = "log_density", "velocity"
OBSERVED = "observed"  # the first field as an instrument blurs it
_MANY_LINES = 1400


@dataclass(frozen=True)
class Accuracy:
    """How closely a covariance must be applied.

    Attributes
    ----------
    tol : float
        The solver's tolerance. Zero asks for no approximation at all.
    signal_to_noise : float
        The largest ratio of prior variance to noise variance in any pixel. Errors in C_0 are
        magnified by up to this much.
    is_rough : bool
        The products only steer a step that is then taken exactly, so a prior may trade errors
        of a few thousandths for speed.
    """

    tol: float = 0.0
    signal_to_noise: float = 0.0
    is_rough: bool = dataclasses.field(default=False, repr=False)

    @property
    def kernel_error(self) -> float:
        """The error in a correlation that interpolation may make."""
        # The map's error is a few times the kernel's, and grows with the signal-to-noise ratio.
        map_error = 1e-2 * self.tol ** (1 / 3)
        return self.tol and max(float(map_error / 5 / (1 + self.signal_to_noise) ** 0.5), 1e-10)


EXACT = Accuracy()


@runtime_checkable
class Prior(Protocol):
    """A Gaussian prior on one or more fields: stationary, times a σ that may vary."""

    @property
    def fields(self) -> tuple[str, ...]:
        """The fields it describes, ``"log_density"`` first."""

    @property
    def along(self) -> Kernel:
        """The correlation of log density along a line, which sets the lattice."""

    @property
    def across(self) -> Kernel | None:
        """The same across lines, or ``None`` if they are independent."""

    def attached(self, survey: Survey) -> Self:
        """The same prior with any arrays tied to the positions of the survey's pixels.

        Parameters
        ----------
        survey : Survey
            The data that will be fitted.
        """

    def mean_on(self, where: Lines | Survey, field: str = DENSITY) -> Floats:
        """M_0 on lines or at pixels; 0-d if it is constant.

        Parameters
        ----------
        where : Lines or Survey
            The nodes of some lines, or the pixels of a survey.
        field : str
            One of ``fields``.
        """

    def sigma_on(self, where: Lines | Survey, field: str = DENSITY) -> Floats:
        """The standard deviation on lines or at pixels; 0-d if it is constant.

        Parameters
        ----------
        where : Lines or Survey
            The nodes of some lines, or the pixels of a survey.
        field : str
            One of ``fields``.
        """

    def correlation(self, across: Floats, along: Floats) -> Floats:
        """The correlation of log density between points with these separations.

        Parameters
        ----------
        across, along : ndarray
            The separations across and along the line of sight, in h⁻¹ Mpc.
        """

    def lagged(self, step: float, fields: tuple[str, ...]) -> Floats:
        """Correlations ``[k, a, b]`` of field ``a`` with field ``b`` lying ``k`` steps before it.

        There are as many lags as an autoregressive process needs to imitate the prior.

        Parameters
        ----------
        step : float
            The distance between nodes, in h⁻¹ Mpc.
        fields : tuple of str
            Some of ``fields``, in the order in which they are stacked.
        """

    def reach(self, accuracy: Accuracy, fields: tuple[str, ...] = FIELDS) -> float:
        """The separation across the line of sight past which these fields are uncorrelated.

        Parameters
        ----------
        accuracy : Accuracy
            How closely the covariance must be applied.
        fields : tuple of str
            Some of ``fields``, in the order in which they are stacked.
        """

    def covariance(
        self, lines: Lines, fields: tuple[str, ...] = (DENSITY,), accuracy: Accuracy = EXACT
    ) -> LinearOperator:
        """C_0 between the fields on ``lines``.

        Parameters
        ----------
        lines : Lines
            Where the fields are.
        fields : tuple of str
            Some of ``fields``, in the order in which they are stacked.
        accuracy : Accuracy
            How closely the covariance must be applied.
        """

    def cross_covariance(
        self,
        target: Lines,
        field: str,
        lines: Lines,
        fields: tuple[str, ...] = (DENSITY,),
        accuracy: Accuracy = EXACT,
    ) -> LinearOperator:
        """The covariance of one field on ``target`` with the fields on ``lines``.

        Parameters
        ----------
        target : Lines
            Where the one field is.
        field : str
            One of ``fields``.
        lines : Lines
            Where the others are.
        fields : tuple of str
            Some of ``fields``, in the order in which they are stacked.
        accuracy : Accuracy
            How closely the covariance must be applied.
        """

    def draw_jointly(
        self, requests: Sequence[tuple[Lines, str]], n_draws: int, rng: Seed = None
    ) -> list[Floats]:
        """Draws of each named field on its lines, less the mean: arrays ``(n_draws, L, N)``.

        Parameters
        ----------
        requests : sequence of (Lines, str)
            Each set of lines, with the field that is wanted on it.
        n_draws : int
            How many independent draws to make.
        rng : int or Generator, optional
            The seed, or the source of random numbers.
        """


@runtime_checkable
class Separable(Protocol):
    """A prior that can say that ``C_0 = σ σ' along(|Δz|) across(|Δxy|)``.

    Errors and the evidence then need no products with C_0, and are many times faster.
    """

    @property
    def is_separable(self) -> bool:
        """Whether that holds."""


@runtime_checkable
class NearlySeparable(Protocol):
    """A prior whose ``C_0 = σ σ' Σ_t across_t(|Δxy|) along_t(Δz)``, with a few dozen terms.

    Its errors then need no products with C_0. ``Δz`` is the first field's z less the second's.
    """

    def terms_across(self, first: str, second: str, distances: Floats) -> Floats:
        """The factors across for two fields, ``(len(distances), n_terms)``.

        Parameters
        ----------
        first, second : str
            The two fields.
        distances : ndarray
            Across the line of sight, in h⁻¹ Mpc.
        """

    def terms_along(self, first: str, second: str, lags: Floats) -> Floats:
        """The factors along, ``(len(lags), n_terms)``.

        Parameters
        ----------
        first, second : str
            The two fields.
        lags : ndarray
            The values of Δz, in h⁻¹ Mpc.
        """


@runtime_checkable
class Observing(Protocol):
    """A prior with a field ``"observed"``: its first, as a spectrograph sees it.

    That field is then the unknown, and the one that ``along``, ``across`` and ``correlation``
    describe. It needs a far coarser lattice than the sharp field would.
    """

    def observed_through(self, blur: float, width: float) -> Self:
        """The prior for a Gaussian of this sigma and a pixel of this width, both in h⁻¹ Mpc.

        Parameters
        ----------
        blur : float
            The sigma of the spectrograph's Gaussian.
        width : float
            The full width of a pixel.
        """


@runtime_checkable
class Smoothable(Protocol):
    """A prior that knows its fields smoothed by a Gaussian, whose errors then need no samples."""

    def smoothed(self, length: float) -> Self:
        """The same prior of the unknowns, with every other field smoothed by this sigma.

        Parameters
        ----------
        length : float
            The sigma of the Gaussian, in h⁻¹ Mpc.
        """


@runtime_checkable
class Learnable(Protocol):
    """A prior with parameters that :func:`mfinv.fit_prior` can learn."""

    @property
    def parameters(self) -> Mapping[str, Any]:
        """Their values, by name."""

    @property
    def spreads(self) -> Mapping[str, float]:
        """How far the logarithms of some of them may stray, as standard deviations."""

    def rescaled(self, factors: Mapping[str, float]) -> Self:
        """The prior with those of its parameters that have a factor multiplied by it.

        Parameters
        ----------
        factors : mapping of str to float
            By the names in ``parameters``.
        """


@runtime_checkable
class Homogeneous(Protocol):
    """A prior that can say that C_0 depends on z only through Δz, which speeds up its errors."""

    @property
    def is_homogeneous(self) -> bool:
        """Whether that holds."""


@runtime_checkable
class Conditioned(Protocol):
    """A prior that is a stationary one, changed near some points."""

    @property
    def unconstrained(self) -> Prior:
        """The stationary prior, which is what lattices and preconditioners are fitted to."""


@runtime_checkable
class Tying(Protocol):
    """A prior that has the paper's strong form."""

    def tied_to(self, sightlines: Lines) -> Prior:
        """The prior whose velocity is the most likely one, given the density on these lines.

        Parameters
        ----------
        sightlines : Lines
            The lines along which the density is fitted.
        """


def allows_single_precision(accuracy: Accuracy, n_lines: int) -> bool:
    """Whether the lines are many, and the tolerance looser than single precision's rounding."""
    rounding = 1e-6 * math.sqrt(1 + accuracy.signal_to_noise)
    return n_lines > _MANY_LINES and (accuracy.is_rough or accuracy.tol > rounding)


def members_of(protocol: type) -> list[str]:
    """The names that a protocol asks for."""
    return [name for name in vars(protocol) if not name.startswith("_")]


def require_prior(prior: object) -> None:
    """Refuse what does not follow :class:`Prior`, and say what it lacks."""
    if isinstance(prior, type) or not isinstance(prior, Prior):
        members = members_of(Prior)
        missing = [name for name in members if not hasattr(prior, name)]
        lack = f", which lacks {', '.join(missing)}" if 0 < len(missing) < len(members) - 1 else ""
        raise InputError(f"the prior must be such as mfinv.SeparablePrior, not {prior!r:.60}{lack}")


def require_fields(prior: Prior, fields: Sequence[str]) -> None:
    """Refuse fields that the prior does not describe."""
    for field in fields:
        if field not in prior.fields:
            reasons = {
                VELOCITY: "this prior says nothing of the velocity: use PowerSpectrumPrior",
                "matter": "only a ForestPrior describes the matter behind the flux",
                "temperature": "only the Thermal model has a temperature",
            }
            known = ", ".join(map(repr, prior.fields))
            raise InputError(reasons.get(field, f"field must be one of {known}, not {field!r}"))
