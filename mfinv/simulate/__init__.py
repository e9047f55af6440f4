"""Simulated universes, against which to test an inversion.

Make a :class:`Box`, :func:`observe` it, invert the survey, and :func:`score` the map.
"""

from mfinv.cosmology import PowerTable, Universe, top_hat_variance
from mfinv.simulate._box import Box, require_box as require_box
from mfinv.simulate._fast import gaussian, lognormal, zeldovich
from mfinv.simulate._future import Future, evolve_sample
from mfinv.simulate._measure import (
    Covariances,
    MeasuredPower,
    measure_covariances,
    measure_power,
    measure_variance,
)
from mfinv.simulate._observe import Mock, mock_sightlines, observe
from mfinv.simulate._particle_mesh import DEFAULT_STEPS as DEFAULT_STEPS, evolve, particle_mesh
from mfinv.simulate._particles import Particles
from mfinv.simulate._score import Score, score
from mfinv.simulate._sightlines import random_sightlines, regular_sightlines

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
