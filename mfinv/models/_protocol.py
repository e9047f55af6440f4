"""What the solver asks of a forward model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias, runtime_checkable

from pylops import LinearOperator

from mfinv._support import Floats
from mfinv.survey import Survey


@dataclass(frozen=True, eq=False)
class Response:
    """What a pointwise model predicts in each pixel.

    Attributes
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
        """Predict the survey's pixels from the field's value in each."""


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A model's prediction g(M) at one M, and its Jacobian G there.

    ``curvature`` is as in :class:`Response`.
    """

    prediction: Floats
    jacobian: LinearOperator
    curvature: Floats | None = None


# From fields (n_fields, n_sightlines, n_nodes) to the survey's pixels.
Forward: TypeAlias = Callable[[Floats], Linearisation]


@dataclass(frozen=True)
class Needs:
    """What a model asks of the lattice and of the iteration.

    Attributes
    ----------
    step : float or None
        The largest distance between nodes that resolves it; ``None`` if it is pointwise.
    padding : float
        How far beyond the outermost pixels gas can still affect them.
    fields : tuple of str
        The fields that it depends on.
    annealing : tuple of float
        Factors by which to inflate the noise in early stages, if the fit has false minima.
    """

    step: float | None = None
    padding: float = 0.0
    fields: tuple[str, ...] = ("log_density",)
    annealing: tuple[float, ...] = ()


@runtime_checkable
class Model(Protocol):
    """A model in which a pixel may depend on any part of its sightline."""

    def needs(self, survey: Survey) -> Needs:
        """State its needs, or raise ``ValueError`` if it cannot describe this survey."""

    def bind(self, survey: Survey, nodes: Floats) -> Forward:
        """Return the function that predicts the survey from fields at the regular ``nodes``."""
