"""The data: pixels along parallel sightlines, their parts, and values that vary along them."""

from mfinv.survey._mean_flux import becker_mean_flux as becker_mean_flux
from mfinv.survey._overview import Overview as Overview, in_order as in_order
from mfinv.survey._parts import (
    digest,
    emptied,
    end_to_end,
    hash_of_position,
    joined,
    kept,
    stated,
    take,
)
from mfinv.survey._profiles import (
    Profiles,
    attach_profile,
    checked_profile,
    describe_profile,
    evaluate_profile,
    without_masked_rows as without_masked_rows,
)
from mfinv.survey._survey import QUANTITIES, GivenLayout, Survey, continuum_terms, group_by_position

__all__ = [
    "QUANTITIES",
    "GivenLayout",
    "Profiles",
    "Survey",
    "attach_profile",
    "checked_profile",
    "continuum_terms",
    "describe_profile",
    "digest",
    "emptied",
    "end_to_end",
    "evaluate_profile",
    "group_by_position",
    "hash_of_position",
    "joined",
    "kept",
    "stated",
    "take",
]
