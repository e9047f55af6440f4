"""Vacuum wavelengths in Å and the spectrograph's resolution, however a file states them."""

import math
import re

import numpy as np

from mfinv._support import Floats
from mfinv.errors import InputError
from mfinv.io.formats import (
    ANGSTROM,
    WAVELENGTHS,
    Log,
    Table,
    TableOptions,
    air_to_vacuum,
    conversion,
)
from mfinv.sky import LYMAN_ALPHA, SPEED_OF_LIGHT

_MEDIUM_KEYWORDS = ("AIRORVAC", "AIRVAC", "AIR_VAC", "MEDIUM", "WAVETYPE", "WAVE_MEDIUM")
_MEDIUM_IF_TRUE = {"VACUUM": "vacuum", "VAC_WAVE": "vacuum", "AIR": "air", "AIRWAVE": "air"}
_TRUE, _FALSE = ("t", "true", "yes", "1"), ("f", "false", "no", "0")
_ESO_PIPELINES_IN_AIR = re.compile(r"(?i)(uves|xshoo|xsh|fors|giraffe|giraf|efosc|vimos|muse)/")
_AIR = re.compile(r"(?i)(?<![a-z])air(?![a-z]|[ _]?(?:mass|temp|press|glow))")
_ON_WAVELENGTHS = re.compile(r"(?i)wave|lambda|angstr|air.{0,5}vac")

FWHM_IN_SIGMAS = math.sqrt(8 * math.log(2))
SDSS_FWHM = FWHM_IN_SIGMAS * 1e-4 * math.log(10) * SPEED_OF_LIGHT  # km/s, for a σ of one pixel
_RESOLVING_POWER_KEYWORDS = ("SPEC_RES", "SPECRES", "SPEC_RP", "RESPOWER", "RESOL")
_LEAST_POWER = 50  # a smaller number under those names is a width, in some unit


def wavelengths(table: Table, options: TableOptions, log: Log) -> Floats:
    """A table's vacuum wavelengths in Å. The options override what the file says."""
    role = table.require(*WAVELENGTHS)
    values = table.numbers(role)
    if role == "loglam":
        table.refuse(
            values > 100,
            values,
            f"{table.label(role)} must be a logarithm (the option 'columns' can rename it)",
        )
        values = 10**values
    own = "" if role == "loglam" else re.sub(r"(?i)\W*\b(air|vac\w*)\b\W*", "", table.unit(role))
    stated = options.wavelength_unit or own
    factor = conversion(stated or _likely_unit(table, values, log), ANGSTROM)
    if factor is None:
        raise InputError(
            f"{table.name}: the wavelengths are in {stated}, which is not a length; "
            "the option 'wavelength_unit' overrides it"
        )
    _note_frame(table, log)
    medium, why = (options.medium, "as asked") if options.medium else _medium(table, role, log)
    if medium == "vacuum":
        log.note(f"wavelengths were taken as vacuum ({why})")
        return values * factor
    log.note(f"wavelengths were converted from air to vacuum ({why})")
    return air_to_vacuum(values * factor)


def _likely_unit(table: Table, values: Floats, log: Log) -> str:
    known = values[np.isfinite(values) & (values > 0)]
    if not known.size or (known.min() >= 900 and known.max() > LYMAN_ALPHA):
        return ANGSTROM
    if 290 <= known.min() < 900 and known.max() < LYMAN_ALPHA:
        log.warn("wavelengths with no unit were taken as nm: as Å, they end below Lyman-α")
        return "nm"
    raise InputError(
        f"{table.name}: the wavelengths run from {known.min():g} to {known.max():g} and have no "
        "unit; the option 'wavelength_unit' gives it"
    )


def _medium(table: Table, role: str, log: Log) -> tuple[str, str]:
    """Air or vacuum, and the evidence. Statements must agree; hints count where there are none."""
    statements = _statements(table, role)
    evidence = statements or _hints(table)
    if not evidence:
        return "vacuum", "the file does not say; the option 'medium' does"
    if len(evidence) > 1:
        conflict = f"the wavelengths are in air by {evidence['air']}, but in vacuum by "
        conflict += f"{evidence['vacuum']}; the option 'medium' settles it"
        if statements:
            raise InputError(f"{table.name}: {conflict}")
        log.warn(conflict)
    medium, why = next(iter(evidence.items()))
    return medium, f"by {why}"


def _statements(table: Table, role: str) -> dict[str, str]:
    """Each medium that the file states outright, with where it does so."""
    label = f"{table.label(role)} {table.unit(role)}"
    # A column's own word outranks a header, which may be about another column.
    if role == "air_wavelength" or _AIR.search(label):
        return {"air": "their label"}
    if "vac" in label.lower() or table.first("air_wavelength"):
        return {"vacuum": "their label"}
    found = {}
    for key, if_true in _MEDIUM_IF_TRUE.items():
        value = table.keyword(key)
        if value.lower() in _TRUE + _FALSE:
            is_air = (value.lower() in _TRUE) == (if_true == "air")
            found["air" if is_air else "vacuum"] = f"{key} = {value}"
    for key in _MEDIUM_KEYWORDS:
        said = re.match(r"air|vac", table.keyword(key).lower())
        if said:
            found["air" if said[0] == "air" else "vacuum"] = f"{key} = {table.keyword(key)}"
    return found


def _hints(table: Table) -> dict[str, str]:
    """Each medium that the file's comments or conventions suggest, the strongest first.

    A header often outlives a conversion of its data, so later comments outrank earlier ones.
    """
    found: dict[str, str] = {}
    for line in reversed(table.keyword("COMMENTS").splitlines()):
        if not _ON_WAVELENGTHS.search(line):
            continue
        # linetools writes "airvac": "air". In "from air to vacuum" the last word holds.
        words = re.findall(rf"{_AIR.pattern}|(?<![a-z])vac|(?<=airto)vac", line)
        if words:
            is_air = (words[-1].lower() == "air") != bool(re.search(r"(?i)\bnot\b", line))
            found.setdefault("air" if is_air else "vacuum", f"“{' '.join(line.split()):.80}”")
    if table.keyword("CTYPE1") in ("WAVE", "WAVE-LOG"):
        found.setdefault("vacuum", "CTYPE1")
    # ESO lists every recipe that was run, and a later one may have converted the wavelengths.
    pipeline = table.keyword(*(f"ESO PRO REC{n} PIPE ID" for n in range(9, 0, -1)), "PROCSOFT")
    if table.writer == "PypeIt":
        found.setdefault("vacuum", "PypeIt's convention")
    elif _ESO_PIPELINES_IN_AIR.match(pipeline):
        found.setdefault("air", f"the convention of ESO's pipeline {pipeline}")
    return found


def _note_frame(table: Table, log: Log) -> None:
    frame = table.keyword("SPECSYS").upper()
    if frame.startswith(("TOPO", "GEOC")):
        log.note(f"wavelengths keep the Earth's motion of up to 30 km/s (SPECSYS = {frame})")
    if frame == "SOURCE" or table.keyword("DOPCOR"):
        log.warn("by SPECSYS or DOPCOR the wavelengths were shifted, but they are read as observed")


def resolution(table: Table, wavelength: Floats | None, log: Log) -> Floats | None:
    """The full width at half maximum in km/s, for each pixel or for all; NaN where unknown."""
    with np.errstate(all="ignore"):
        found = _of_columns(table, wavelength) or _of_header(table)
    if found is None:
        return None
    fwhm, origin = np.asarray(found[0]), found[1]
    known = np.isfinite(fwhm) & (fwhm > 0)
    if not known.any():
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
        power = table.keyword_number(key)
        if power >= _LEAST_POWER:
            return SPEED_OF_LIGHT / power, f"the resolving power {key}"
    width = table.keyword_number("RESVEL")  # MagE's pipeline
    return (width, "RESVEL") if width > 0 else None
