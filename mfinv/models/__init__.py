"""Forward models: the prediction g(M) and its Jacobian G."""

from mfinv.models._absorption import require_absorption as require_absorption
from mfinv.models._amplitude import (
    Amplitude,
    AmplitudeTable as AmplitudeTable,
    AnyAmplitude as AnyAmplitude,
    amplitude_at as amplitude_at,
    amplitude_for,
)
from mfinv.models._binding import (
    AnyModel as AnyModel,
    attached as attached,
    bind,
    bind_pointwise as bind_pointwise,
    needs_of as needs_of,
    respond as respond,
)
from mfinv.models._forward import forward
from mfinv.models._instrument import Instrument
from mfinv.models._noise import as_optical_depth, flux_noise, optical_depth_noise
from mfinv.models._pointwise import Linear, LowResolution
from mfinv.models._protocol import (
    Forward as Forward,
    Linearisation,
    Model,
    Needs,
    PointwiseModel,
    Response,
)
from mfinv.models._thermal import Thermal

__all__ = [
    "Amplitude",
    "Instrument",
    "Linear",
    "Linearisation",
    "LowResolution",
    "Model",
    "Needs",
    "PointwiseModel",
    "Response",
    "Thermal",
    "amplitude_for",
    "as_optical_depth",
    "bind",
    "flux_noise",
    "forward",
    "optical_depth_noise",
]
