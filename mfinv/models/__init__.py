"""Forward models: the prediction g(M) and its Jacobian G."""

from mfinv.models._binding import bind
from mfinv.models._forward import forward
from mfinv.models._instrument import Instrument
from mfinv.models._noise import flux_noise
from mfinv.models._pointwise import Linear, LowResolution
from mfinv.models._protocol import Linearisation, Model, Needs, PointwiseModel, Response
from mfinv.models._thermal import Thermal

__all__ = [
    "Instrument",
    "Linear",
    "Linearisation",
    "LowResolution",
    "Model",
    "Needs",
    "PointwiseModel",
    "Response",
    "Thermal",
    "bind",
    "flux_noise",
    "forward",
]
