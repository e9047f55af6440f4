"""The released address of :mod:`mfinv.analysis.eos`."""

from mfinv.analysis.eos import *  # noqa: F403
from mfinv.analysis.eos import __all__ as __all__
