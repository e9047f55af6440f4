"""Draws from the true posterior, by Langevin dynamics."""

from mfinv.inference.sampling._ensemble import Ensemble, ensemble_of
from mfinv.inference.sampling._sample import sample_posterior

__all__ = ["Ensemble", "ensemble_of", "sample_posterior"]
