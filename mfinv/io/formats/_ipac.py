"""IPAC tables, whose header lies between bars above columns of fixed width."""

import itertools
import re

_TYPES = re.compile(r"(?i)\|([\s-]*(c|char|d|date|double|f|float|i|int|l|long|r|real)[\s-]*\|)+\s*")


def with_bars_between_cells(lines: list[str]) -> list[str]:
    """An IPAC table as text that is delimited by bars. Any other text is returned unchanged.

    Each line keeps its number, so that an error can name it.
    """
    start = next((i for i, line in enumerate(lines) if line.strip() and line[0] != "\\"), 0)
    header = list(itertools.takewhile(lambda line: line[:1] == "|", lines[start : start + 4]))
    rows = lines[start + len(header) :]
    if not header or not rows or "|" in rows[0] or not all(map(_TYPES.fullmatch, header[1:2])):
        return lines
    bars = [index for index, character in enumerate(header[0]) if character == "|"]
    # The header's lines hold names, types, units and nulls, and all but the first are optional.
    padded = header + [""] * (4 - len(header))
    names, _, units, nulls = (
        [cell.strip() for cell in line.strip()[1:-1].split("|")] for line in padded
    )

    def delimited(row: str) -> str:
        if len(cells := row.split()) != len(names):  # a blank cell, or a name with a space
            cells = [row[left:right].strip() for left, right in itertools.pairwise(bars)]
        pairs = itertools.zip_longest(cells, nulls[: len(cells)])
        return "|".join("" if cell == null else cell for cell, null in pairs)

    comments = ["#" + line[1:] for line in lines[:start]]
    top = ["|".join(name.strip("-") for name in names), "", "|".join(units), ""]
    return [*comments, *top[: len(header)], *map(delimited, rows)]
