"""Turn what users pass as ``rng`` into a generator."""

import numpy as np

from mfinv._support._types import Seed
from mfinv.errors import InputError


def generator(rng: Seed) -> np.random.Generator:
    """NumPy's generator for a seed."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(
            f"rng must be a whole number from 0 up, or a numpy Generator, not {rng!r}"
        ) from None
