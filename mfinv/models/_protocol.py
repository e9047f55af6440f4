"""What a model returns, and the protocols by which a class is a model without any base class."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol, Self, TypeAlias, runtime_checkable

from pylops import LinearOperator

from mfinv._support import Floats
from mfinv.lines import Lines
from mfinv.models._instrument import Instrument
from mfinv.priors import Prior
from mfinv.survey import Survey


@dataclass(frozen=True, eq=False)
class Response:
    """What a pointwise model predicts in each pixel.

    Parameters
    ----------
    prediction, slope : ndarray, shape (n_pixels,)
        The data, and their derivative with respect to the field.
    curvature : ndarray, optional
        The second derivative over the slope squared. It speeds up the fit, and does not change it.
    """

    prediction: Floats
    slope: Floats
    curvature: Floats | None = None


@runtime_checkable
class PointwiseModel(Protocol):
    """A model in which each pixel depends only on the field at that pixel."""

    def respond(self, field: Floats, survey: Survey) -> Response:
        """Predict the survey's pixels from the field's value in each.

        Parameters
        ----------
        field : ndarray, shape (n_pixels,)
            The field at the pixels.
        survey : Survey
            The pixels to predict.
        """


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A model's prediction g(M) at one M, and its Jacobian G there.

    Parameters
    ----------
    prediction : ndarray, shape (n_pixels,)
        g(M).
    jacobian : LinearOperator
        G, from the flattened fields to the pixels.
    curvature : ndarray, optional
        As in :class:`Response`.
    """

    prediction: Floats
    jacobian: LinearOperator
    curvature: Floats | None = None


# From fields (n_fields, n_sightlines, n_nodes) to the survey's pixels.
Forward: TypeAlias = Callable[[Floats], Linearisation]


@dataclass(frozen=True)
class Needs:
    """What a model asks of the lattice and of the iteration.

    Parameters
    ----------
    step : float or None
        The largest distance between nodes that resolves it; ``None`` if it is pointwise.
    padding : float
        How far beyond the outermost pixels gas can still affect them.
    fields : tuple of str
        The fields that it depends on.
    annealing : tuple of float
        Factors by which to inflate the noise in early stages, if the fit has false minima.
    objective_tol : float, optional
        For a fit that would creep on for ever, in steps far smaller than its errors. With the
        default ``tol`` it stops at this ``objective_tol``, and with a smaller ``tol`` at one that
        is smaller in proportion.
    coarsening : float
        A fit may use a ``step`` this many times longer. Mock spectra keep the shorter one.
    """

    step: float | None = None
    padding: float = 0.0
    fields: tuple[str, ...] = ("log_density",)
    annealing: tuple[float, ...] = ()
    objective_tol: float | None = None
    coarsening: float = 1.0


@runtime_checkable
class Model(Protocol):
    """A model in which a pixel may depend on any part of its sightline."""

    def needs(self, survey: Survey) -> Needs:
        """State its needs, or raise ``ValueError`` if it cannot describe this survey.

        Parameters
        ----------
        survey : Survey
            The pixels to predict.
        """

    def bind(self, survey: Survey, nodes: Floats) -> Forward:
        """Return the function that predicts the survey from fields at the regular ``nodes``.

        Parameters
        ----------
        survey : Survey
            The pixels to predict.
        nodes : ndarray
            The lattice's positions along the line of sight.
        """


AnyModel: TypeAlias = Model | PointwiseModel


@runtime_checkable
class LinearModel(Protocol):
    """A model that may be linear. Its Jacobian then never changes, and one solve fits it."""

    @property
    def is_linear(self) -> bool:
        """Whether it is linear."""


@runtime_checkable
class Blurred(Protocol):
    """A model whose sharp spectra are then seen through an instrument."""

    @property
    def instrument(self) -> Instrument | None:
        """The instrument, if there is one."""


@runtime_checkable
class Attachable(Protocol):
    """A model that holds arrays shaped like the survey's values."""

    def attached(self, survey: Survey) -> Self:
        """The same model with its arrays tied to positions, to suit any part of the survey.

        Parameters
        ----------
        survey : Survey
            The one whose values the arrays are shaped like.
        """


@runtime_checkable
class Estimating(Protocol):
    """A pointwise model that can invert each pixel alone, which gives its fit a good start."""

    def estimate(self, survey: Survey) -> Floats:
        """The field in each pixel.

        Parameters
        ----------
        survey : Survey
            The data to invert.
        """


@runtime_checkable
class Staged(Protocol):
    """A model whose fit should start from that of a simpler one."""

    def simpler(self) -> AnyModel | None:
        """A model of the first field or fields alone, or ``None`` if there is no need."""


@runtime_checkable
class Restricting(Protocol):
    """A model that fits under a narrower form of the prior that it is given."""

    def restrict(self, prior: Prior, sightlines: Lines) -> Prior:
        """The narrower prior, for a survey with these sightlines.

        Parameters
        ----------
        prior : prior
            The one that the fit was given.
        sightlines : Lines
            All those of the survey.
        """


@runtime_checkable
class Deriving(Protocol):
    """A model in which other fields are functions of the first, point by point."""

    @property
    def derived_fields(self) -> Mapping[str, Callable[[Floats], Floats]]:
        """Each such field's name and function."""
