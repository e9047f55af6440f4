"""Tables of text, however they were saved."""

import functools
import itertools
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfinv.io.formats._numerals import decimal_mark, is_number, parse_number
from mfinv.io.formats._roles import TEXTS, role_of
from mfinv.io.formats._source import Source
from mfinv.io.formats._table import Column, Table
from mfinv.io.formats._text_layout import (
    SPACES,
    SPREADSHEET_ERROR,
    Layout,
    is_content,
    layout_of,
    split,
    with_bars_between_cells,
    without_totals,
)

_MAX_LINE = 100_000  # characters
# A line such as "# redshift = 2.6" above the table.
_SETTING = re.compile(r"""(?m)^[#%!\\ \t]*(\w+)[ \t]*[=:][ \t]*['"]?([^\s'"]+)""")
_ESCAPED = re.compile(r"^'(?=\s*[-+=@])")  # an apostrophe that keeps text from being a formula
_BROKEN_CELL = re.compile(r'(?m)(?<![^\n,;\t])"[^"\n]*(?:\n[^"\n]*){1,20}"(?=[,;\t]|$).*')
_DECIMAL_COMMA = re.compile(r"\s*\d{4,5},\d{1,3}\s*$")  # one wavelength, and not two
_OTHER_COMMENT = re.compile(r"(?m)^\s*[%!]")


def read_text_table(source: Source, decimal: str | None = None) -> Table:
    """Find the header and the delimiter, and read the rows below."""
    lines = _on_one_line(source.text()).split("\n")
    if max(map(len, lines)) > _MAX_LINE:
        number = next(i for i, line in enumerate(lines, 1) if len(line) > _MAX_LINE)
        raise source.error(f"line {number} is longer than the limit of {_MAX_LINE:,} characters")
    lines = with_bars_between_cells(lines)
    layout = layout_of(source, lines)
    lines, skipped = without_totals(lines, layout.start)
    rows = _Rows(source, lines, layout, decimal)
    columns = [
        Column(
            _ESCAPED.sub("", label),
            functools.partial(rows.column, index),
            unit,
            cells=functools.partial(rows.cells, index),
        )
        for index, (label, unit) in enumerate(zip(layout.labels, layout.units, strict=True))
    ]
    preamble = "\n".join(lines[: layout.start])
    meta = dict(_SETTING.findall(preamble), COMMENTS=preamble)
    return Table(source.name, columns, rows.place, meta, notes=[*layout.notes, *skipped])


def read_rows(source: Source, decimal: str | None) -> dict[int, list[str | float]]:
    """The words and numbers of text that is no table, since its rows differ, by line number."""
    lines, _ = without_totals(source.text().split("\n"), 0)
    rows = {}
    for number, line in enumerate(lines, 1):
        if is_content(line):
            delimiters = [";", "|", "\t", SPACES] + ([] if _DECIMAL_COMMA.match(line) else [","])
            splits = [[cell.rstrip(",") for cell in split(line, each)] for each in delimiters]
            rows[number] = max(
                splits, key=lambda cells: (sum(map(is_number, cells)), len(cells) > 1)
            )
    mark = decimal or decimal_mark(rows.values(), lambda _: source.name) or "."

    def parsed(cell: str) -> str | float:
        number = parse_number(cell, mark)
        return number if number is not None and is_number(cell) else cell

    return {number: [parsed(cell) for cell in cells if cell] for number, cells in rows.items()}


def _on_one_line(text: str) -> str:
    """Join the lines of any quoted cell. Blank ones follow, so that each line keeps its number."""
    if '"' not in text:
        return text
    return _BROKEN_CELL.sub(lambda cut: cut[0].replace("\n", " ") + "\n" * cut[0].count("\n"), text)


def read_ecsv_table(source: Source) -> Table:
    """Read the columns with their units."""
    from astropy import table

    lines = source.text().split("\n")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about units that astropy does not know
            read = table.Table.read(lines, format="ascii.ecsv")
    except Exception as error:  # astropy and its YAML parser raise many kinds
        raise source.error(f"not valid ECSV: {' '.join(str(error).split()):.200}") from None
    plain = table.Table(read, masked=True, copy=False)
    columns = [
        Column.of(name, getattr(column, "value", column), str(getattr(column, "unit", "") or ""))
        for name, column in plain.columns.items()
        if hasattr(column, "dtype")
    ]
    return Table(source.name, columns, meta=read.meta)


@dataclass
class _Rows:
    """The lines of data: read by NumPy if they are plain, and cell by cell if not."""

    source: Source
    lines: list[str]
    layout: Layout
    decimal: str | None

    def column(self, index: int) -> NDArray[Any]:
        if self._plain is not None and self._plain.dtype[index].kind == "f":
            return self._plain[f"f{index}"]
        cells = self.cells(index)
        if role_of(self.layout.labels[index]) in TEXTS:
            return np.array(cells, dtype=object)
        mark = self._decimal or decimal_mark(([cell] for cell in cells), self._named) or "."
        values = [parse_number(cell, mark) for cell in cells]
        if None not in values:
            return np.array(values)
        # Words are left as they are, for the table to name in its error.
        mixed = [c if v is None else v for c, v in zip(cells, values, strict=True)]
        return np.array(mixed, dtype=object)

    def cells(self, index: int) -> list[str]:
        return [_ESCAPED.sub("", row[index]) for row in self._cells]

    def place(self, row: int) -> str:
        return f"line {self._line_indices[row] + 1}"

    def _named(self, row: int) -> str:
        return f"{self.source.name}: {self.place(row)}"

    @functools.cached_property
    def _plain(self) -> NDArray[Any] | None:
        """All the rows as NumPy reads them, if it can. Only their columns of numbers are kept."""
        lines = self._respelt()
        if lines is None:
            return None
        first = split(self.lines[self.layout.start], self.layout.delimiter)
        if len(first) != len(self.layout.labels):
            return None
        types = [
            "f8" if is_number(cell) and role_of(label) not in TEXTS else "U1"
            for cell, label in zip(first, self.layout.labels, strict=True)
        ]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                return np.loadtxt(
                    lines,
                    dtype=[("", kind) for kind in types],
                    delimiter=None if self.layout.delimiter == SPACES else self.layout.delimiter,
                    quotechar='"',
                    ndmin=1,
                )
        except ValueError:
            return None

    def _respelt(self) -> list[str] | None:
        """The rows with NumPy's decimal point and exponent, if that cannot change their meaning."""
        body = "\n".join(self.lines[self.layout.start :])
        if "#" in body and SPREADSHEET_ERROR.search(body):  # NumPy would take it for a comment
            return None
        if ("%" in body or "!" in body) and _OTHER_COMMENT.search(body):  # and this for a row
            return None
        if self.decimal == "," or (self.layout.delimiter != "," and "," in body):
            if "." in body or self.layout.delimiter == "," or self._decimal != ",":
                return None
            body = body.replace(",", ".")
        return body.replace("D", "e").replace("d", "e").split("\n")

    @functools.cached_property
    def _line_indices(self) -> list[int]:
        header = [label.lower() for label in self.layout.labels]
        return [
            index
            for index, line in enumerate(self.lines[self.layout.start :], self.layout.start)
            if line[:1].isdigit()  # the usual case, which is quick to tell
            # Files joined end to end repeat their header.
            or (is_content(line) and split(line.lower(), self.layout.delimiter) != header)
        ]

    @functools.cached_property
    def _cells(self) -> list[list[str]]:
        width = len(self.layout.labels)
        rows = [split(self.lines[index], self.layout.delimiter) for index in self._line_indices]
        for row, cells in enumerate(rows):
            if len(cells) < width or any(cells[width:]):
                cause = f"{self.place(row)} has {len(cells)} fields, but the table has {width}"
                if len(cells) > width and self.layout.delimiter == ",":
                    cause += "; with decimal commas, separate the fields by semicolons"
                raise self.source.error(cause)
        return rows

    @functools.cached_property
    def _decimal(self) -> str | None:
        roles = [role_of(label) for label in self.layout.labels]
        # Only the columns in use count, since another may hold a version or a date.
        used = [role not in (None, *TEXTS) or not any(roles) for role in roles]
        lines = (self.lines[index] for index in self._line_indices)
        rows = (itertools.compress(split(line, self.layout.delimiter), used) for line in lines)
        return self.decimal or decimal_mark(rows, self._named)
