"""From a survey to a finished map in one call, with every default that this needs."""

from mfinv.mapping._make import make_map, map_survey as map_survey
from mfinv.mapping._options import (
    MapOptions,
    layers_of as layers_of,
    rounded as rounded,
    stacks_of as stacks_of,
)
from mfinv.mapping._plan import Plan as Plan
from mfinv.mapping._velocity import LinearTheory as LinearTheory

__all__ = ["MapOptions", "make_map"]
