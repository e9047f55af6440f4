"""The files of PFS, WEAVE and LAMOST, each by its own data model, as a table for each fibre."""

import dataclasses
import functools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfinv.io.formats._fits import Array, Hdu
from mfinv.io.formats._fits_table import table_of_hdu, wavelength_axis
from mfinv.io.formats._table import Column, Table, as_text

# PFS numbers its mask's bits by name in each file. These names do not make a pixel bad.
_PFS_HARMLESS = ("OVERLAP", "DETECTED", "DETECTED_NEGATIVE", "EDGE", "FIBERTRACE", "IPC", "REFLINE")
_PFS_BIT = re.compile(r"MP_(\w+)\s*[:=]\s*(\d+)")
_PFS_SCIENCE = (1, 12)  # of targetType; the others are sky, standard stars and engineering
_WEAVE_FILE = re.compile(r"(?:single|stack)[a-z]*_\d+")
_WEAVE_UNIT = 1e-17  # erg/s/cm²/Å, which is that of SDSS and DESI


@dataclass(frozen=True)
class Fibre:
    """One spectrum of a survey's file. Its pixels are not read until its ``table`` is called.

    ``exposures`` tell when two files hold the same light, and ``fault`` is why the survey says
    that this light should not be used. A missing ``number`` is negative.
    """

    table: Callable[[], Table]
    position: tuple[float, float]
    exposures: frozenset[Hashable]
    fault: str = ""
    number: int = -1
    redshift: float = math.nan


def read_fibres(hdus: list[Hdu]) -> tuple[str, list[Fibre]] | None:
    """The name of a file's layout and its spectra, or None if it is of none of these surveys."""
    parts = {hdu.name: hdu for hdu in hdus}
    target = parts.get("TARGET")
    if target and target.text("OBJID") and target.text("CATID"):
        return "PFS spectrum (pfsObject)", [_pfs_object(parts)]
    if target and target.is_table and {"objId", "catId"} <= set(target.labels):
        return "PFS spectra (pfsCoadd)", _pfs_coadd(parts)
    for arm in ("BLUE", "GREEN", "RED"):
        if {"FIBTABLE", f"{arm}_DATA"} <= parts.keys():
            return "WEAVE spectra", _weave(parts, arm)
    has_rows = len(hdus[0].shape) == 2 and hdus[0].shape[0] == 5
    if hdus[0].text("TELESCOP").upper() == "LAMOST" and (has_rows or "COADD" in parts):
        return "LAMOST spectrum", [_lamost(hdus[0], parts.get("COADD"))]
    return None


def _pfs_object(parts: dict[str, Hdu]) -> Fibre:
    """A ``pfsObject`` or a ``pfsSingle``."""
    target, flux, mask, covariance = _required(parts, "TARGET", "FLUX", "MASK", "COVAR")

    def table() -> Table:
        values = flux.image()
        if "WAVELENGTH" in parts:
            axis = [Column.of("wave_vac", parts["WAVELENGTH"].image(), "nm")]
        else:
            # PFS's library writes and reads this axis as if FITS counted the first pixel as 2.
            axis, _ = wavelength_axis(flux, values.size, first_pixel=2)
            axis = [dataclasses.replace(column, label="wave_vac") for column in axis]
        return _pfs_table(mask, axis, values, covariance.image()[0], mask.image(), mask.header)

    visits = _columns(parts["OBSERVATIONS"], "VISIT")[0] if "OBSERVATIONS" in parts else []
    number = target.text("OBJID")
    return Fibre(
        table,
        (target.number("RA"), target.number("DEC")),
        frozenset(("PFS", visit) for visit in visits),
        _pfs_fault(target.number("TARGETTYPE", 1)),
        int(number) if number.isdecimal() else -1,
    )


def _pfs_coadd(parts: dict[str, Hdu]) -> list[Fibre]:
    """A ``pfsCoadd`` or a ``pfsCalibrated``, which bundles many spectra."""
    targets, observations, metadata = _required(parts, "TARGET", "OBSERVATIONS", "METADATA")
    arrays = _required(parts, "WAVELENGTH", "FLUX", "COVAR", "MASK")
    rows = list(
        zip(*_columns(targets, "TARGETID", "RA", "DEC", "TARGETTYPE", "OBJID"), strict=True)
    )
    bit_names = dict(zip(*_columns(metadata, "TARGETID", "METADATA"), strict=True))
    visits = defaultdict(set)
    for key, visit in zip(*_columns(observations, "TARGETID", "VISIT"), strict=True):
        visits[key].add(("PFS", visit))

    @functools.cache
    def spectra() -> list[Array]:
        return [_pfs_rows(hdu, len(rows)) for hdu in arrays]

    def table(row: int, key: int) -> Table:
        wavelength, flux, variance, mask = (array[row] for array in spectra())
        axis = [Column.of("wave_vac", wavelength, "nm")]
        return _pfs_table(targets, axis, flux, variance, mask, as_text(bit_names.get(key, "")))

    return [
        Fibre(
            functools.partial(table, row, key),
            (ra, dec),
            frozenset(visits[key]),
            _pfs_fault(kind),
            number,
        )
        for row, (key, ra, dec, kind, number) in enumerate(rows)
    ]


def _pfs_rows(hdu: Hdu, n_spectra: int) -> Array:
    """A row for each spectrum, from an image or a table. Of a covariance it gives the diagonal."""
    rows = hdu.columns()[0] if hdu.is_table else hdu.image()
    if rows.ndim == 3:
        rows = rows[:, 0]
    elif rows.ndim == 1 and not hdu.is_table:  # all the spectra share it
        rows = np.broadcast_to(rows, (n_spectra, len(rows)))
    if len(rows) != n_spectra:
        raise hdu.error(f"{hdu.name} has {len(rows)} rows for {n_spectra} targets")
    return rows


def _pfs_table(
    hdu: Hdu, axis: list[Column], flux: Array, variance: Array, mask: Array, bit_names: str
) -> Table:
    """``bit_names`` is the text that numbers the bits of the mask."""
    bits = {name: int(bit) for name, bit in _PFS_BIT.findall(bit_names)}
    harmless = sum({1 << bits[name] for name in _PFS_HARMLESS if bits.get(name, 63) < 63})
    is_bad = (mask.astype(np.int64) & ~harmless) != 0
    columns = [
        Column.of("flux", flux, "nJy"),
        Column.of("COVAR", variance).taken_as("variance"),
        Column.of("MASK, less its harmless bits,", is_bad).taken_as("flags"),
    ]
    return Table(hdu.source.name, axis + columns, lambda row: f"pixel {row + 1}")


def _pfs_fault(target_type: float) -> str:
    return "" if target_type in _PFS_SCIENCE else "its fibre is not on a science target"


def _weave(parts: dict[str, Hdu], arm: str) -> list[Fibre]:
    """One arm's single exposure or stack. Its counts times ``SENSFUNC`` are the flux."""
    fibres, counts, ivar = _required(parts, "FIBTABLE", f"{arm}_DATA", f"{arm}_IVAR")
    ra, dec = _columns(fibres, "FIBRERA", "FIBREDEC")
    sensitivity = parts.get(f"{arm}_SENSFUNC")

    @functools.cache
    def images() -> list[Array]:
        found = [hdu.image() for hdu in (counts, ivar, sensitivity) if hdu]
        if any(image.shape != (len(ra), found[0].shape[-1]) for image in found):
            raise counts.error(f"each image of {arm} needs a row for each of {len(ra)} fibres")
        return found

    def table(row: int) -> Table:
        flux, weight, *response = (image[row].astype(np.float64) for image in images())
        scale = response[0] / _WEAVE_UNIT if response else np.ones(len(flux))
        scale[~(scale > 0)] = np.nan
        axis, notes = wavelength_axis(counts, len(flux))
        if counts.text("CTYPE1") != "WAVE":  # WEAVE's own analysis takes its wavelengths for air
            axis = [column.taken_as("air_wavelength") for column in axis]
        columns = [Column.of("flux", flux * scale), Column.of("ivar", weight / scale**2)]
        return Table(counts.source.name, columns, meta=counts.keywords, implied=axis, notes=notes)

    facts = fibres.columns_by_name("STATUS", "TARGUSE")
    is_active = np.char.strip(facts.get("STATUS", np.full(len(ra), "A")).astype(str)) == "A"
    is_sky = np.char.strip(facts.get("TARGUSE", np.full(len(ra), "T")).astype(str)) == "S"
    faults = np.select([~is_active, is_sky], ["its fibre is not active", "it is of the sky"], "")
    # A stack's header names the files that went into it.
    inputs = [value for key, value in counts.keywords.items() if key.startswith("PROV")]
    exposures = frozenset(_WEAVE_FILE.findall(" ".join([counts.source.path.name, *inputs])))
    return [
        Fibre(functools.partial(table, row), (ra[row], dec[row]), exposures, str(faults[row]))
        for row in range(len(ra))
    ]


def _lamost(primary: Hdu, coadd: Hdu | None) -> Fibre:
    """A spectrum of low resolution: five rows of an image or, in later releases, a table."""

    def table() -> Table:
        if coadd is not None:
            return table_of_hdu(coadd)
        flux, ivar, third, shared_mask, _ = primary.image()
        # The pilot survey has a flattened spectrum where the others have their wavelengths.
        if third[0] > 0 and (np.diff(third) > 0).all():
            axis, notes = [Column.of("wavelength", third)], list[str]()
        else:
            axis, notes = wavelength_axis(primary, len(flux))
        rows = {"flux": flux, "ivar": ivar, "ANDMASK": shared_mask}
        columns = [Column.of(label, row) for label, row in rows.items()]
        return Table(name, columns, meta=primary.keywords, implied=axis, notes=notes)

    name = primary.source.name
    number = primary.text("OBSID")
    redshift = primary.number("Z", math.nan)
    return Fibre(
        table,
        (primary.number("RA", math.nan), primary.number("DEC", math.nan)),
        frozenset([("LAMOST", number or name)]),
        "the pipeline flags its fibre" if primary.number("FIB_MASK", 0) else "",
        int(number) if number.isdecimal() else -1,
        redshift if redshift > -1 else math.nan,  # −9999 stands for none
    )


def _required(parts: dict[str, Hdu], *names: str) -> list[Hdu]:
    for name in names:
        if name not in parts:
            raise next(iter(parts.values())).source.error(f"truncated or incomplete: no {name}")
    return [parts[name] for name in names]


def _columns(hdu: Hdu, *names: str) -> list[list[Any]]:
    table = hdu.columns_by_name(*names)
    for name in names:
        if name not in table:
            raise hdu.error(f"{hdu.name} has no column {name}")
    return [table[name].tolist() for name in names]
