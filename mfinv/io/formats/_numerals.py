"""Numbers as people, Fortran and spreadsheets write them."""

import math
import re
from collections.abc import Callable, Iterable

from mfinv.errors import InputError

_MISSING = frozenset({"", "-", "--", "na", "n/a", "#n/a", "null", "none", "indef"})
# Fortran's exponent and the typeset minus are replaced, and spaces that do not break are removed.
_SPELLING = str.maketrans("dD−", "ee-", "\u00a0\u202f\u2009")
# Numbers whose thousands are grouped, for each decimal mark.
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:[, ']\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:[. ']\d{3})+(?:,\d*)?"),
}
_SHORT_EXPONENT = re.compile(r"(?<=[\d.])(?=[-+]\d{3}$)")  # Fortran drops the letter: 1.0-100
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def parse_number(cell: str, decimal: str) -> float | None:
    """The number in a cell, NaN if it is marked missing, and None if it is a word."""
    if "_" in cell:  # Python alone reads 1_000
        return None
    if decimal == ".":
        try:
            return float(cell)
        except ValueError:
            pass
    if cell.lower() in _MISSING:
        return math.nan
    text = cell.translate(_SPELLING)
    other = "," if decimal == "." else "."
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(f"[{other} ']", "", text)
    if other in text:
        return None
    try:
        return float(_SHORT_EXPONENT.sub("e", text).replace(",", "."))
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark. A dash or a blank is not."""
    return cell.lower() not in _MISSING and any(parse_number(cell, m) is not None for m in ".,")


def decimal_mark(rows: Iterable[Iterable[str]], place: Callable[[int], str]) -> str | None:
    """The decimal mark that the cells prove: 0,5 proves a comma, but 1,500 proves nothing."""
    doubtful = None
    for row, cells in enumerate(rows):
        for cell in cells:
            if _EITHER_WAY.fullmatch(cell):
                if "," in cell and not doubtful:
                    doubtful = row, cell
                continue
            marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    if doubtful:
        raise InputError(
            f"{place(doubtful[0])}: the comma in {doubtful[1]} could mark decimals or thousands; "
            "the option 'decimal' settles it"
        )
    return None
