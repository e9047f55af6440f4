"""A kernel made from a prior's separable terms."""

import functools
from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats
from mfinv.priors._protocol import NearlySeparable

_DISTANCES = np.geomspace(1e-2, 1e3, 500)  # h⁻¹ Mpc


@dataclass(frozen=True, eq=False)
class FieldKernel:
    """The correlation of one of a prior's fields, along the line of sight or across it."""

    prior: NearlySeparable
    field: str
    is_along: bool = True

    @functools.cached_property
    def length(self) -> float:
        """The distance at which it has fallen to a half."""
        return float(_DISTANCES[np.argmax(self(_DISTANCES) < 0.5)])

    def __call__(self, distance: Floats, /) -> Floats:
        apart = np.zeros(1), np.ravel(distance).astype(float)
        distances, lags = apart if self.is_along else apart[::-1]
        across = self.prior.terms_across(self.field, self.field, distances)
        along = self.prior.terms_along(self.field, self.field, lags)
        return np.asarray(across @ along.T).reshape(np.shape(distance))
