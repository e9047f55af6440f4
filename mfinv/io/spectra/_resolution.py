"""The spectrograph's resolution, however a file states it."""

import math

import numpy as np

from mfinv._support import Floats
from mfinv.io.formats import ANGSTROM, Log, Table, conversion
from mfinv.sky import SPEED_OF_LIGHT

FWHM_IN_SIGMAS = math.sqrt(8 * math.log(2))
SDSS_FWHM = FWHM_IN_SIGMAS * 1e-4 * math.log(10) * SPEED_OF_LIGHT  # km/s, for a σ of one pixel
_RESOLVING_POWER_KEYWORDS = ("SPEC_RES", "SPECRES", "SPEC_RP", "RESPOWER", "RESOL")
_LEAST_POWER = 50  # a smaller number under those names is a width, in some unit


def resolution(table: Table, wavelength: Floats | None, log: Log) -> Floats | None:
    """The full width at half maximum in km/s, for each pixel or for all; NaN where unknown."""
    with np.errstate(all="ignore"):
        found = _of_columns(table, wavelength) or _of_header(table)
    if found is None:
        return None
    fwhm, origin = np.asarray(found[0]), found[1]
    if not (known := np.isfinite(fwhm) & (fwhm > 0)).any():
        return None
    log.note(f"the resolution is from {origin}")
    return np.where(known, fwhm, np.nan)


def _of_columns(table: Table, wavelength: Floats | None) -> tuple[Floats, str] | None:
    role = table.first("fwhm", "resolving_power", "wdisp")
    if role is None or len(table.playing(role)) > 1:
        return None
    origin, unit = f"column {table.label(role)}", table.unit(role)
    if role == "wdisp":  # SDSS's σ, in its pixels
        return table.numbers(role) * SDSS_FWHM, origin
    if role == "resolving_power":
        power = table.numbers(role)
        return np.where(power >= _LEAST_POWER, SPEED_OF_LIGHT / power, np.nan), origin
    if not unit:  # it could be km/s, Å, pixels or the seeing
        return None
    if wavelength is not None and unit != "km/s" and conversion(unit, ANGSTROM):
        width = table.numbers(role, ANGSTROM)
        if width.size == wavelength.size:
            return SPEED_OF_LIGHT * width / wavelength.reshape(width.shape), origin
    return (table.numbers(role, "km/s"), origin) if conversion(unit, "km/s") else None


def _of_header(table: Table) -> tuple[float, str] | None:
    for key in _RESOLVING_POWER_KEYWORDS:
        if (power := table.keyword_number(key)) >= _LEAST_POWER:
            return SPEED_OF_LIGHT / power, f"the resolving power {key}"
    width = table.keyword_number("RESVEL")  # MagE's pipeline
    return (width, "RESVEL") if width > 0 else None
