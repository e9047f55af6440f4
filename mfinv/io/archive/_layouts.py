"""Tell the files of each survey by their own marks, and hand them to its reader."""

import contextlib
import math

import numpy as np

from mfinv.errors import InputError
from mfinv.io.archive._desi import is_desi, read_desi
from mfinv.io.archive._sdss import is_plate, is_spec, read_plate, read_spec
from mfinv.io.archive._target import NOWHERE, Arm, Target
from mfinv.io.formats import (
    Column,
    Fibre,
    Hdu,
    Log,
    Range,
    Source,
    Table,
    TableOptions,
    conversion,
    read_fibres,
    read_table,
)
from mfinv.io.spectra import sigma_of, spectrum_of

_NANOJANSKY = 2997.92458  # 1 nJy at 1 Å, in 1e-17 erg/s/cm²/Å


def read_targets(
    hdus: list[Hdu], has_catalogue: bool, options: TableOptions, log: Log
) -> tuple[str, list[Target]] | None:
    """The name of a file's layout and its spectra, or None if it is no archive's."""
    layout = read_fibres(hdus)
    if layout is not None:
        kind, fibres = layout
        return kind, [_target_of(fibre, options, log) for fibre in fibres]
    if is_desi(hdus):
        return "DESI spectra", read_desi(hdus)
    if is_plate(hdus):
        return "SDSS plate (spPlate)", read_plate(hdus)
    if is_spec(hdus) and _has_marks_of_sdss(hdus):
        targets = read_spec(hdus, has_catalogue)
        if has_catalogue or _is_raw_and_placed(targets[0], hdus[1]):
            return "SDSS spectrum (spec)", targets
    return None


def read_other(source: Source, options: TableOptions, log: Log) -> Target:
    """A spectrum in any format. It is known by its file's name, or by its header's position."""
    table = read_table(source, options.decimal, options.extension).relabelled(options.columns)
    arm = _arm_of(table, options, log)
    return Target({}, _position(table), lambda low, high: [arm], frozenset([source.name]))


def _has_marks_of_sdss(hdus: list[Hdu]) -> bool:
    """Other programs borrow the columns of a ``spec`` file, and add masks of their own."""
    has_keyword = any(map(hdus[0].text, ("PLATEID", "FIELDID", "THING_ID", "PLUG_RA")))
    has_summary = len(hdus) > 2 and hdus[2].name in ("SPALL", "SPECOBJ")
    return has_keyword or has_summary or "AND_MASK" in map(str.upper, hdus[1].labels)


def _is_raw_and_placed(target: Target, pixels: Hdu) -> bool:
    """Whether a ``spec`` file has a position and a redshift, and no continuum yet."""
    has_continuum = any(label.upper().startswith("CONT") for label in pixels.labels)
    return not (has_continuum or math.isnan(sum(target.position) + target.redshift))


def _target_of(fibre: Fibre, options: TableOptions, log: Log) -> Target:
    return Target(
        {"ID": fibre.number} if fibre.number >= 0 else {},
        fibre.position,
        lambda low, high: [_arm_of(fibre.table(), options, log)],
        fibre.exposures,
        fibre.redshift,
        fault=fibre.fault,
    )


def _arm_of(table: Table, options: TableOptions, log: Log) -> Arm:
    """The pixels, with their flux for each unit of wavelength, as the continua's shapes are."""
    spectrum = spectrum_of(table, None, options, log)
    wavelength, flux, sigma = spectrum.wavelength, spectrum.flux, sigma_of(spectrum)
    is_bad = ~Log().usable(flux, sigma)
    in_nanojansky = conversion(spectrum.unit, "nJy") if "Jy" in spectrum.unit else None
    scale = in_nanojansky * _NANOJANSKY / wavelength**2 if in_nanojansky else 1.0
    with np.errstate(all="ignore"):
        ivar = (scale * sigma) ** -2.0
    fwhm = np.zeros(len(flux)) if spectrum.fwhm is None else spectrum.fwhm
    return Arm.of(wavelength, scale * flux, ivar, is_bad, fwhm)


def _position(table: Table) -> Range:
    """From the header, in degrees or sexagesimal."""
    columns = []
    for name in ("RA", "DEC"):
        text = table.keyword(f"{name}_OBJ", f"{name}_TARG", name)
        columns.append(Column.of(name, np.array([text])))
    header = Table(table.name, columns)
    with contextlib.suppress(InputError):
        return float(header.degrees("ra")[0]), float(header.degrees("dec")[0])
    return NOWHERE
