"""The spectra of the forest's three fields at one redshift, for a bias of one."""

import functools
from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats
from mfinv.priors._protocol import VELOCITY
from mfinv.priors.forest._power import (
    AnisotropicTable,
    matter_power,
    nonlinear_growth,
    published,
)
from mfinv.priors.forest._roots import Root

FLUX, MATTER = "delta", "matter"

# The radii of the filters, in h⁻¹ Mpc. Flows are correlated much further than the density is.
_WIDEST, _WIDEST_FLOW = 90.0, 400.0


@dataclass(frozen=True)
class Spectrum:
    """All that sets the shapes of the spectra. Equal ones share their tables."""

    redshift: float
    beta: float
    nonlinearity: float
    own: AnisotropicTable | None

    def flux_power(self, k: Floats, mu: Floats) -> Floats:
        """P(k, μ) over the square of the bias."""
        redshift, growth = self.redshift, nonlinear_growth(k, mu, self.redshift)
        if self.own is None:
            isotropic = matter_power(k, redshift) * np.exp(self.nonlinearity * growth)
        else:
            kaiser = published("bias", redshift) * (1 + published("beta", redshift) * mu**2)
            isotropic = self.own(k, mu) / kaiser**2
        return np.asarray(isotropic * (1 + self.beta * mu**2) ** 2)


@functools.lru_cache(maxsize=8)
def root_of(spectrum: Spectrum, field: str, smoothing: float) -> Root:
    """The filter of a field that is smoothed across the line of sight by a Gaussian.

    The velocity's is that of the displacement ``i (k_z / k²) δ``. Matter absorbs, so the flux's
    has the other sign.
    """

    def amplitude(across: Floats, along: Floats) -> Floats:
        k = np.hypot(across, along)
        if field == FLUX:
            sharp = -np.sqrt(spectrum.flux_power(k, along / k))
        else:
            sharp = np.sqrt(matter_power(k, spectrum.redshift))
            sharp *= along / k**2 if field == VELOCITY else 1
        return np.asarray(sharp * np.exp(-np.square(across * smoothing) / 2))

    widest = _WIDEST_FLOW if field == VELOCITY else _WIDEST
    return Root(amplitude, widest + 4 * smoothing, is_odd=field == VELOCITY)
