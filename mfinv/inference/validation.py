"""The released address of :mod:`mfinv.analysis.validation`."""

from mfinv.analysis.validation import *  # noqa: F403
from mfinv.analysis.validation import __all__ as __all__
