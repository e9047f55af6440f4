"""Peculiar velocities from the density on sightlines: the paper's §5.4."""

from mfinv.analysis.velocity._velocity import (
    Quality,
    TwoStep,
    invert_in_two_steps,
    quality_factor,
    velocity_filter,
)

__all__ = ["Quality", "TwoStep", "invert_in_two_steps", "quality_factor", "velocity_filter"]
