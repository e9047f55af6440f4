"""From a quasar's spectrum to the normalised pixels of its Lyman-α forest."""

import dataclasses

import numpy as np

from mfinv._support import Bools, Floats
from mfinv.continuum import fit_continuum
from mfinv.errors import InputError
from mfinv.io.formats import Log, Range
from mfinv.io.spectra import Spectrum, sigma_of
from mfinv.io.surveys._normalising import needs_continuum, normalised, sign_of_raw_flux
from mfinv.io.surveys._pixels import Pixels
from mfinv.sky import LYMAN_ALPHA, SPEED_OF_LIGHT
from mfinv.survey import becker_mean_flux

# In the quasar's frame, in Å: clear of Lyβ and O VI emission, and 7,700 km/s short of Lyα.
FOREST = (1040.0, 1185.0)
_BEYOND_THE_FOREST = (1270.0, 1500.0)  # where a normalised flux is near 1
_RESOLVED = 25.0  # km/s: in narrower pixels the continuum shows between the lines


def forest_of(
    spectrum: Spectrum,
    position: Range,
    quasar_redshift: float | None,
    forest: Range | None,
    log: Log,
) -> Pixels:
    """The usable, normalised pixels: only those in ``forest``, given it and the redshift."""
    wavelength, flux, sigma = spectrum.wavelength, spectrum.flux, sigma_of(spectrum)
    redshift, continuum = wavelength / LYMAN_ALPHA - 1, spectrum.continuum
    keep = log.usable(flux, sigma)
    if continuum is None:
        continuum = _continuum_for(spectrum, keep, quasar_redshift, log)
    if continuum is not None:
        flux, sigma, keep = normalised(spectrum.name, flux, sigma, continuum, keep, log)
    if quasar_redshift is None or forest is None:
        keep = log.drop(keep, wavelength <= LYMAN_ALPHA, "bluer than Lyman-α at redshift 0")
    else:
        keep = in_forest(wavelength, quasar_redshift, forest, keep, log)
    pixels = Pixels(
        np.array([position]), np.array([len(flux)]), redshift, flux, sigma, "flux", True
    )
    if spectrum.fwhm is not None and (known := keep & ~np.isnan(spectrum.fwhm)).any():
        pixels = dataclasses.replace(pixels, fwhm=np.median(spectrum.fwhm[known], keepdims=True))
    return pixels.where(keep)


def own_redshift(spectrum: Spectrum, log: Log) -> float | None:
    """The redshift that a spectrum states, unless it leaves no forest, as an absorber's may."""
    if not (redshift := spectrum.quasar_redshift):
        return None
    is_usable = Log().usable(spectrum.flux, sigma_of(spectrum))
    if not in_forest(spectrum.wavelength, redshift, FOREST, is_usable, Log()).any():
        log.note(f"the file's redshift, {redshift:g}, would leave no forest, and was not used")
        return None
    log.note(f"the quasar's redshift, {redshift:g}, is the file's own")
    return redshift


def in_forest(
    wavelength: Floats, quasar_redshift: Floats | float, forest: Range, keep: Bools, log: Log
) -> Bools:
    """Those of the pixels in ``keep`` that lie in their quasar's forest."""
    rest = wavelength / (1 + quasar_redshift)
    outside = (rest < forest[0]) | (rest > forest[1]) | (wavelength <= LYMAN_ALPHA)
    reason = f"outside the forest, {forest[0]:g} to {forest[1]:g} Å in the quasar's frame"
    return log.drop(keep, outside, reason)


def _continuum_for(
    spectrum: Spectrum, keep: Bools, quasar_redshift: float | None, log: Log
) -> Floats | None:
    """None for a spectrum that is normalised, and a fit for one that resolves the forest."""
    name, at = spectrum.name, spectrum.wavelength[keep]
    flux, sigma = spectrum.flux[keep], sigma_of(spectrum)[keep]
    mean = float(np.median(becker_mean_flux(at / LYMAN_ALPHA - 1))) if len(at) else 0.0
    sign = sign_of_raw_flux(name, flux, sigma, spectrum.unit, log, mean)
    if not sign and quasar_redshift:
        sign = _wrong_beyond_the_forest(at / (1 + quasar_redshift), flux, sigma)
    if not sign:
        return None
    if len(at) < 2 or SPEED_OF_LIGHT * np.median(np.diff(np.log(at))) > _RESOLVED:
        raise needs_continuum(name, sign)
    try:
        fitted = fit_continuum(at, flux, sigma, quasar_redshift)
    except InputError as cause:
        raise InputError(f"{needs_continuum(name, sign)}. None could be fitted: {cause}") from None
    log.warn("the flux was not normalised, so a continuum was fitted to it")
    return np.interp(spectrum.wavelength, at, fitted)


def _wrong_beyond_the_forest(rest: Floats, flux: Floats, sigma: Floats) -> str:
    """The flux where nothing should absorb it, if that is not near 1."""
    clear = (rest > _BEYOND_THE_FOREST[0]) & (rest < _BEYOND_THE_FOREST[1])
    if clear.sum() <= 100:
        return ""
    level, error = np.median(flux[clear]), np.median(sigma[clear]) / np.sqrt(clear.sum())
    return f"is {level:.3g} beyond the forest" if abs(level - 1) > 0.15 + 5 * error else ""
