"""Find the header, the units, the delimiter and the first row of a table of text."""

import csv
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mfinv.io.formats._numerals import is_number
from mfinv.io.formats._roles import known_as
from mfinv.io.formats._source import Source, UnrecognisedFile

SPACES = " "  # as a delimiter, it stands for any run of white space
SPREADSHEET_ERROR = re.compile(r"#(?:N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)")

_MAX_PREAMBLE = 1000  # lines above the first row
_COMMENT_MARKS = "#%!"
_BEFORE_THE_NAMES = re.compile(r"(?i)^[#%!\s]+(columns?\s*[:=]\s*)?")  # in a commented header
_RULE = re.compile(r"[-=+|,;:\"\s]*")  # a blank row, or a line drawn under the header
# A row that a spreadsheet has worked out from the others.
_TOTAL = re.compile(
    r"(?i)[\s,;|\"']*((grand |sub-?)?totals?|sum|summe|gesamt|mean|average)"
    r"[\s:\"']*([,;|]|\s[-\d][^,;|]*$|$)"
)
_IPAC_TYPES = re.compile(
    r"(?i)\|([\s-]*(c|char|d|date|double|f|float|i|int|l|long|r|real)[\s-]*\|)+\s*"
)
# A quoted text, or a word together with any unit in brackets that follows it.
_WORD = re.compile(r""""([^"]*)"|([^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|\S+)""")


@dataclass(frozen=True)
class Layout:
    """How the lines of a file hold a table. A label or a unit that is not stated is empty."""

    labels: list[str]
    units: list[str]
    delimiter: str
    start: int  # the index of the first line of data
    notes: tuple[str, ...] = ()


class _Header(NamedTuple):
    line: int
    delimiter: str
    labels: list[str]


def layout_of(source: Source, lines: list[str]) -> Layout:
    """Work out the layout from the top of a file."""
    top = lines[: _MAX_PREAMBLE + 1]
    limit = ""
    if any(lines[len(top) :]):
        limit = f"; at most {_MAX_PREAMBLE:,} lines may lie above the first row"
    content = [index for index, line in enumerate(top) if is_content(line)]
    numeric = [index for index in content if _delimiter_of_numbers(top[index])]
    # A title may hold up to two lines of numbers, such as a count of rows and a redshift.
    header = _find_header(top[: numeric[:3][-1]] if numeric else top)
    header = header or _header_above_words(top, content)
    if header is None:
        if not numeric:
            raise UnrecognisedFile(
                f"{source.name}: no table: its first {len(top):,} lines hold neither known "
                f"column names nor a row of numbers{limit}"
            )
        return _layout_of_numbers(top, content, numeric[0])
    below = [index for index in content if index > header.line]
    units = _units_in(top[below[0]], header) if below else None
    if units:
        below = below[1:]
    if not below:
        where = f" by line {len(top):,}{limit}" if limit else ""
        raise source.error(f"line {header.line + 1} is a header, but no rows follow it{where}")
    labels, first_row = header.labels, top[below[0]]
    units = units or [""] * len(labels)
    delimiter = _delimiter_of_row(first_row, header.delimiter)
    if delimiter == "\t" and len(split(first_row, "\t")) != len(labels):
        delimiter = SPACES  # the tabs only align the columns
    if _have_names([split(top[index], delimiter) for index in below[:20]], len(labels)):
        note = "the header is one name short, and the first column was taken as the rows' names"
        return Layout(["-", *labels], ["", *units], delimiter, below[0], (note,))
    return Layout(labels, units, delimiter, below[0])


def without_totals(lines: list[str], start: int) -> tuple[list[str], list[str]]:
    """The lines with any row of totals blanked, and a note for each such row."""
    found = [
        index
        for index, line in enumerate(lines[start + 1 :], start + 1)
        if not line[:1].isdigit() and _TOTAL.match(line)
    ]
    lines = list(lines)
    for index in found:
        lines[index] = ""
    return lines, [f"line {index + 1} sums up the others, and was left out" for index in found]


def with_bars_between_cells(lines: list[str]) -> list[str]:
    """An IPAC table as text that is delimited by bars. Any other text is returned unchanged.

    Each line keeps its number, so that an error can name it.
    """
    start = next((i for i, line in enumerate(lines) if line.strip() and line[0] != "\\"), 0)
    header = list(itertools.takewhile(lambda line: line[:1] == "|", lines[start : start + 4]))
    rows = lines[start + len(header) :]
    if not header or not rows or "|" in rows[0] or not all(map(_IPAC_TYPES.fullmatch, header[1:2])):
        return lines
    bars = [index for index, character in enumerate(header[0]) if character == "|"]
    # The header's lines hold names, types, units and nulls, and all but the first are optional.
    padded = header + [""] * (4 - len(header))
    names, _, units, nulls = (
        [cell.strip() for cell in line.strip()[1:-1].split("|")] for line in padded
    )

    def delimited(row: str) -> str:
        cells = row.split()
        if len(cells) != len(names):  # a blank cell, or a name with a space
            cells = [row[left:right].strip() for left, right in itertools.pairwise(bars)]
        pairs = itertools.zip_longest(cells, nulls[: len(cells)])
        return "|".join("" if cell == null else cell for cell, null in pairs)

    comments = ["#" + line[1:] for line in lines[:start]]
    top = ["|".join(name.strip("-") for name in names), "", "|".join(units), ""]
    return [*comments, *top[: len(header)], *map(delimited, rows)]


def is_content(line: str) -> bool:
    """Whether a line is neither blank, nor a rule, nor a comment."""
    if _RULE.fullmatch(line):
        return False
    return line.lstrip()[0] not in _COMMENT_MARKS or bool(SPREADSHEET_ERROR.match(line.lstrip()))


def split(line: str, delimiter: str, with_units: bool = False) -> list[str]:
    """The cells of a line, less any comment. ``with_units`` keeps ``wave [nm]`` as one cell."""
    if "#" in line and '"' not in line and not SPREADSHEET_ERROR.search(line):
        line = re.split(r"\s#", line)[0]
    if delimiter != SPACES:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        return [cell.strip() for cell in cells]
    if with_units or '"' in line:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    return line.split()


def _find_header(lines: Sequence[str]) -> _Header | None:
    """The line with the most known column names, of which it needs two.

    A title or a comment may mention columns too, so a line that has as many cells as the rows below
    it comes first. Of equals, the last is taken, since it is nearest to the data.
    """
    best, best_score = None, (False, 2)
    for index, line in enumerate(lines):
        names = line if is_content(line) else _BEFORE_THE_NAMES.sub("", line).strip("\ufeff")
        for delimiter in (SPACES, ",", "|", "\t", ";"):
            if delimiter != SPACES and delimiter not in names:
                continue
            labels = split(names, delimiter, with_units=True)
            n_known = len({known_as(label) for label in labels} - {None})
            if n_known < 2 or any(map(is_number, labels)):
                continue
            below = [row for row in lines[index + 1 : index + 30] if is_content(row)][:2]
            fits = any(
                len(split(row, _delimiter_of_row(row, delimiter))) == len(labels) for row in below
            )
            if (fits, n_known) >= best_score and (fits or is_content(line)):
                best, best_score = _Header(index, delimiter, labels), (fits, n_known)
    return best


def _header_above_words(lines: list[str], content: list[int]) -> _Header | None:
    """A line of unknown names, above rows that hold both numbers and words."""
    for index, below in itertools.pairwise(content):
        for delimiter in (";", "\t", "|", ",", SPACES):
            labels, cells = (split(lines[each], delimiter) for each in (index, below))
            if any(map(is_number, labels)):
                return None
            if len(labels) == len(cells) and 0 < sum(map(is_number, cells)) < len(cells):
                return _Header(index, delimiter, labels)
    return None


def _units_in(line: str, header: _Header) -> list[str] | None:
    """The units in the line below a header, or None if that line is a row of data."""
    cells = split(line, header.delimiter)
    is_data = any(is_number(cell) or ":" in cell for cell in cells)  # as in 10:00:28.6
    if is_data or len(cells) != len(header.labels):
        return None
    return [cell.strip("[]() ") for cell in cells]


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


def _layout_of_numbers(lines: list[str], content: list[int], start: int) -> Layout:
    """A table whose header, if it has one, names nothing that mfinv knows."""
    delimiter = _delimiter_of_numbers(lines[start]) or SPACES
    width = len(split(lines[start], delimiter))
    labels = [""] * width
    for index in reversed([i for i in content if i < start]):
        cells = split(lines[index], delimiter, with_units=True)
        if len(cells) != width:
            break
        if not is_number(cells[0]):
            labels = cells
            break
        start = index  # a row with a word in it, which must be refused and not skipped
    return Layout(labels, [""] * width, delimiter, start)


def _delimiter_of_row(row: str, of_header: str) -> str:
    """The header's delimiter if the row has it too: a header in a comment may have its own."""
    if of_header != SPACES and of_header in row:
        return of_header
    return _delimiter_of_numbers(row) or SPACES


def _delimiter_of_numbers(line: str) -> str | None:
    """The delimiter that splits a line into two or more numbers, if there is one."""
    for delimiter in (";", "|", SPACES, ","):
        cells = [cell for cell in split(line, delimiter) if cell]
        if len(cells) > 1 and all(map(is_number, cells)):
            has_only_tabs = delimiter == SPACES and "\t" in line and " " not in line
            return "\t" if has_only_tabs else delimiter
    return None
