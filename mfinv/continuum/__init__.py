"""What lies between a source's light and its forest: the continuum, and damped lines."""

from mfinv.continuum._resolved import fit_continuum
from mfinv.continuum._troughs import (
    LEAST_TRANSMISSION as LEAST_TRANSMISSION,
    Trough,
    cleared as cleared,
    damped_transmission,
    find_troughs,
    transmission_of as transmission_of,
    troughs_in as troughs_in,
    without_troughs,
    without_wings as without_wings,
)

__all__ = ["Trough", "damped_transmission", "find_troughs", "fit_continuum", "without_troughs"]
