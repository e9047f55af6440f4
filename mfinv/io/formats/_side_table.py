"""The tables that go beside spectra and maps: quasars, damped lines, outflows and galaxies."""

import dataclasses
import io
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mfinv._support import Floats, Ints
from mfinv.errors import InputError
from mfinv.io.formats._fits import Array, read_hdus
from mfinv.io.formats._fits_table import table_of_hdu
from mfinv.io.formats._log import is_placeholder
from mfinv.io.formats._numerals import parse_number
from mfinv.io.formats._roles import USUAL_NAMES, bare, role_of, split_label
from mfinv.io.formats._source import Source, open_source
from mfinv.io.formats._table import Column, Table, as_text, stacked
from mfinv.io.formats._tables import TableOptions, read_table

TableLike = Any  # a file's name, an astropy or pandas table, a record array, or a dict of columns
# What a table needs: for each need, as an error should name it, the fields that would meet it.
Needs = Mapping[str, Sequence[str]]

_CATALOGUES = ("CATALOG", "QSO_CAT", "ZCATALOG", "REDSHIFTS", "ZBEST", "DLACAT", "BALCAT")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[.,'\s]\d{3})+")  # thousands, as spreadsheets show them
_ITEM = re.compile(r"[^\s,;\[\]]+")  # of a list in one cell


@dataclasses.dataclass(frozen=True)
class SideTable:
    """A table whose columns are asked for by the fields of ``USUAL_NAMES``. Others are ignored.

    ``renamed`` holds the items of the option ``columns`` that applied to it.
    """

    table: Table
    renamed: Sequence[str] = ()

    @classmethod
    def open(cls, given: TableLike, name: str, needs: Needs, options: TableOptions) -> "SideTable":
        """From a file, or from memory under ``name``. Of several tables, the one that fits best."""
        if isinstance(given, str | os.PathLike):
            tables = _tables_in(open_source(given), options)
        else:
            tables = [_table_of(given, name)]
        candidates = [cls._relabelled(table, options.columns or ()) for table in tables]
        return min(candidates, key=lambda candidate: len(candidate.lacking(needs)))

    @classmethod
    def _relabelled(cls, table: Table, labels: Sequence[str]) -> "SideTable":
        """One option serves all tables and the spectra, so each takes the part that fits it."""
        if any("=" in label for label in labels):
            names = {column.name for column in table.columns}
            labels = [pair for pair in labels if pair.partition("=")[0].strip().lower() in names]
        elif len(labels) != len(table.columns) or "flux" in map(role_of, labels):
            labels = ()
        return cls(table.relabelled(labels or None), labels)

    @property
    def labels(self) -> str:
        """Its columns, for a message."""
        return f"{', '.join(column.label or '(unnamed)' for column in self.table.columns):.300}"

    def lacking(self, needs: Needs) -> list[str]:
        """The needs that no column meets."""
        return [need for need, fields in needs.items() if not self.columns(*fields)]

    def require(self, needs: Needs) -> None:
        """Raise an error that names all that it lacks."""
        lacking = self.lacking(needs)
        if lacking:
            others = "".join(f", and no column {need}" for need in lacking[1:])
            raise InputError(
                f"{self.table.name}: no column {lacking[0]} among {self.labels}{others}; the "
                f"option 'columns' renames them in order, or in pairs such as "
                f"name={lacking[0].split()[-1]}"
            )

    def columns(self, *fields: str) -> list[Column]:
        """Those that could hold any of the fields, the preferred first."""
        by_name: dict[str, list[Column]] = {}
        for column in sorted(self.table.columns, key=lambda column: not column.meaning):
            label = column.meaning or column.label
            for name in {bare(label), bare(split_label(label)[0])}:
                by_name.setdefault(name, []).append(column)
        names = [bare(name) for field in fields for name in USUAL_NAMES[field].split()]
        found = {id(column): column for name in names for column in by_name.get(name, ())}
        return list(found.values())

    def raw(self, *fields: str) -> Array | None:
        """The preferred column as it is stored, if there is one."""
        return self._preferred(fields).raw("z") if self.columns(*fields) else None

    def numbers(self, *fields: str) -> Floats:
        """The preferred column, with one number a row."""
        table = self._preferred(fields)
        numbers = table.numbers("z")
        if numbers.size != len(numbers):
            raise InputError(f"{table.name}: column {table.label('z')} has several numbers a row")
        return numbers.ravel()

    def lists(self, *fields: str, unit: str | None = None) -> Floats:
        """The preferred column, with any count of numbers a row, padded with NaN."""
        table = self._preferred(fields)
        if table.raw("z").dtype.kind not in "biuf" and table.raw("z").ndim == 1:
            rows = [[parse_number(i, ".") for i in _ITEM.findall(t)] for t in table.texts("z")]
            if not any(None in row for row in rows):  # or else the table names the faulty row
                column = table.columns[0]
                padded = stacked([np.array(row) for row in rows])
                table = self._only(dataclasses.replace(column, load=lambda: padded), "z")
        numbers = table.numbers("z", unit)
        return numbers[:, None] if numbers.ndim == 1 else numbers

    def positions(self) -> Floats | None:
        """RA and Dec in degrees. Where a row's are missing, the next pair of columns serves."""
        found = None
        for ra, dec in zip(self.columns("ra"), self.columns("dec"), strict=False):
            self._refuse_twins(ra)
            self._refuse_twins(dec)
            pair = np.column_stack(
                [self._only(ra, "ra").degrees("ra"), self._only(dec, "dec").degrees("dec")]
            )
            pair[is_placeholder(pair).any(axis=1)] = np.nan
            self.table.refuse(
                np.abs(pair[:, 1]) > 90, pair[:, 1], "dec must lie within ±90 degrees"
            )
            found = pair if found is None else np.where(_is_placed(found)[:, None], found, pair)
            if _is_placed(found).all():
                break
        return found

    def _preferred(self, fields: Sequence[str]) -> Table:
        column = self.columns(*fields)[0]
        self._refuse_twins(column)
        return self._only(column, "z")  # a table is asked by role, and any will do

    def _only(self, column: Column, role: str) -> Table:
        return dataclasses.replace(self.table, columns=[column.taken_as(role)])

    def _refuse_twins(self, column: Column) -> None:
        labels = [each.label.lower() for each in self.table.columns if not each.meaning]
        if not column.meaning and labels.count(column.label.lower()) > 1:
            raise InputError(
                f"{self.table.name}: two columns are called {column.label}; name them all in order "
                "with the option 'columns', and '-' for one to skip"
            )


def whole_numbers(column: Column) -> Ints:
    """Identifiers: −1 for a cell that is no whole number, or is a float too large to be exact."""
    if column.cells is not None:
        cells: list[Any] = column.cells()
    else:
        values = column.load()
        if values.ndim > 1:
            return np.full(len(values), -1)
        if values.dtype.kind in "iu":
            return np.asarray(np.ma.filled(values.astype(np.int64), -1))
        cells = np.ma.masked_array(values).tolist()
    cells = [as_text(cell).strip() if isinstance(cell, bytes | str) else cell for cell in cells]
    # 12.000 could be 12, but not in a column that also holds 12.001.
    grouped = {cell for cell in cells if isinstance(cell, str) and _GROUPED.fullmatch(cell)}
    if any(cell[-4:] != ".000" for cell in grouped):
        cells = [re.sub(r"\D", "", cell) if cell in grouped else cell for cell in cells]
    return np.array([_whole(cell) for cell in cells], dtype=np.int64)


def _whole(cell: Any) -> int:
    if isinstance(cell, str):
        digits = re.sub(r"[.,]0*$", "", cell)
        cell = int(digits) if digits.isdecimal() else parse_number(cell, ".")
    limit = 2**63 if isinstance(cell, int) else 2**53
    return int(cell) if isinstance(cell, int | float) and 0 <= cell < limit and not cell % 1 else -1


def _is_placed(positions: Floats) -> Array:
    """SDSS puts a fibre that matches nothing in its images at RA 0 and Dec 0."""
    return np.asarray(np.abs(positions).sum(axis=1) > 0)


def _tables_in(source: Source, options: TableOptions) -> list[Table]:
    """Those that bear the name of a survey's catalogue come first."""
    if source.kind == "fits" and options.extension is None:
        hdus = [hdu for hdu in read_hdus(source) if hdu.is_table]
        if not hdus:
            raise source.error("it holds no table")
        return [table_of_hdu(hdu) for hdu in sorted(hdus, key=lambda h: h.name not in _CATALOGUES)]
    if source.kind == "text" and "<VOTABLE" in source.text()[:2000]:
        from astropy import table

        try:
            votable = table.Table.read(io.BytesIO(source.text().encode()), format="votable")
        except ValueError as error:
            raise source.error(f"not a valid VOTable: {error!s:.200}") from None
        return [dataclasses.replace(_table_of(votable, ""), name=source.name)]
    return [read_table(source, options.decimal, options.extension)]


def _table_of(given: TableLike, name: str) -> Table:
    labels = getattr(getattr(given, "dtype", None), "names", None)
    if labels is None and not hasattr(given, "keys"):
        raise InputError(f"{name} must be a file's name or a table, not {given!r:.60}")
    columns = []
    for label in labels or given.keys():
        values = getattr(given[label], "value", given[label])
        unit = str(getattr(given[label], "unit", None) or "")
        columns.append(Column.of(str(label), np.ma.atleast_1d(np.ma.asarray(values)), unit))
    if len({len(column.load()) for column in columns}) > 1:
        raise InputError(f"the columns of {name} are of unequal lengths")
    return Table(f"the table of {name}", columns)
