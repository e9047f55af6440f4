"""How much of the light the forest lets through."""

import numpy as np
from numpy.typing import ArrayLike

from mfinv._support import Floats, finite_floats


def becker_mean_flux(redshift: ArrayLike) -> Floats:
    """The mean transmitted flux, as fitted from redshift 2 to 5 by Becker et al. (2013).

    Notes
    -----
    ``exp(−τ)``, with ``τ = 0.751 ((1 + redshift) / 4.5)^2.90 − 0.132`` (their equation 5). The
    fit reaches zero near redshift 1.5, and ``τ`` is held there below it.
    """
    depth = 0.751 * ((1 + finite_floats(redshift, "redshift")) / 4.5) ** 2.90 - 0.132
    return np.asarray(np.exp(-np.maximum(depth, 0)))
