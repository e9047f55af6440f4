"""What is in a map: voids and overdensities, the cosmic web, and the gas around galaxies."""

from mfinv.discovery._field import Field as Field
from mfinv.discovery._find import find_structures
from mfinv.discovery._finder import Criteria
from mfinv.discovery._galaxies import at_galaxies, stack_galaxies
from mfinv.discovery._probability import LIKELY as LIKELY
from mfinv.discovery._stack import Stack, TooShallowError as TooShallowError
from mfinv.discovery._volume import SurveyedVolume as SurveyedVolume, footprint as footprint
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
