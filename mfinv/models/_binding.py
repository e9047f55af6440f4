"""Give every kind of model one form: a function from fields on the lattice to pixels."""

import dataclasses

import numpy as np

from mfinv._support import Floats
from mfinv.errors import InputError
from mfinv.models._instrument import Instrument
from mfinv.models._protocol import (
    AnyModel,
    Attachable,
    Blurred,
    Forward,
    Linearisation,
    LinearModel,
    Model,
    Needs,
    PointwiseModel,
    Response,
)
from mfinv.operators import BandedJacobian, Explicit, PointwiseJacobian, identity_band
from mfinv.priors import OBSERVED, Observing, Prior
from mfinv.survey import Survey

_DARKEST = 1e-30  # flux


def needs_of(model: AnyModel, survey: Survey) -> Needs:
    """What the model and its instrument need. Raises if they cannot describe the survey."""
    if isinstance(model, type) or not isinstance(model, Model | PointwiseModel):
        raise InputError(
            "the model must be an object such as mfinv.Linear(), with a method respond, or with "
            f"needs and bind, not {model!r:.60}"
        )
    needs = model.needs(survey) if isinstance(model, Model) else Needs()
    instrument = _instrument_of(model)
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
    needs = needs_of(model, survey)
    if not isinstance(prior, Observing):
        return needs, prior
    fields, instrument = (OBSERVED, *needs.fields[1:]), _instrument_of(model)
    if instrument is None or isinstance(model, Model) or not is_linear(model):
        return dataclasses.replace(needs, fields=fields), prior.observed_through(0.0, 0.0)
    require_exactness(not (survey.sigma == 0).any())
    return Needs(fields=fields), prior.observed_through(*instrument._widths(survey))


def attached(model: AnyModel, survey: Survey) -> AnyModel:
    """The model with any arrays tied to the positions of the survey's pixels."""
    return model.attached(survey) if isinstance(model, Attachable) else model


def is_linear(model: AnyModel) -> bool:
    """Whether the model says that it is linear."""
    return isinstance(model, LinearModel) and model.is_linear


def require_exactness(can_be_exact: bool) -> None:
    """Refuse pixels without noise, unless the fit can pass exactly through them."""
    if not can_be_exact:
        raise InputError(
            "pixels with sigma = 0 are exact constraints, which only Linear() without an "
            "instrument or robust noise can meet: give them some noise, or mask them"
        )


def bind(model: AnyModel, survey: Survey, nodes: Floats) -> Forward:
    """Tie a model to a survey's pixels and to a lattice.

    Returns a function from fields ``(n_fields, n_sightlines, len(nodes))`` to their
    :class:`Linearisation`, which holds the prediction g(M) and the operator G.
    """
    model, instrument = attached(model, survey), _instrument_of(model)
    if instrument is not None:
        return _through_instrument(model, instrument, survey, nodes)
    if isinstance(model, Model):
        return model.bind(survey, nodes)
    sampling = PointwiseJacobian.interpolation(survey.offsets, survey.z, nodes)
    return bind_pointwise(model, survey, sampling)


def bind_pointwise(
    model: PointwiseModel, survey: Survey, sampling: PointwiseJacobian, offset: Floats | None = None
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


def respond(model: PointwiseModel, field: Floats, survey: Survey) -> Response:
    """Call a pointwise model, which may be the user's, and check what it returns."""
    response = model.respond(field, survey)
    if not isinstance(response, Response) or not (
        np.shape(response.prediction) == np.shape(response.slope) == field.shape
    ):
        raise InputError(
            f"{type(model).__name__}.respond must return a Response whose prediction and slope "
            f"have shape {field.shape}"
        )
    return response


def _instrument_of(model: AnyModel) -> Instrument | None:
    instrument = model.instrument if isinstance(model, Blurred) else None
    return instrument if instrument is not None and instrument.blur > 0 else None


def _through_instrument(
    model: AnyModel, instrument: Instrument, survey: Survey, nodes: Floats
) -> Forward:
    """Predict a sharp spectrum at every node, then blur it into the pixels."""
    as_depth = survey.quantity == "optical_depth" and not is_linear(model)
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
    if isinstance(model, Model):
        sharp_forward = model.bind(sharp, nodes)
    else:
        sharp_forward = _at_nodes(model, sharp, len(nodes))
    stencil = instrument._stencil(survey, nodes)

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


def _at_nodes(model: PointwiseModel, sharp: Survey, n_nodes: int) -> Forward:
    """Tie a pointwise model to a survey that has one pixel at each node."""
    identity = identity_band(sharp.n_sightlines, n_nodes)

    def forward(fields: Floats) -> Linearisation:
        response = respond(model, fields.ravel(), sharp)
        return Linearisation(response.prediction, identity.scaled(response.slope))

    return forward
