"""Tables of text, however they were saved."""

import csv
import functools
import itertools
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfinv.io.formats._ipac import with_bars_between_cells
from mfinv.io.formats._numerals import decimal_mark, is_number, parse_number
from mfinv.io.formats._roles import TEXTS, role_of
from mfinv.io.formats._source import Source, UnrecognisedFile
from mfinv.io.formats._table import Column, Table

MAX_LINE = 100_000  # characters
MAX_PREAMBLE = 1000  # lines above the first row

_DELIMITERS = (";", "\t", "|", ",", None)
_COMMENT_MARKS = "#%!"
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)")
_SETTING = re.compile(r"""(?m)^[#%!\\ \t]*(\w+)[ \t]*[=:][ \t]*['"]?([^\s'"]+)""")
_RULE = re.compile(r"[-=+|,;:\"\s]*")  # a blank row, or a line drawn under the header
_WORD = re.compile(r""""([^"]*)"|([^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|\S+)""")


@dataclass(frozen=True)
class _Layout:
    labels: list[str]
    units: list[str]
    delimiter: str | None
    start: int  # the index of the first line of data
    notes: tuple[str, ...] = ()


def read_text_table(source: Source, decimal: str | None = None) -> Table:
    """Find the header and the delimiter, and read the rows below."""
    lines = source.text().split("\n")
    if max(map(len, lines)) > MAX_LINE:
        number = next(i for i, line in enumerate(lines, 1) if len(line) > MAX_LINE)
        raise source.error(f"line {number} is longer than the limit of {MAX_LINE:,} characters")
    lines = with_bars_between_cells(lines)
    layout = _layout(source, lines)
    rows = _Rows(source, lines, layout, decimal)
    columns = [
        Column(
            label,
            functools.partial(rows.column, index),
            unit,
            cells=functools.partial(rows.cells, index),
        )
        for index, (label, unit) in enumerate(zip(layout.labels, layout.units, strict=True))
    ]
    preamble = "\n".join(lines[: layout.start])
    meta = dict(_SETTING.findall(preamble), COMMENTS=preamble)
    return Table(source.name, columns, rows.place, meta, notes=layout.notes)


@dataclass
class _Rows:
    """The lines of data: read by NumPy if they are plain, and cell by cell if not."""

    source: Source
    lines: list[str]
    layout: _Layout
    decimal: str | None

    def column(self, index: int) -> NDArray[Any]:
        if self._plain is not None and self._plain.dtype[index].kind == "f":
            return self._plain[f"f{index}"]
        cells = self.cells(index)
        if role_of(self.layout.labels[index]) in TEXTS:
            return np.array(cells, dtype=object)
        values = [parse_number(cell, self._decimal) for cell in cells]
        if None not in values:
            return np.array(values)
        # Words are left as they are, for the table to name in its error.
        mixed = [c if v is None else v for c, v in zip(cells, values, strict=True)]
        return np.array(mixed, dtype=object)

    def cells(self, index: int) -> list[str]:
        return [row[index] for row in self._cells]

    def place(self, row: int) -> str:
        return f"line {self._line_indices[row] + 1}"

    @functools.cached_property
    def _plain(self) -> NDArray[Any] | None:
        lines = self._respelt()
        if lines is None:
            return None
        first = _split(self.lines[self.layout.start], self.layout.delimiter)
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
                    delimiter=self.layout.delimiter,
                    quotechar='"',
                    ndmin=1,
                )
        except ValueError:
            return None

    def _respelt(self) -> list[str] | None:
        """The rows with NumPy's decimal point and exponent, if that cannot change their meaning."""
        body = "\n".join(self.lines[self.layout.start :])
        if "#" in body and _SPREADSHEET_ERROR.search(body):  # NumPy would take it for a comment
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
            # Files joined end to end repeat their header.
            if line[:1].isdigit()
            or (_is_content(line) and _split(line.lower(), self.layout.delimiter) != header)
        ]

    @functools.cached_property
    def _cells(self) -> list[list[str]]:
        width = len(self.layout.labels)
        rows = [_split(self.lines[index], self.layout.delimiter) for index in self._line_indices]
        for row, cells in enumerate(rows):
            if len(cells) < width or any(cells[width:]):
                cause = f"{self.place(row)} has {len(cells)} fields, but the table has {width}"
                if len(cells) > width and self.layout.delimiter == ",":
                    cause += "; with decimal commas, separate the fields by semicolons"
                raise self.source.error(cause)
        return rows

    @functools.cached_property
    def _decimal(self) -> str:
        roles = [role_of(label) for label in self.layout.labels]
        # Only columns in use count, lest a version or a date in another decide.
        used = [role not in (None, *TEXTS) or not any(roles) for role in roles]
        lines = (self.lines[index] for index in self._line_indices)
        rows = (itertools.compress(_split(line, self.layout.delimiter), used) for line in lines)
        return self.decimal or decimal_mark(rows, lambda r: f"{self.source.name}: {self.place(r)}")


def _layout(source: Source, lines: list[str]) -> _Layout:
    top = lines[: MAX_PREAMBLE + 1]
    limit = f"; at most {MAX_PREAMBLE:,} lines may lie above the first row" * any(lines[len(top) :])
    content = [index for index, line in enumerate(top) if _is_content(line)]
    # Numbers in a title (a count of rows, a redshift) must not be taken for the first row.
    numeric = [index for index in content if _delimiter_of_numbers(top[index]) != ""]
    header = _find_header(top[: numeric[min(2, len(numeric) - 1)]] if numeric else top)
    if header is None:
        if not numeric:
            raise UnrecognisedFile(
                f"{source.name}: no table: its first {len(top):,} lines hold neither known "
                f"column names nor a row of numbers{limit}"
            )
        return _layout_of_numbers(top, content, numeric[0])
    index, delimiter, labels = header
    below = [i for i in content if i > index]
    units = [""] * len(labels)
    if below and not any(map(is_number, cells := _split(top[below[0]], delimiter))):
        stated = [cell.strip("[]() ") for cell in cells]
        if len(stated) == len(labels) and not any(":" in cell for cell in stated):
            units, below = stated, below[1:]
    if not below:
        rows = f"no rows follow it by line {len(top):,}{limit}" if limit else "no rows follow it"
        raise source.error(f"line {index + 1} is a header, but {rows}")
    delimiter = _delimiter_of_row(top[below[0]], delimiter)
    if delimiter == "\t" and len(_split(top[below[0]], "\t")) != len(labels):
        delimiter = None  # tabs that only align the columns
    if _have_names([_split(top[row], delimiter) for row in below[:20]], len(labels)):
        note = "the header is one name short, and the first column was taken as the rows' names"
        return _Layout(["-", *labels], ["", *units], delimiter, below[0], (note,))
    return _Layout(labels, units, delimiter, below[0])


def _have_names(rows: list[list[str]], n_labels: int) -> bool:
    """Whether each row begins with a name or a count that has no label, as R and pandas write."""
    names = [cells[0] for cells in rows]
    if any(len(cells) != n_labels + 1 for cells in rows) or not any(cells[-1] for cells in rows):
        return False
    if len(set(names)) < max(len(names), 2):
        return False
    # A count that starts higher could be a wavelength, with the nameless column at the far end.
    is_count = all(name.isdecimal() for name in names) and min(map(int, names)) < 100
    return is_count or not any(map(is_number, names))


def _find_header(lines: Sequence[str]) -> tuple[int, str | None, list[str]] | None:
    """The line with the most known column names; of equals, the last, which is nearest the data."""
    best, most = None, (False, 2)
    for index, line in enumerate(lines):
        names = re.sub(r"(?i)^[#%!\s]+(columns?\s*[:=]\s*)?", "", line.lstrip(" ")).strip("\ufeff")
        names = line if _is_content(line) else names
        for delimiter in reversed(_DELIMITERS):
            if delimiter is not None and delimiter not in names:
                continue
            labels = _split(names, delimiter, with_units=True)
            known = len({role_of(label) for label in labels} - {None})
            if known < 2 or any(map(is_number, filter(None, labels))):
                continue
            # A title or comment may mention columns too, but it does not fit the rows below.
            below = [row for row in lines[index + 1 : index + 30] if _is_content(row)][:2]
            fits = any(
                len(_split(row, _delimiter_of_row(row, delimiter))) == len(labels) for row in below
            )
            if delimiter is None and re.search("[,;|]", names) and best and best[0] == index:
                continue
            if (fits, known) >= most and (fits or _is_content(line)):
                best, most = (index, delimiter, labels), (fits, known)
    return best


def _layout_of_numbers(lines: list[str], content: list[int], start: int) -> _Layout:
    """A table whose header, if it has one, names nothing that mfinv knows."""
    delimiter = _delimiter_of_numbers(lines[start]) or None
    width = len(_split(lines[start], delimiter))
    labels = [""] * width
    for index in reversed([i for i in content if i < start]):
        cells = _split(lines[index], delimiter, with_units=True)
        if len(cells) == width and is_number(cells[0]):
            start = index  # a row with a word in it, to be refused and not skipped
            continue
        if len(cells) == width:
            labels = cells
        break
    return _Layout(labels, [""] * width, delimiter, start)


def _delimiter_of_row(row: str, of_header: str | None) -> str | None:
    """The header's delimiter if the row has it too: a header in a comment may have its own."""
    if of_header is not None and of_header in row:
        return of_header
    return _delimiter_of_numbers(row) or None


def _delimiter_of_numbers(line: str) -> str | None:
    """The delimiter that splits a line into two or more numbers; "" if none does."""
    for delimiter in (";", "|", None, ","):
        cells = [cell for cell in _split(line, delimiter) if cell]
        if len(cells) > 1 and all(map(is_number, cells)):
            return "\t" if delimiter is None and "\t" in line and " " not in line else delimiter
    return ""


def _is_content(line: str) -> bool:
    if _RULE.fullmatch(line):
        return False
    return line.lstrip()[0] not in _COMMENT_MARKS or bool(_SPREADSHEET_ERROR.match(line.lstrip()))


def _split(line: str, delimiter: str | None, with_units: bool = False) -> list[str]:
    if "#" in line and '"' not in line and not _SPREADSHEET_ERROR.search(line):
        line = re.split(r"\s#", line)[0]
    if delimiter is not None:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        return [cell.strip() for cell in cells]
    if with_units or '"' in line:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    return line.split()
