"""From one quasar's spectrum, or a list of them, to the normalised pixels of the forest."""

import re
from pathlib import Path

import numpy as np

from mfinv._support import Bools, Floats, Progress, counted, expanded
from mfinv.continuum import fit_continuum
from mfinv.errors import InputError
from mfinv.io.formats import Log, Range, Table, TableOptions, open_table
from mfinv.io.spectra import Spectrum, sigma_of, spectrum_of
from mfinv.io.surveys._pixels import Pixels
from mfinv.sky import LYMAN_ALPHA, MAX_REDSHIFT, SPEED_OF_LIGHT
from mfinv.survey import becker_mean_flux

# In the quasar's frame, in Å: clear of Lyβ and O VI emission, and 7,700 km/s short of Lyα.
FOREST = (1040.0, 1185.0)
_BEYOND_THE_FOREST = (1270.0, 1500.0)  # where a normalised flux is near 1
_RESOLVED = 25.0  # km/s: in narrower pixels the continuum shows between the lines

# Units in which a faint quasar's flux is near 1 without being normalised, as in 1e-17 erg/s/cm²/Å.
_SCALED_FLUX = re.compile(r"(\d\.?[eE]|10[\s^*({]*)-\d+.*(erg|W|Jy)|[mµμun]Jy|magg", re.IGNORECASE)
_ABSURD = 100.0  # for a normalised flux, or its error


def forest_of(
    spectrum: Spectrum,
    position: Range,
    quasar_redshift: float | None,
    forest: Range | None,
    log: Log,
) -> Pixels:
    """The usable, normalised pixels: only those in ``forest``, given it and the redshift."""
    wavelength = spectrum.wavelength
    flux = spectrum.flux
    sigma = sigma_of(spectrum)
    redshift, continuum = wavelength / LYMAN_ALPHA - 1, spectrum.continuum
    keep = log.usable(flux, sigma)
    if continuum is None:
        continuum = _continuum_for(spectrum, keep, quasar_redshift, log)
    if continuum is not None:
        flux, sigma, keep = normalised(spectrum.name, flux, sigma, continuum, keep, log)
    source = None  # unless it cuts the forest, the redshift could be an absorber's
    if quasar_redshift is None or forest is None:
        keep = log.drop(keep, wavelength <= LYMAN_ALPHA, "bluer than Lyman-α at redshift 0")
    else:
        keep = in_forest(wavelength, quasar_redshift, forest, keep, log)
        source = np.array([quasar_redshift], dtype=np.float64)
    fwhm = None
    if spectrum.fwhm is not None:
        known = spectrum.fwhm[keep & ~np.isnan(spectrum.fwhm)]
        fwhm = np.median(known, keepdims=True) if len(known) else None
    pixels = Pixels(
        np.array([position]),
        np.array([len(flux)]),
        redshift,
        flux,
        sigma,
        "flux",
        on_sky=True,
        fwhm=fwhm,
        source_redshift=source,
    )
    return pixels.where(keep)


def own_redshift(spectrum: Spectrum, log: Log) -> float | None:
    """The redshift that a spectrum states, unless it leaves no forest, as an absorber's may."""
    redshift = spectrum.quasar_redshift
    if not redshift:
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
    level = np.median(flux[clear])
    error = np.median(sigma[clear]) / np.sqrt(clear.sum())
    return f"is {level:.3g} beyond the forest" if abs(level - 1) > 0.15 + 5 * error else ""


def read_listed_spectra(table: Table, options: TableOptions, forest: Range, log: Log) -> Pixels:
    """The forests of all the quasars. Files are found relative to the catalogue."""
    ra, dec = table.degrees("ra"), table.degrees("dec")
    redshift = table.numbers(table.require("redshift", "z"), "")
    table.refuse(~np.isfinite(ra), ra, "ra must be finite")
    table.refuse(~(np.abs(dec) <= 90), dec, "dec must lie within ±90 degrees")
    is_possible = (redshift > 0) & (redshift < MAX_REDSHIFT)
    table.refuse(~is_possible, redshift, f"redshift must be 0 to {MAX_REDSHIFT:g}")
    files = _paths(table, "file")
    errors, continua = (
        _paths(table, role) if table.first(role) else [None] * len(files)
        for role in ("error_file", "continuum_file")
    )
    if not files:
        raise InputError(f"{table.name}: the catalogue has no rows")
    parts = []
    with Progress("reading", len(files), "spectrum") as progress:
        for row, (file, error, continuum) in enumerate(zip(files, errors, continua, strict=True)):
            try:
                if file is None:
                    raise InputError("it names no file")
                spectrum = spectrum_of(open_table(file, options), error, options, log, continuum)
                parts.append(forest_of(spectrum, (ra[row], dec[row]), redshift[row], forest, log))
            except InputError as fault:
                raise InputError(f"{table.name}: {table.place(row)}: {fault}") from None
            if not len(parts[-1].depth):
                log.warn(f"{file} has no usable pixel in its forest")
            progress.advance()
    log.found[f"catalogue of {counted(len(files), 'quasar')}"] += 1
    return Pixels.joined(parts)


def _paths(table: Table, role: str) -> list[Path | None]:
    folder = Path(table.name).parent
    names = [name.replace("\\", "/") for name in table.texts(role)]
    return [folder / expanded(name) if name.strip("-") else None for name in names]


def normalised(
    name: str, flux: Floats, sigma: Floats, continuum: Floats, keep: Bools, log: Log
) -> tuple[Floats, Floats, Bools]:
    """The flux and its error over the continuum, and the pixels that are still usable."""
    log.note("the flux was divided by its continuum")
    keep = log.drop(keep, ~(continuum > 0) | np.isinf(continuum), "the continuum is not positive")
    divisor = np.where(keep, continuum, np.nan)
    flux, sigma = flux / divisor, sigma / divisor
    sign = _wrong_level(name, flux[keep], sigma[keep], mean=0.0)
    if sign:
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
    sign = _wrong_level(name, flux, sigma, mean)
    if sign:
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
