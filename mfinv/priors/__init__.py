"""What is believed before the data: the mean M_0 and the covariance C_0."""

from mfinv.priors._base import (
    StationaryPrior,
    abilities as abilities,
    kernel_of_field as kernel_of_field,
)
from mfinv.priors._constrained import ConstrainedPrior
from mfinv.priors._engines import engine_of as engine_of
from mfinv.priors._initial import INITIAL as INITIAL, InitialConditions, power_on as power_on
from mfinv.priors._lattice import choose_nodes as choose_nodes, common_step as common_step
from mfinv.priors._power_spectrum import PowerSpectrumPrior
from mfinv.priors._protocol import (
    DENSITY as DENSITY,
    EXACT as EXACT,
    OBSERVED as OBSERVED,
    VELOCITY as VELOCITY,
    Accuracy,
    Conditioned,
    Homogeneous,
    Learnable,
    NearlySeparable,
    Observing,
    Prior,
    Separable,
    Smoothable,
    Tying,
    require_fields as require_fields,
    require_prior as require_prior,
)
from mfinv.priors._separable import SeparablePrior, independent_kernel as independent_kernel
from mfinv.priors.forest import (
    FOREST_REDSHIFTS as FOREST_REDSHIFTS,
    TRACER as TRACER,
    ForestPrior,
    TracerField as TracerField,
    published as published,
)

__all__ = [
    "Accuracy",
    "Conditioned",
    "ConstrainedPrior",
    "ForestPrior",
    "Homogeneous",
    "InitialConditions",
    "Learnable",
    "NearlySeparable",
    "Observing",
    "PowerSpectrumPrior",
    "Prior",
    "Separable",
    "SeparablePrior",
    "Smoothable",
    "StationaryPrior",
    "Tying",
]
