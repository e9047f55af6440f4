"""Forward models: the prediction g(M) and its Jacobian G."""

from mfinv.models._absorption import (
    Amplitude,
    AmplitudeTable as AmplitudeTable,
    AnyAmplitude as AnyAmplitude,
    amplitude_at as amplitude_at,
    amplitude_for,
    as_optical_depth,
    flux_noise,
    optical_depth_noise,
    require_absorption as require_absorption,
)
from mfinv.models._base import (
    ForwardModel,
    as_model as as_model,
    bind,
    bind_pointwise as bind_pointwise,
    needs_and_prior as needs_and_prior,
    require_exactness as require_exactness,
    respond as respond,
)
from mfinv.models._forward import forward
from mfinv.models._instrument import Instrument
from mfinv.models._pointwise import Linear, LowResolution
from mfinv.models._protocol import (
    AnyModel as AnyModel,
    Attachable,
    Blurred,
    Deriving,
    Estimating,
    Forward as Forward,
    Linearisation,
    LinearModel,
    Model,
    Needs,
    PointwiseModel,
    Response,
    Restricting,
    Staged,
)
from mfinv.models._thermal import Thermal
from mfinv.models._volume import Outcome as Outcome, Volume as Volume
from mfinv.models.gravity import Gravity

__all__ = [
    "Amplitude",
    "Attachable",
    "Blurred",
    "Deriving",
    "Estimating",
    "ForwardModel",
    "Gravity",
    "Instrument",
    "Linear",
    "LinearModel",
    "Linearisation",
    "LowResolution",
    "Model",
    "Needs",
    "PointwiseModel",
    "Response",
    "Restricting",
    "Staged",
    "Thermal",
    "amplitude_for",
    "as_optical_depth",
    "bind",
    "flux_noise",
    "forward",
    "optical_depth_noise",
]
