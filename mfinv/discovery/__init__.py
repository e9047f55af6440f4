"""What is in a map: voids and overdensities, the cosmic web, and the gas around galaxies."""

from mfinv.analysis.structures import WEB_TYPES, Criteria, Stack
from mfinv.discovery._field import Field as Field
from mfinv.discovery._find import find_structures
from mfinv.discovery._galaxies import at_galaxies, stack_galaxies
from mfinv.discovery._web import WEB_THRESHOLD as WEB_THRESHOLD, cosmic_web

__all__ = [
    "WEB_TYPES",
    "Criteria",
    "Stack",
    "at_galaxies",
    "cosmic_web",
    "find_structures",
    "stack_galaxies",
]
