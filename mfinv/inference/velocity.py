"""The released address of :mod:`mfinv.analysis.velocity`."""

from mfinv.analysis.velocity import *  # noqa: F403
from mfinv.analysis.velocity import __all__ as __all__
