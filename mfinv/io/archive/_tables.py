"""Catalogues, in files or in memory, and which of their rows belong to a spectrum."""

import dataclasses
import math
import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mfinv._support import Floats, Ints
from mfinv.errors import InputError
from mfinv.io.archive._target import FIBRE, FILE, NOWHERE, fibre_number, file_number
from mfinv.io.formats import (
    Column,
    Range,
    Table,
    as_text,
    bare,
    open_source,
    parse_number,
    read_hdus,
    read_table,
    table_of_hdu,
)

TableLike = Any  # a file's name, an astropy or pandas table, a record array, or a dict of columns

SAME_SOURCE = 1.5 / 3600  # degrees, within which two positions are of one source
_ASTRAY = 10 / 3600  # degrees, beyond which they are two sources, whatever their identifiers say
# The kinds of identifier that spectra have, and the columns that may hold each.
_IDENTIFIERS = {
    "TARGETID": ("TARGETID", "LOS_ID", "MOCKID", "ID"),
    "THING_ID": ("THING_ID", "LOS_ID", "MOCKID", "ID"),
}
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[.,'\s]\d{3})+")  # thousands, as spreadsheets show them
_DEC = "DEC"  # rows are looked up by this as by an identifier


class Match(NamedTuple):
    """A source's rows, and what they were found by, which is empty if there are none."""

    rows: Ints = np.empty(0, dtype=np.int64)
    by: str = ""
    is_elsewhere: bool = False  # the identifiers agree, but the positions do not


class Catalogue:
    """A table whose rows can be looked up by identifier or by position."""

    def __init__(
        self, given: TableLike, option: str, extensions: tuple[str, ...], decimal: str | None
    ) -> None:
        self.table = _table(given, option, extensions, decimal)
        self.name = self.table.name
        self.identifiers = self._read_identifiers()
        self.positions = self._read_positions()
        keys: dict[str, Any] = dict(self.identifiers)
        if self.positions is not None:
            keys[_DEC] = self.positions[:, 1]
        if not keys:
            raise InputError(f"{self.name}: nothing in it names a source; {self.tried()}")
        self._orders = {kind: np.argsort(key, kind="stable") for kind, key in keys.items()}
        self._sorted = {kind: key[self._orders[kind]] for kind, key in keys.items()}
        self.n_rows = len(next(iter(keys.values())))

    def numbers(self, *names: str) -> Floats:
        """The first of these columns that there is."""
        if (column := self._column(*names)) is None:
            raise InputError(f"{self.name}: no column {' or '.join(names)} among {self._labels()}")
        return self._as(z=column).numbers("z")  # a table is asked by role, and any will do

    def has(self, *names: str) -> bool:
        """Whether there is any of these columns."""
        return self._column(*names) is not None

    def match(self, identifiers: Mapping[str, int], position: Range) -> Match:
        """Find a source's rows.

        Identifiers change between data releases. So if one names a row that lies elsewhere on the
        sky, a row at the source's position is preferred.
        """
        fallback = Match()
        for kind in (kind for kind in self.identifiers if kind in identifiers):
            if len(rows := self._between(kind, identifiers[kind], identifiers[kind])):
                if not self._distances(rows[:1], position)[0] > _ASTRAY:
                    return Match(rows, kind)
                fallback = Match(rows, kind, is_elsewhere=True)
        if self.positions is not None and not math.isnan(sum(position)):
            rows = self._between(_DEC, position[1] - SAME_SOURCE, position[1] + SAME_SOURCE)
            apart = self._distances(rows, position)
            if (near := apart < SAME_SOURCE).any():
                return Match(rows[near][np.argsort(apart[near], kind="stable")], "position")
        return fallback

    def identifiers_of(self, row: int) -> dict[str, int]:
        """Those that a row has."""
        return {kind: int(ids[row]) for kind, ids in self.identifiers.items() if ids[row] >= 0}

    def position_of(self, row: int) -> Range:
        """RA and Dec in degrees, or NaN."""
        return NOWHERE if self.positions is None else tuple(self.positions[row].tolist())

    def tried(self) -> str:
        """The columns by which rows are matched, and those that this table has."""
        names = dict.fromkeys(name for names in _IDENTIFIERS.values() for name in names)
        return (
            f"tried the columns {', '.join(names)}; {FIBRE}; {FILE}; and RA and DEC in degrees, "
            f"within {3600 * SAME_SOURCE:g} arcsec. It has {self._labels()}"
        )

    def _labels(self) -> str:
        return f"{', '.join(column.label or '(unnamed)' for column in self.table.columns):.300}"

    def _column(self, *names: str) -> Column | None:
        known = {bare(column.name): column for column in reversed(self.table.columns)}
        return next((known[name] for name in map(bare, names) if name in known), None)

    def _as(self, **roles: Column) -> Table:
        columns = [column.taken_as(role) for role, column in roles.items()]
        return dataclasses.replace(self.table, columns=columns)

    def _read_positions(self) -> Floats | None:
        ra = self._column("RA", "TARGET_RA", "PLUG_RA")
        dec = self._column("DEC", "TARGET_DEC", "PLUG_DEC")
        sky = self._as(ra=ra, dec=dec) if ra and dec else self.table
        if not (sky.first("ra") and sky.first("dec")):
            return None
        positions = np.column_stack([sky.degrees("ra"), sky.degrees("dec")])
        sky.refuse(np.abs(positions[:, 1]) > 90, positions[:, 1], "dec must lie within ±90 degrees")
        return positions

    def _read_identifiers(self) -> dict[str, Ints]:
        found = {
            kind: _whole_numbers(column.load())
            for kind, names in _IDENTIFIERS.items()
            if (column := self._column(*names))
        }
        parts = [self._column(*names) for names in (["PLATE"], ["MJD"], ["FIBERID", "FIBER"])]
        if all(parts):
            numbers = [_whole_numbers(part.load()) for part in parts if part]
            found[FIBRE] = np.where(np.min(numbers, axis=0) > 0, fibre_number(*numbers), -1)
        if self.table.first("file"):
            names = self.table.texts("file")
            found[FILE] = np.array([file_number(name) for name in names], dtype=np.int64)
        return found

    def _between(self, kind: str, low: float, high: float) -> Ints:
        keys = self._sorted[kind]
        return self._orders[kind][keys.searchsorted(low) : keys.searchsorted(high, "right")]

    def _distances(self, rows: Ints, position: Range) -> Floats:
        if self.positions is None:
            return np.full(len(rows), np.nan)
        return distances(self.positions[rows], np.array(position))


def distances(first: Floats, second: Floats) -> Floats:
    """Between positions that are close, in degrees."""
    east, north = (first - second).T
    return np.asarray(np.hypot(((east + 180) % 360 - 180) * np.cos(np.radians(first[:, 1])), north))


def _table(
    given: TableLike, option: str, extensions: tuple[str, ...], decimal: str | None
) -> Table:
    if isinstance(given, str | os.PathLike):
        source = open_source(given)
        if source.kind != "fits":
            return read_table(source, decimal)
        tables = [hdu for hdu in read_hdus(source) if hdu.is_table]
        if not tables:
            raise source.error(f"it holds no table, as the option '{option}' needs")
        return table_of_hdu(next((hdu for hdu in tables if hdu.name in extensions), tables[0]))
    names = getattr(getattr(given, "dtype", None), "names", None)
    if names is None and not hasattr(given, "keys"):
        raise InputError(f"{option} must be a file's name or a table, not {given!r:.60}")
    columns = [
        Column.of(
            str(name),
            np.ma.atleast_1d(np.ma.asarray(getattr(given[name], "value", given[name]))),
            str(getattr(given[name], "unit", None) or ""),
        )
        for name in names or given.keys()
    ]
    if len({len(column.load()) for column in columns}) > 1:
        raise InputError(f"the columns of {option} are of unequal lengths")
    return Table(f"the table of {option}", columns)


def _whole_numbers(values: Any) -> Ints:
    """−1 for a cell that is not a whole number, or is a float too large to be exact."""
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
        cell = int(cell) if cell.isdecimal() else parse_number(cell, ".")
    limit = 2**63 if isinstance(cell, int) else 2**53
    return int(cell) if isinstance(cell, int | float) and 0 <= cell < limit and not cell % 1 else -1
