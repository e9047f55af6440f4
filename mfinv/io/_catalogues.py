"""Catalogues of galaxies and of structures, as astropy tables that keep every column."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mfinv._support import Floats, PathLike, atomic_path, check_writable
from mfinv.errors import InputError, MfinvWarning
from mfinv.io.formats import (
    Column,
    Table as Columns,
    TableOptions,
    open_source,
    read_table,
)
from mfinv.sky import MAX_REDSHIFT, SkyFrame

if TYPE_CHECKING:
    from astropy.table import Table

_FORMATS = {
    ".ecsv": "ascii.ecsv",
    ".csv": "ascii.csv",
    ".fits": "fits",
    ".fit": "fits",
    ".vot": "votable",
    ".xml": "votable",
}
_REDSHIFTS = "redshift", "galaxy_redshift", "z", "photometric_redshift"
_WHOLE_NUMBER, _PADDED_NUMBER = re.compile(r"[-+]?[0-9]+"), re.compile(r"0[0-9]+")
_POSITIONS = "position_columns"


def read_catalogue(
    path: PathLike,
    *,
    columns: str | Sequence[str] | None = None,
    decimal: str | None = None,
    extension: str | int | None = None,
) -> Table:
    """Read a table of objects that have RA, Dec and redshift, or ``x``, ``y`` and ``z``.

    The options are those of :func:`~mfinv.read`. Every column is kept, under its own name.
    """
    from astropy.table import Table

    options, source = TableOptions(columns, decimal=decimal, extension=extension), open_source(path)
    if source.kind == "text" and "<VOTABLE" in (text := source.text())[:2000]:
        try:
            votable = Table.read(io.BytesIO(text.encode()), format="votable")
        except ValueError as error:
            raise source.error(f"not a valid VOTable: {error!s:.200}") from None
        found = _columns_of(votable, source.name)
    else:
        found = read_table(source, decimal, extension)
    if source.kind in ("text", "ecsv") and source.is_in_code_page:
        message = f"{path} is not UTF-8, so its names were read as Western European; check them"
        warnings.warn(message, MfinvWarning, stacklevel=2)
    found = found.relabelled(options.columns)
    table = Table(meta={_POSITIONS: {}})
    for number, column in enumerate(found.columns, 1):
        name = column.label or column.role or f"column_{number}"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about units that astropy does not know
            values = table.MaskedColumn(_values_of(column), name, unit=column.unit or None)
        table.add_column(values, rename_duplicate=True)
        if column.meaning:
            table.meta[_POSITIONS][table.colnames[-1]] = column.meaning
    if not table.meta[_POSITIONS]:
        table.meta.clear()
    _coordinates(found, on_sky=bool(found.first("ra", "dec")))  # so that a fault names its line
    return table


def points_of(table: Table, frame: SkyFrame | None) -> Floats:
    """Each row's ``x, y, z`` in a map's frame; NaN where it has no position."""
    if not hasattr(table, "colnames"):
        raise InputError(f"a catalogue must be an astropy table, not {table!r:.60}")
    found = _columns_of(table, "the catalogue")
    if frame is not None and frame.ra is not None and found.first("ra", "dec"):
        sky = _coordinates(found, on_sky=True)
        # Catalogues mark a missing redshift with 0, −1 or 99.
        is_known = np.isfinite(sky).all(axis=1) & (sky[:, 2] > 0) & (sky[:, 2] < MAX_REDSHIFT)
        points = np.full(sky.shape, np.nan)
        points[is_known] = frame.from_sky(*sky[is_known].T)
        return points
    if found.first("ra", "dec") and not found.first("x", "y"):
        raise InputError("the map has no place on the sky, so the catalogue needs x, y and z")
    return _coordinates(found, on_sky=False)


def write_catalogue(path: PathLike, table: Table) -> None:
    """Write a table whole or not at all, as ``.ecsv``, ``.fits``, ``.vot`` or ``.csv``."""
    kind, table = catalogue_format(path), table.copy(copy_data=False)
    lines = [f"{name} = {value!a}" for name, value in table.meta.items()]
    if kind != "ascii.ecsv":
        table.meta = {
            "fits": {"comments": lines},
            "votable": {"description": "\n".join(lines)},
        }.get(kind, {})
    content = io.StringIO() if kind.startswith("ascii") else io.BytesIO()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about units and names that the format frowns on
            table.write(content, format=kind)
    except ValueError as error:
        cause = "its text is not ASCII" if isinstance(error, UnicodeError) else error
        raise InputError(f"cannot write {path}: {cause}; use .ecsv") from None
    with atomic_path(path) as scratch:
        written = content.getvalue()
        scratch.write_bytes(written.encode() if isinstance(written, str) else written)


def catalogue_format(path: PathLike) -> str:
    """Astropy's format for a path. Call it before long work, to refuse a bad path early."""
    check_writable(path)
    if (kind := _FORMATS.get(Path(path).suffix.lower())) is None:
        raise InputError(
            f"cannot write {path}: a table's name must end in .ecsv, .fits, .vot or .csv"
        )
    return kind


def _columns_of(table: Table, name: str) -> Columns:
    meanings, columns = table.meta.get(_POSITIONS, {}), []
    for label, values in table.columns.items():
        if hasattr(values, "dtype"):
            column = Column.of(label, values.value, str(values.unit or ""))
            columns.append(column.taken_as(meanings[label]) if label in meanings else column)
    return Columns(name, columns)


def _coordinates(found: Columns, on_sky: bool) -> Floats:
    if not on_sky:
        found.require("x", "ra")
        return np.column_stack([found.numbers(axis) for axis in "xyz"])
    ra, dec = found.degrees("ra"), found.degrees("dec")
    found.refuse(np.abs(dec) > 90, dec, "dec must lie within ±90 degrees")
    return np.column_stack([ra, dec, found.numbers(found.require(*_REDSHIFTS))])


def _values_of(column: Column) -> Any:
    """Numbers where every cell is one, and otherwise the text as it was typed."""
    values = column.load()
    if column.cells is None:
        return values.astype(str) if values.dtype == object else values
    cells = column.cells()
    is_blank, filled = [not cell for cell in cells], list(filter(None, cells))
    if all(map(_WHOLE_NUMBER.fullmatch, filled)):
        if any(len(cell) > 18 or _PADDED_NUMBER.fullmatch(cell) for cell in filled):
            return np.ma.masked_array(cells, is_blank)
        return np.ma.masked_array([int(cell or 0) for cell in cells], is_blank, np.int64)
    return np.ma.masked_array(values if values.dtype.kind == "f" else cells, is_blank)
