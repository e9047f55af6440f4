"""What spoils the data beyond each pixel's own σ: the covariance C_d, and its tails."""

from mfinv.noise._base import (
    AnyNoise as AnyNoise,
    Drawing,
    Noise,
    as_noise as as_noise,
    is_divisible as is_divisible,
    on_spectra as on_spectra,
    parts_of as parts_of,
    require_divisible as require_divisible,
    sum_of as sum_of,
)
from mfinv.noise._kinds import ContinuumNoise, CorrelatedNoise, StudentTNoise
from mfinv.noise._likelihood import Likelihood as Likelihood
from mfinv.noise._tails import ROBUST as ROBUST

__all__ = ["ContinuumNoise", "CorrelatedNoise", "Drawing", "Noise", "StudentTNoise"]
