"""The units that files state, converted or refused."""

import math
import re
import warnings

import numpy as np

from mfinv._support import LENGTH, Floats

ANGSTROM, DEGREE = "Angstrom", "deg"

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
    from astropy import units

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", units.UnitsWarning)
            return float(units.Unit(unit).to(target))
    except (ValueError, TypeError):
        return None


def air_to_vacuum(wavelength: Floats) -> Floats:
    """Vacuum wavelengths in Å, from those in standard air (the updated Edlén formula)."""
    wavenumber2 = (1e4 / wavelength) ** 2
    excess = 8.34254e-5 + 2.406147e-2 / (130 - wavenumber2) + 1.5998e-4 / (38.9 - wavenumber2)
    return np.asarray(wavelength * (1 + excess))
