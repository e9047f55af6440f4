"""From a survey to a finished map in one call, with every default that this needs."""

from mfinv.mapping._choices import ALPHA as ALPHA
from mfinv.mapping._estimates import rounded as rounded, voxel_of as voxel_of
from mfinv.mapping._layers import layers_of as layers_of, stacks_of as stacks_of
from mfinv.mapping._make import (
    MapFit as MapFit,
    SampledFit as SampledFit,
    fit_of as fit_of,
    make_map,
)
from mfinv.mapping._options import (
    KERNELS as KERNELS,
    MODELS as MODELS,
    PRIORS as PRIORS,
    MapOptions,
    flag as flag,
)
from mfinv.mapping._plan import Plan as Plan
from mfinv.mapping._velocity import GAS_WINDOW as GAS_WINDOW, LinearTheory as LinearTheory

__all__ = ["MapOptions", "make_map"]
