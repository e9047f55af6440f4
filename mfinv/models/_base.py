"""The base class of models, and how any model is tied to a survey and a lattice."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mfinv._support import Floats
from mfinv.errors import InputError
from mfinv.lines import Lines
from mfinv.models._instrument import Instrument, blur_operator
from mfinv.models._protocol import (
    AnyModel,
    Forward,
    Linearisation,
    Model,
    Needs,
    PointwiseModel,
    Response,
)
from mfinv.models._volume import Volume
from mfinv.operators import BandedJacobian, Explicit, PointwiseJacobian, identity_band
from mfinv.priors import OBSERVED, Prior, abilities
from mfinv.survey import Survey, Tracers

_DARKEST = 1e-30  # flux
_NOT_A_MODEL = (
    "the model must be an object such as mfinv.Linear(), with a method respond, or with needs and "
    "bind, not {!r:.60}"
)


class ForwardModel:
    """A rule that predicts the data from the fields. Every ability has a default here.

    If each pixel depends only on the field at that pixel, define ``respond``. Otherwise, define
    ``needs`` and ``bind``. A class that has those methods is a model even without this base.

    Attributes
    ----------
    respond : method or None
        ``respond(field, survey)`` gives the :class:`Response` to the field's value in each pixel.
    estimate : method or None
        ``estimate(survey)`` inverts each pixel alone, which gives a pointwise fit a good start.
    is_linear : bool
        Whether the Jacobian never changes, so that one solve fits the model.
    instrument : Instrument or None
        It blurs the sharp spectra that the model predicts.
    derived_fields : mapping
        The name and function of each field that follows from the first, point by point.

    Examples
    --------
    >>> import mfinv
    >>> class Doubled(mfinv.models.ForwardModel):
    ...     is_linear = True
    ...
    ...     def respond(self, field, survey):
    ...         return mfinv.models.Response(2 * field, slope=2 + 0 * field)
    >>> mfinv.forward(Doubled(), [0.0, 1.0], [0.5, 1.5])
    array([1., 3.])
    """

    respond: Any = None
    estimate: Any = None
    is_linear: bool = False
    instrument: Instrument | None = None

    @property
    def derived_fields(self) -> Mapping[str, Callable[[Floats], Floats]]:
        """The name and function of each field that follows from the first, point by point."""
        return {}

    def needs(self, survey: Survey) -> Needs:
        """What the model asks of the lattice and of the iteration.

        Parameters
        ----------
        survey : Survey
            If the model cannot describe it, this raises ``ValueError``.
        """
        return Needs()

    def bind(self, survey: Survey, nodes: Floats) -> Forward:
        """The function from fields on the lattice to their :class:`Linearisation`.

        It leaves out the instrument, which :func:`mfinv.models.bind` adds.

        Parameters
        ----------
        survey : Survey
            The pixels to predict.
        nodes : ndarray
            The lattice's evenly spaced positions along the line of sight.
        """
        if self.respond is None:
            raise InputError(_NOT_A_MODEL.format(self))
        sampling = PointwiseJacobian.interpolation(survey.offsets, survey.z, nodes)
        return bind_pointwise(self, survey, sampling)

    def attached(self, survey: Survey) -> AnyModel:
        """The same model with its arrays tied to positions, to suit any part of the survey.

        Parameters
        ----------
        survey : Survey
            The one whose values the arrays are shaped like.
        """
        return self

    def simpler(self) -> AnyModel | None:
        """A model of the first field or fields alone, whose fit is a good start; or ``None``."""
        return None

    def restrict(self, prior: Prior, sightlines: Lines) -> Prior:
        """The form of a prior under which the model is fitted; by default, the prior itself.

        Parameters
        ----------
        prior : prior
            The one that the fit was given.
        sightlines : Lines
            All those of the survey.
        """
        return prior

    def with_tracers(self, tracers: Tracers) -> AnyModel | None:
        """The model with a catalogue as data of its own, or ``None`` to leave that to the prior.

        Parameters
        ----------
        tracers : Tracers
            Quasars or galaxies.
        """
        return None

    def volume(self, survey: Survey, prior: Prior) -> Volume | None:
        """The model laid out in three dimensions, or ``None`` if its gas lies on the sightlines.

        Parameters
        ----------
        survey : Survey
            The volume surrounds it.
        prior : prior
            That of the field which fills the volume.
        """
        return None


class _Adapter(ForwardModel):
    """A model that has some of the base class's abilities, but does not derive from it."""

    def __init__(self, model: AnyModel) -> None:
        self.model = model
        names = ["respond", "estimate", "is_linear", "instrument"]
        methods = ["attached", "simpler", "restrict", "volume", "with_tracers"]
        if isinstance(model, Model):
            methods += ["needs", "bind"]
        names += [name for name in methods if callable(getattr(model, name, None))]
        for name in names:
            if hasattr(model, name):
                setattr(self, name, getattr(model, name))

    @property
    def derived_fields(self) -> Mapping[str, Callable[[Floats], Floats]]:
        return getattr(self.model, "derived_fields", {})

    def attached(self, survey: Survey) -> AnyModel:
        return self.model


def as_model(model: AnyModel) -> ForwardModel:
    """The model with every ability declared. This alone asks what kind of object it is."""
    if isinstance(model, ForwardModel):
        return model
    if isinstance(model, type) or not isinstance(model, Model | PointwiseModel):
        raise InputError(_NOT_A_MODEL.format(model))
    return _Adapter(model)


def needs_of(model: AnyModel, survey: Survey) -> Needs:
    """What the model and its instrument need. Raises if they cannot describe the survey."""
    model = as_model(model)
    needs = model.needs(survey)
    instrument = _blurring_instrument(model)
    if instrument is None:
        return needs
    step = needs.step or instrument.blur / survey.kms_per_mpc
    padding = needs.padding + instrument._padding(survey, step)
    return dataclasses.replace(needs, step=step, padding=padding)


def needs_and_prior(model: AnyModel, prior: Prior, survey: Survey) -> tuple[Needs, Prior]:
    """The model's needs, and the prior to fit with.

    A prior that can describe the field as an instrument sees it takes over a linear model's blur.
    The fit then needs no fine lattice.
    """
    model = as_model(model)
    needs = needs_of(model, survey)
    observed_through = abilities(prior).observed_through
    if observed_through is None:
        return needs, prior
    fields = (OBSERVED, *needs.fields[1:])
    instrument = _blurring_instrument(model)
    if instrument is None or not model.is_linear or not _is_pointwise(model, survey):
        return dataclasses.replace(needs, fields=fields), observed_through(0.0, 0.0)
    require_exactness(not (survey.sigma == 0).any())
    return Needs(fields=fields), observed_through(*instrument._widths(survey))


def require_exactness(can_be_exact: bool) -> None:
    """Refuse pixels without noise, unless the fit can pass exactly through them."""
    if not can_be_exact:
        raise InputError(
            "pixels with sigma = 0 are exact constraints, which only Linear() without an "
            "instrument or robust noise can meet: give them some noise, or mask them"
        )


def bind(model: AnyModel, survey: Survey, nodes: Floats) -> Forward:
    """Tie a model to a survey's pixels and to a lattice.

    Parameters
    ----------
    model : model
        Its instrument is included.
    survey : Survey
        The pixels to predict.
    nodes : ndarray
        The lattice's evenly spaced positions along the line of sight.

    Returns
    -------
    callable
        From fields ``(n_fields, n_sightlines, len(nodes))`` to their :class:`Linearisation`, which
        holds the prediction g(M) and the operator G.
    """
    model = as_model(as_model(model).attached(survey))
    instrument = _blurring_instrument(model)
    if instrument is None:
        return model.bind(survey, nodes)
    return _through_instrument(model, instrument, survey, nodes)


def bind_pointwise(
    model: AnyModel, survey: Survey, sampling: PointwiseJacobian, offset: Floats | None = None
) -> Forward:
    """Tie a model to pixels whose field is ``sampling @ fields + offset``."""

    def forward(fields: Floats) -> Linearisation:
        field = sampling.matvec(fields.ravel())
        if offset is not None:
            field += offset
        response = respond(model, field, survey)
        return Linearisation(
            response.prediction, sampling.scaled(response.slope), response.curvature
        )

    return forward


def respond(model: AnyModel, field: Floats, survey: Survey) -> Response:
    """Call a pointwise model, which may be the user's, and check what it returns."""
    method = as_model(model).respond
    response = method(field, survey)
    if not isinstance(response, Response) or not (
        np.shape(response.prediction) == np.shape(response.slope) == field.shape
    ):
        owner = getattr(method, "__self__", model)
        raise InputError(
            f"{type(owner).__name__}.respond must return a Response whose prediction and slope "
            f"have shape {field.shape}"
        )
    return response


def _is_pointwise(model: ForwardModel, survey: Survey) -> bool:
    """Whether ``respond`` describes the model's sharp spectra."""
    return model.respond is not None and model.needs(survey).step is None


def _blurring_instrument(model: ForwardModel) -> Instrument | None:
    instrument = model.instrument
    return instrument if instrument is not None and instrument.blur > 0 else None


def _through_instrument(
    model: ForwardModel, instrument: Instrument, survey: Survey, nodes: Floats
) -> Forward:
    """Predict a sharp spectrum at every node, then blur it into the pixels."""
    as_depth = survey.quantity == "optical_depth" and not model.is_linear
    ones = np.ones(survey.n_sightlines * len(nodes))
    sharp = Survey(
        survey.xy,
        offsets=np.arange(survey.n_sightlines + 1) * len(nodes),
        z=np.tile(nodes, survey.n_sightlines),
        values=ones,
        sigma=ones,
        quantity="flux" if as_depth else survey.quantity,
        kms_per_mpc=survey.kms_per_mpc,
        frame=survey.frame,
    )
    if _is_pointwise(model, survey):
        sharp_forward = _at_nodes(model, sharp, len(nodes))
    else:
        sharp_forward = model.bind(sharp, nodes)
    stencil = blur_operator(instrument, survey, nodes)

    def forward(fields: Floats) -> Linearisation:
        inner = sharp_forward(fields)
        prediction, outer = stencil.matvec(inner.prediction), stencil
        if as_depth:
            flux = np.maximum(prediction, _DARKEST)
            prediction, outer = -np.log(flux), stencil.scaled((prediction > _DARKEST) / -flux)
        banded = inner.jacobian.with_entries() if isinstance(inner.jacobian, Explicit) else None
        if isinstance(banded, BandedJacobian):
            return Linearisation(prediction, banded.smoothed(outer))
        return Linearisation(prediction, outer @ inner.jacobian)

    return forward


def _at_nodes(model: ForwardModel, sharp: Survey, n_nodes: int) -> Forward:
    """Tie a pointwise model to a survey that has one pixel at each node."""
    identity = identity_band(sharp.n_sightlines, n_nodes)

    def forward(fields: Floats) -> Linearisation:
        response = respond(model, fields.ravel(), sharp)
        return Linearisation(response.prediction, identity.scaled(response.slope))

    return forward
