"""What lies between a source's light and its forest: the continuum, and damped lines."""

from mfinv.continuum._clearing import cleared as cleared, troughs_in as troughs_in, without_troughs
from mfinv.continuum._damped import (
    LEAST_TRANSMISSION as LEAST_TRANSMISSION,
    Trough,
    damped_transmission,
)
from mfinv.continuum._resolved import fit_continuum
from mfinv.continuum._troughs import find_troughs, transmission_of as transmission_of

__all__ = ["Trough", "damped_transmission", "find_troughs", "fit_continuum", "without_troughs"]
