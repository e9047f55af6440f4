"""The units that files state, converted or refused."""

import functools
import math
import re
import warnings
from typing import Any

import numpy as np

from mfinv._support import LENGTH, Floats

ANGSTROM, DEGREE = "Angstrom", "deg"
_SHORTEST_IN_AIR = 2000.0  # Å; air is opaque below it, so those wavelengths are always in vacuum

# Spellings met in real files, many of which astropy rejects. They also spare its import.
_SPELLINGS = {
    ANGSTROM: {
        r"a|aa|å|ang|angs|angstroe?ms?|ångstr[öo]ms?|0\.1nm": 1.0,
        r"nm|nanomet(er|re)s?": 10.0,
        r"[uµμ]m|microns?": 1e4,
    },
    DEGREE: {
        r"°|deg|degrees?": 1.0,
        r"rad|radians?": 180 / math.pi,
        r"h|hr|hours?|hourangle": 15.0,
    },
    LENGTH: {
        r"c?mpc(/h|/littleh|h-1|littleh-1)|(h-1|littleh-1)c?mpc": 1.0,
        r"c?kpc(/h|/littleh|h-1|littleh-1)|(h-1|littleh-1)c?kpc": 1e-3,
    },
    "": {r"1|none|dimensionless|unitless|normali[sz]ed": 1.0},
}


def conversion(unit: str, target: str) -> float | None:
    """What to multiply by to go from ``unit`` to ``target``, or None if nothing does."""
    if unit.lower() == target.lower() or not unit.strip("- "):
        return 1.0
    plain = re.sub(r"[\s^*{}()]", "", unit.lower().replace("⁻¹", "-1"))
    for pattern, factor in _SPELLINGS.get(target, {}).items():
        if re.fullmatch(pattern, plain):
            return factor
    return _ratio(unit, 1, target)


def conversion_of_power(unit: str, power: float, target: str) -> float | None:
    """Like :func:`conversion`, from ``unit`` raised to ``power``, as for a variance."""
    # Files often give a variance the unit of the flux itself, which means the flux's square.
    if not target or not unit.strip("- ") or unit == target:
        return 1.0
    return _ratio(unit, power, target) or _ratio(unit, 1, target)


def air_to_vacuum(wavelength: Floats) -> Floats:
    """Vacuum wavelengths in Å, from those in standard air (the updated Edlén formula)."""
    wavenumber2 = (1e4 / np.maximum(wavelength, _SHORTEST_IN_AIR)) ** 2
    excess = 8.34254e-5 + 2.406147e-2 / (130 - wavenumber2) + 1.5998e-4 / (38.9 - wavenumber2)
    return np.where(wavelength < _SHORTEST_IN_AIR, wavelength, wavelength * (1 + excess))


@functools.lru_cache(maxsize=64)  # astropy parses slowly, and a survey's files share their units
def _ratio(unit: str, power: float, target: str) -> float | None:
    try:
        return float((_parsed(unit) ** power).to(_parsed(target)))
    except (ValueError, TypeError):
        return None


def _parsed(unit: str) -> Any:
    from astropy import units

    spelt = re.sub(r"(?i)(?<![a-z])(ang(stroms?)?|aa?|å)(?![a-z])", ANGSTROM, unit)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", units.UnitsWarning)
        spelt = spelt.replace("ergs", "erg")
        # Astropy takes no factor inside brackets, as in (1e-17 erg/s)^-2.
        raised = re.fullmatch(r"\((.*)\)[\^*]*\(?([-+]?\d)\)?", spelt)
        if raised:
            return units.Unit(raised[1]) ** int(raised[2])
        return units.Unit(spelt)
