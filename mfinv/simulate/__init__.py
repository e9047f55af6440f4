"""Simulated universes, against which to test an inversion.

Make a :class:`Box`, :func:`observe` it, invert the survey, and :func:`score` the map.
"""

from mfinv.cosmology import PowerTable, Universe, top_hat_variance
from mfinv.simulate._box import Box, require_box as require_box
from mfinv.simulate._future import Future, evolve_sample
from mfinv.simulate._grow import (
    DEFAULT_STEPS as DEFAULT_STEPS,
    evolve,
    gaussian,
    lognormal,
    particle_mesh,
    zeldovich,
)
from mfinv.simulate._measure import (
    Covariances,
    MeasuredPower,
    Score,
    measure_covariances,
    measure_power,
    measure_variance,
    score,
)
from mfinv.simulate._observe import (
    Mock,
    mock_sightlines,
    observe,
    random_sightlines,
    regular_sightlines,
    require_memory_for_mock as require_memory_for_mock,
)
from mfinv.simulate._particles import Particles

__all__ = [
    "Box",
    "Covariances",
    "Future",
    "MeasuredPower",
    "Mock",
    "Particles",
    "PowerTable",
    "Score",
    "Universe",
    "evolve",
    "evolve_sample",
    "gaussian",
    "lognormal",
    "measure_covariances",
    "measure_power",
    "measure_variance",
    "mock_sightlines",
    "observe",
    "particle_mesh",
    "random_sightlines",
    "regular_sightlines",
    "score",
    "top_hat_variance",
    "zeldovich",
]
