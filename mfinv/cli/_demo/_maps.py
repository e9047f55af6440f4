"""The maps that the demo compares."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from mfinv._support import Floats

SMOOTHING = 2.0  # in h⁻¹ Mpc, and so in voxels


@dataclass(frozen=True)
class Maps:
    """A map of the flux contrast, and one of the logarithm of the smoothed density."""

    name: str
    delta: Floats
    log_density: Floats

    @classmethod
    def of(cls, name: str, delta: Floats, density: Floats) -> "Maps":
        return cls(name, delta, np.log(_smoothed(density)))

    @classmethod
    def of_flux(cls, name: str, delta: Floats, truth: "Maps") -> "Maps":
        """For a method that maps no matter. Its flux stands in, on the scale that fits best."""
        smooth = _smoothed(delta)
        slope, offset = np.polyfit(smooth.ravel(), truth.log_density.ravel(), 1)
        return cls(name, delta, slope * smooth + offset)

    def correlations(self, truth: "Maps") -> list[float]:
        """Of the smoothed flux and of the matter, over the whole volume."""
        fluxes = _smoothed(self.delta), _smoothed(truth.delta)
        pairs = fluxes, (self.log_density, truth.log_density)
        return [np.corrcoef(ours.ravel(), true.ravel())[0, 1] for ours, true in pairs]


def _smoothed(field: Floats) -> Floats:
    return np.asarray(gaussian_filter(field, SMOOTHING))
