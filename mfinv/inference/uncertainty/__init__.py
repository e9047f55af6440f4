"""What the posterior says beyond its mean: errors, samples, resolution and evidence."""

from mfinv.inference.uncertainty._errors import Errors
from mfinv.inference.uncertainty._resolution import ResolvingKernel

__all__ = ["Errors", "ResolvingKernel"]
