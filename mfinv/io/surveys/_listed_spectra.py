"""A catalogue of spectra: one row a quasar, with its file, RA, Dec and redshift."""

from pathlib import Path

import numpy as np

from mfinv._support import Progress, counted, expanded
from mfinv.errors import InputError
from mfinv.io.formats import Log, Range, Table, TableOptions, open_table
from mfinv.io.spectra import spectrum_of
from mfinv.io.surveys._forest import forest_of
from mfinv.io.surveys._pixels import Pixels
from mfinv.sky import MAX_REDSHIFT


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
