"""Divide a flux by its continuum, and tell whether a flux still needs that."""

import re

import numpy as np

from mfinv._support import Bools, Floats
from mfinv.errors import InputError
from mfinv.io.formats import Log

# Units in which a faint quasar's flux is near 1 without being normalised, as in 1e-17 erg/s/cm²/Å.
_SCALED_FLUX = re.compile(r"(\d\.?[eE]|10[\s^*({]*)-\d+.*(erg|W|Jy)|[mµμun]Jy|magg", re.IGNORECASE)
_ABSURD = 100.0  # for a normalised flux, or its error


def normalised(
    name: str, flux: Floats, sigma: Floats, continuum: Floats, keep: Bools, log: Log
) -> tuple[Floats, Floats, Bools]:
    """The flux and its error over the continuum, and the pixels that are still usable."""
    log.note("the flux was divided by its continuum")
    keep = log.drop(keep, ~(continuum > 0) | np.isinf(continuum), "the continuum is not positive")
    divisor = np.where(keep, continuum, np.nan)
    flux, sigma = flux / divisor, sigma / divisor
    if sign := _wrong_level(name, flux[keep], sigma[keep], mean=0.0):
        raise InputError(
            f"{name}: its flux over its continuum {sign}, so is not normalised; if the flux "
            "already was, skip the continuum with '-' in the option 'columns'"
        )
    return flux, sigma, keep


def sign_of_raw_flux(
    name: str, flux: Floats, sigma: Floats, unit: str, log: Log, mean: float = 0.0
) -> str:
    """What shows that a flux is not normalised, such as "reaches 40"; empty if nothing does.

    ``mean`` is the mean that a normalised flux would have, if that is known.
    """
    if sign := _wrong_level(name, flux, sigma, mean):
        return sign
    if _SCALED_FLUX.search(unit):
        return f"is in {unit}"
    if re.search("erg|Jy", unit):
        # No quasar is that bright: pipelines leave the old unit on a spectrum that they normalise.
        log.warn(f"the flux is near 1 and was taken as normalised, though in {unit}")
    return ""


def needs_continuum(name: str, sign: str) -> InputError:
    """The error for a flux that shows this sign of not being normalised."""
    return InputError(
        f"{name}: its flux {sign}, so is not normalised, and it has no continuum; "
        "fit a survey's with the option 'quasars', add a column 'continuum', or give one "
        "spectrum's with the option 'continuum' (1 if the flux is normalised after all)"
    )


def _wrong_level(name: str, flux: Floats, sigma: Floats, mean: float) -> str:
    """How bright the clearest pixels are, if that is well above 1 or well below ``mean``."""
    if not len(flux):
        return ""
    quiet = sigma <= np.median(sigma)
    top, noise = np.quantile(flux[quiet], 0.9), np.median(sigma[quiet])
    is_faint = top + 2 * noise < max(0.7 * mean, 0.01)
    if is_faint or top - 2 * noise > 1.5 or min(noise, top) > _ABSURD:
        return f"reaches {top:.3g}"
    if noise > _ABSURD:
        raise InputError(
            f"{name}: its errors, about {noise:.3g}, are far too large for a normalised flux; if "
            "they are inverse variances, call them ivar in the option 'columns'"
        )
    return ""
