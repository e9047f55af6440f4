"""The data: pixels along parallel sightlines, their parts, and values that vary along them."""

from mfinv.survey._parts import (
    Census,
    Overview,
    digest,
    emptied,
    end_to_end,
    ends_of,
    hash_of_position,
    in_order,
    joined,
    joined_extras,
    kept,
    take,
)
from mfinv.survey._profiles import (
    Profiles,
    attach_profile,
    checked_profile,
    describe_profile,
    evaluate_profile,
    without_masked_rows,
)
from mfinv.survey._statistics import becker_mean_flux, mean_separation
from mfinv.survey._survey import (
    QUANTITIES,
    SIGHTLINE_EXTRAS,
    Survey,
    continuum_terms,
    group_by_position,
)
from mfinv.survey._tracers import (
    SAME_DIRECTION,
    Tracers,
    counts_of,
    describe_tracers,
    usable_tracers,
    with_errors,
)

__all__ = [
    "QUANTITIES",
    "SAME_DIRECTION",
    "SIGHTLINE_EXTRAS",
    "Census",
    "Overview",
    "Profiles",
    "Survey",
    "Tracers",
    "attach_profile",
    "becker_mean_flux",
    "checked_profile",
    "continuum_terms",
    "counts_of",
    "describe_profile",
    "describe_tracers",
    "digest",
    "emptied",
    "end_to_end",
    "ends_of",
    "evaluate_profile",
    "group_by_position",
    "hash_of_position",
    "in_order",
    "joined",
    "joined_extras",
    "kept",
    "mean_separation",
    "take",
    "usable_tracers",
    "with_errors",
    "without_masked_rows",
]
