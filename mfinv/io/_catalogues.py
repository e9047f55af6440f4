"""Catalogues of galaxies and of structures, as astropy tables that keep every column."""

from __future__ import annotations

import contextlib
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
    SideTable,
    Table as Columns,
    TableOptions,
    as_text,
    is_number,
    open_source,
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
_ON_SKY = {"ra": ["ra"], "dec": ["dec"], "redshift": ["galaxy_z"]}
_IN_A_BOX = {axis: [axis] for axis in "xyz"}
_FORMULA = re.compile(r"\s*[-+=@]")  # how one starts, to a spreadsheet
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

    Every column is kept, under its own name.

    Parameters
    ----------
    path : path-like
        Text, ECSV, FITS, HDF5 or a VOTable.
    columns : str or list of str, optional
        Names for all its columns in order, with ``"-"`` for one that is no coordinate; or pairs
        such as ``"z_best=redshift"``, which rename only some.
    decimal : {".", ","}, optional
        The decimal mark of text, where its numbers leave it open.
    extension : str or int, optional
        The FITS table to read. By default it is the first that has the coordinates.
    """
    from astropy.table import Table

    options, source = TableOptions(columns, decimal=decimal, extension=extension), open_source(path)
    side = SideTable.open(path, "galaxies", _ON_SKY | _IN_A_BOX, options)
    if options.columns and list(side.renamed) != list(options.columns):
        side.table.relabelled(options.columns)  # which says why they do not fit
    _coordinates(side, on_sky=not side.columns("x") or bool(side.columns("ra", "dec")))
    remarks = [f"{path}: {note}" for note in side.table.notes]
    if source.kind in ("text", "ecsv") and source.is_in_code_page:
        remarks.append(
            f"{path} is not UTF-8, so its names were read as Western European; check them"
        )
    for remark in remarks:
        warnings.warn(remark, MfinvWarning, stacklevel=2)
    table = Table(meta={_POSITIONS: {}})
    for number, column in enumerate(side.table.columns, 1):
        name = column.label or column.role or f"column_{number}"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about units that astropy does not know
            values = table.MaskedColumn(_values_of(column), name, unit=column.unit or None)
        table.add_column(values, rename_duplicate=True)
        if column.meaning:
            table.meta[_POSITIONS][table.colnames[-1]] = column.meaning
    if not table.meta[_POSITIONS]:
        table.meta.clear()
    return table


def points_of(table: Table, frame: SkyFrame | None) -> Floats:
    """Each row's ``x, y, z`` in a map's frame; NaN where it has no position."""
    if not hasattr(table, "colnames"):
        raise InputError(f"a catalogue must be an astropy table, not {table!r:.60}")
    found = _columns_of(table)
    if frame is not None and frame.ra is not None and found.columns("ra", "dec"):
        sky = _coordinates(found, on_sky=True)
        # Catalogues mark a missing redshift with 0, −1 or 99.
        is_known = np.isfinite(sky).all(axis=1) & (sky[:, 2] > 0) & (sky[:, 2] < MAX_REDSHIFT)
        points = np.full(sky.shape, np.nan)
        points[is_known] = frame.from_sky(*sky[is_known].T)
        return points
    if found.columns("ra", "dec") and not found.columns("x", "y"):
        raise InputError("the map has no place on the sky, so the catalogue needs x, y and z")
    return _coordinates(found, on_sky=False)


def write_catalogue(path: PathLike, table: Table) -> None:
    """Write a table whole or not at all.

    In a CSV file, text that a spreadsheet would take for a formula gets an apostrophe before it.
    :func:`read_catalogue` takes that off again.

    Parameters
    ----------
    path : path-like
        It must end in ``.ecsv``, ``.fits``, ``.vot`` or ``.csv``.
    table : astropy.table.Table
        Of galaxies or structures.
    """
    kind, table = catalogue_format(path), table.copy(copy_data=False)
    lines = [f"{name} = {value!a}" for name, value in table.meta.items()]
    if kind != "ascii.ecsv":
        table.meta = {
            "fits": {"comments": lines},
            "votable": {"description": "\n".join(lines)},
        }.get(kind, {})
    if kind == "ascii.csv":
        _escape_formulas(table)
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
    kind = _FORMATS.get(Path(path).suffix.lower())
    if kind is None:
        raise InputError(
            f"cannot write {path}: a table's name must end in .ecsv, .fits, .vot or .csv"
        )
    return kind


def _escape_formulas(table: Table) -> None:
    def escaped(cell: Any) -> str:
        text = as_text(cell)
        return f"'{text}" if _FORMULA.match(text) and not is_number(text) else text

    for name, column in list(table.columns.items()):
        if getattr(column, "dtype", np.dtype(float)).kind in "OSU" and column.ndim == 1:
            cells = [escaped(cell) for cell in np.asarray(column)]
            table[name] = table.MaskedColumn(cells, mask=np.ma.getmaskarray(column), dtype=str)
    table.rename_columns(table.colnames, [escaped(name) for name in table.colnames])


def _columns_of(table: Table) -> SideTable:
    meanings, columns = table.meta.get(_POSITIONS, {}), []
    for label, values in table.columns.items():
        if hasattr(values, "dtype"):
            column = Column.of(label, values.value, str(values.unit or ""))
            columns.append(column.taken_as(meanings[label]) if label in meanings else column)
    return SideTable(Columns("the catalogue", columns))


def _coordinates(found: SideTable, on_sky: bool) -> Floats:
    found.require(_ON_SKY if on_sky else _IN_A_BOX)
    positions = found.positions() if on_sky else None
    if positions is None:
        return np.column_stack([found.numbers(axis) for axis in "xyz"])
    return np.column_stack([positions, found.numbers("galaxy_z")])


def _values_of(column: Column) -> Any:
    """Numbers where every cell is one, and otherwise the text as it was typed."""
    if column.cells is None:
        values = column.load()
        return values.astype(str) if values.dtype == object else values
    cells = column.cells()
    is_blank, filled = [not cell for cell in cells], list(filter(None, cells))
    if all(map(_WHOLE_NUMBER.fullmatch, filled)):
        if any(len(cell) > 18 or _PADDED_NUMBER.fullmatch(cell) for cell in filled):
            return np.ma.masked_array(cells, is_blank)
        return np.ma.masked_array([int(cell or 0) for cell in cells], is_blank, np.int64)
    with contextlib.suppress(InputError):  # as when a comma could mean two things
        if column.load().dtype.kind == "f":
            return np.ma.masked_array(column.load(), is_blank)
    return np.ma.masked_array(cells, is_blank)
