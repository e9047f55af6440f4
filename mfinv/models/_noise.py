"""The paper's noise law."""

import numpy as np
from numpy.typing import ArrayLike

from mfinv._checks import as_floats, non_negative, positive
from mfinv._types import Floats


def flux_noise(flux: ArrayLike, snr: float, floor: float = 0.01) -> Floats:
    """The σ of normalised flux in the paper's (deferror): ``σ² = (flux / snr)² + floor²``.

    Parameters
    ----------
    snr : float
        The signal-to-noise ratio of the part that scales with the flux.
    floor : float
        The paper's σ_0, the instrumental noise that remains in saturated lines.
    """
    return np.hypot(as_floats(flux, "flux") / positive(snr, "snr"), non_negative(floor, "floor"))
