"""Peculiar velocities from the density on sightlines: the paper's §5.4."""

from mfinv.analysis.velocity._filter import velocity_filter
from mfinv.analysis.velocity._quality import Quality, quality_factor
from mfinv.analysis.velocity._two_step import TwoStep, invert_in_two_steps

__all__ = ["Quality", "TwoStep", "invert_in_two_steps", "quality_factor", "velocity_filter"]
