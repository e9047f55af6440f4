"""From a quasar's spectrum to the normalised pixels of its Lyman-α forest."""

import dataclasses
import re

import numpy as np

from mfinv._support import Bools, Floats
from mfinv.continuum import fit_continuum
from mfinv.errors import InputError
from mfinv.io.formats import Log, Range
from mfinv.io.spectra import Spectrum, sigma_of
from mfinv.io.surveys._mean_flux import becker_mean_flux
from mfinv.io.surveys._pixels import Pixels
from mfinv.sky import LYMAN_ALPHA, SPEED_OF_LIGHT

# In the quasar's frame, in Å: clear of Lyβ and O VI emission, and 7,700 km/s short of Lyα.
FOREST = (1040.0, 1185.0)
_BEYOND_THE_FOREST = (1270.0, 1500.0)
# Units in which a faint quasar's flux is near 1 without being normalised, as in 1e-17 erg/s/cm²/Å.
_SCALED_FLUX = re.compile(r"(\d\.?[eE]|10[\s^*({]*)-\d+.*(erg|W|Jy)|[mµμun]Jy|magg", re.IGNORECASE)

_RESOLVED = 25.0  # km/s: in narrower pixels the continuum shows between the lines


class _NotNormalised(InputError):
    """A flux that needs a continuum."""


def forest_of(
    spectrum: Spectrum,
    position: Range,
    quasar_redshift: float | None,
    forest: Range,
    log: Log,
) -> Pixels:
    """The usable, normalised pixels: those in ``forest`` if the quasar's redshift is known."""
    wavelength, flux, sigma = spectrum.wavelength, spectrum.flux, sigma_of(spectrum)
    redshift, continuum = wavelength / LYMAN_ALPHA - 1, spectrum.continuum
    keep = log.usable(flux, sigma)
    if continuum is None:
        continuum = _continuum_for(spectrum, keep, quasar_redshift, log)
    if continuum is not None:
        flux, sigma, keep = normalised(flux, sigma, continuum, keep, log)
        if keep.any():
            require_normalised(spectrum.name, flux[keep], sigma[keep], True)
    if quasar_redshift is None:
        keep = log.drop(keep, wavelength <= LYMAN_ALPHA, "bluer than Lyman-α at redshift 0")
    else:
        keep = in_forest(wavelength, quasar_redshift, forest, keep, log)
    pixels = Pixels(
        np.array([position]), np.array([len(flux)]), redshift, flux, sigma, "flux", True
    )
    if spectrum.fwhm is not None and (known := keep & ~np.isnan(spectrum.fwhm)).any():
        pixels = dataclasses.replace(pixels, fwhm=np.median(spectrum.fwhm[known], keepdims=True))
    return pixels.where(keep)


def _continuum_for(
    spectrum: Spectrum, keep: Bools, quasar_redshift: float | None, log: Log
) -> Floats | None:
    """None for a spectrum that is normalised, and a fit for one that resolves the forest."""
    name, at = spectrum.name, spectrum.wavelength[keep]
    flux, sigma = spectrum.flux[keep], sigma_of(spectrum)[keep]
    try:
        if keep.any():
            expected = float(np.median(becker_mean_flux(at / LYMAN_ALPHA - 1)))
            require_normalised(name, flux, sigma, False, expected)
        require_no_flux_unit(name, spectrum.unit, log)
        rest = at / (1 + (quasar_redshift or np.nan))
        clear = (rest > _BEYOND_THE_FOREST[0]) & (rest < _BEYOND_THE_FOREST[1])
        if clear.sum() > 100:
            level, doubt = np.median(flux[clear]), np.median(sigma[clear]) / np.sqrt(clear.sum())
            if abs(level - 1) > 0.15 + 5 * doubt:
                raise _not_normalised(name, f"is {level:.3g} beyond the forest", False)
    except _NotNormalised as fault:
        if len(at) < 2 or SPEED_OF_LIGHT * np.median(np.diff(np.log(at))) > _RESOLVED:
            raise
        try:
            fitted = fit_continuum(at, flux, sigma, quasar_redshift)
        except InputError as cause:
            raise InputError(f"{fault}. None could be fitted: {cause}") from None
        log.warn("the flux was not normalised, so a continuum was fitted to it")
        return np.interp(spectrum.wavelength, at, fitted)
    return None


def in_forest(
    wavelength: Floats, quasar_redshift: Floats | float, forest: Range, keep: Bools, log: Log
) -> Bools:
    """Those of the pixels in ``keep`` that lie in their quasar's forest."""
    rest = wavelength / (1 + quasar_redshift)
    outside = (rest < forest[0]) | (rest > forest[1]) | (wavelength <= LYMAN_ALPHA)
    reason = f"outside the forest, {forest[0]:g} to {forest[1]:g} Å in the quasar's frame"
    return log.drop(keep, outside, reason)


def normalised(
    flux: Floats, sigma: Floats, continuum: Floats, keep: Bools, log: Log
) -> tuple[Floats, Floats, Bools]:
    """The flux and its error over the continuum, and the pixels that are still usable."""
    log.note("the flux was divided by its continuum")
    keep = log.drop(keep, ~(continuum > 0) | np.isinf(continuum), "the continuum is not positive")
    divisor = np.where(keep, continuum, np.nan)
    return flux / divisor, sigma / divisor, keep


def require_normalised(
    name: str, flux: Floats, sigma: Floats, was_divided: bool, mean: float = 0.0
) -> None:
    """Refuse a flux whose clearest pixels are well above 1, or well below the expected ``mean``."""
    quiet = sigma <= np.median(sigma)
    top, noise = np.quantile(flux[quiet], 0.9), np.median(sigma[quiet])
    if top + 2 * noise < max(0.7 * mean, 0.01) or top - 2 * noise > 1.5 or min(noise, top) > 100:
        raise _not_normalised(name, f"reaches {top:.3g}", was_divided)
    if noise > 100:
        raise InputError(
            f"{name}: its errors, about {noise:.3g}, are far too large for a normalised flux; if "
            "they are inverse variances, call them ivar in the option 'columns'"
        )


def require_no_flux_unit(name: str, unit: str, log: Log) -> None:
    """Refuse a flux that lies near 1 only because of its unit."""
    if _SCALED_FLUX.search(unit):
        raise _not_normalised(name, f"is in {unit}", False)
    if re.search("erg|Jy", unit):
        # No quasar is that bright: pipelines leave the old unit on a spectrum that they normalise.
        log.warn(f"the flux is near 1 and was taken as normalised, though in {unit}")


def _not_normalised(name: str, evidence: str, was_divided: bool) -> InputError:
    if was_divided:
        return InputError(
            f"{name}: its flux over its continuum {evidence}, so is not normalised; if the flux "
            "already was, skip the continuum with '-' in the option 'columns'"
        )
    return _NotNormalised(
        f"{name}: its flux {evidence}, so is not normalised, and it has no continuum; "
        "fit a survey's with the option 'quasars', add a column 'continuum', or give one "
        "spectrum's with the option 'continuum' (1 if the flux is normalised after all)"
    )
