"""Draws from the true posterior, by Langevin dynamics."""

from mfinv.inference.sampling._ensemble import Ensemble, ensemble_of, prior_ensemble
from mfinv.inference.sampling._sample import sample_posterior

__all__ = ["Ensemble", "ensemble_of", "prior_ensemble", "sample_posterior"]
