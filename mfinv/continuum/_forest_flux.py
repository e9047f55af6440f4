"""How the flux of an ordinary forest is distributed, given its mean.

The optical depth is taken to be lognormal, and is held at a few values, so that any sum over the
forest's possible states is a short one.
"""

import functools

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import Floats

_LOG_DEPTHS = np.linspace(-12, 8, 101)  # the medians that are tabulated


class ForestFlux:
    """The forest in ``n`` states, from clear to black, whose ln τ has the rms ``spread``."""

    def __init__(self, n: int, spread: float) -> None:
        self.deviates = np.linspace(-2.5, 3.5, n)
        self.chances = _summing_to_one(np.exp(-(self.deviates**2) / 2))
        self._log_depths = spread * self.deviates

    def levels(self, mean_flux: ArrayLike) -> Floats:
        """The flux in each state, along a last axis, of forests with these means."""
        return self._levels(np.interp(-np.asarray(mean_flux), -self._means, _LOG_DEPTHS))

    def transitions(self, correlation: float) -> Floats:
        """The chance that each state (row) is followed by each other (column)."""
        surprise = self.deviates - correlation * self.deviates[:, None]
        return _summing_to_one(np.exp(-(surprise**2) / (2 - 2 * correlation**2)))

    @functools.cached_property
    def _means(self) -> Floats:
        return self._levels(_LOG_DEPTHS) @ self.chances

    def _levels(self, log_depth: Floats) -> Floats:
        return np.asarray(np.exp(-np.exp(np.add.outer(log_depth, self._log_depths))))


def _summing_to_one(weights: Floats) -> Floats:
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))
