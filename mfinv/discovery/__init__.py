"""What is in a map: voids and overdensities, the cosmic web, and the gas around galaxies."""

from mfinv.discovery._field import (
    Field as Field,
    SurveyedVolume as SurveyedVolume,
    footprint as footprint,
)
from mfinv.discovery._find import LIKELY as LIKELY, find_structures
from mfinv.discovery._finder import Criteria
from mfinv.discovery._galaxies import (
    Stack,
    TooShallowError as TooShallowError,
    at_galaxies,
    stack_galaxies,
)
from mfinv.discovery._web import WEB_TYPES, cosmic_web

__all__ = [
    "WEB_TYPES",
    "Criteria",
    "Stack",
    "at_galaxies",
    "cosmic_web",
    "find_structures",
    "stack_galaxies",
]
