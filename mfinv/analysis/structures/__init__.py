"""What is in a field on a grid: voids, overdensities, the cosmic web, and stacks around points."""

from mfinv.analysis.structures._catalogue import Criteria, Finder, Structures, compare_with_samples
from mfinv.analysis.structures._footprint import footprint, separation_of
from mfinv.analysis.structures._stack import Points, Stack, stack
from mfinv.analysis.structures._volume import Volume
from mfinv.analysis.structures._web import WEB_TYPES, Tides

__all__ = [
    "WEB_TYPES",
    "Criteria",
    "Finder",
    "Points",
    "Stack",
    "Structures",
    "Tides",
    "Volume",
    "compare_with_samples",
    "footprint",
    "separation_of",
    "stack",
]
