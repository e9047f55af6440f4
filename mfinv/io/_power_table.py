"""Tables of the matter power spectrum, as CAMB and CLASS write them."""

import dataclasses
import re
from typing import TYPE_CHECKING

import numpy as np

from mfinv._support import PathLike
from mfinv.errors import InputError
from mfinv.io.formats import is_number, open_source, read_table

if TYPE_CHECKING:
    from mfinv.simulate import PowerTable

_WITHOUT_H = re.compile(r"(?i)\bk\W*(?:in\s+)?(?:1\s*/\s*Mpc|Mpc\s*(?:\^|\*\*)?[({]?-1)(?!\W*h\b)")


def read_power(path: PathLike, decimal: str | None = None) -> "PowerTable":
    """Read two columns: k in h/Mpc, then P(k) in (Mpc/h)³.

    Parameters
    ----------
    path : path-like
        A table of the linear matter power, as CAMB and CLASS write it.
    decimal : {".", ","}, optional
        The decimal mark, for a file in which a comma could also group thousands.
    """
    from mfinv.simulate import PowerTable  # slow to import, and needed by no other reader

    source = open_source(path)
    table = read_table(source, decimal)
    if len(table.columns) == 3 and not table.columns[2].label and table.is_labelled:
        table = dataclasses.replace(table, columns=table.columns[:2])  # a trailing separator
    if len(table.columns) != 2:
        raise source.error(
            f"it has {len(table.columns)} columns, but a power spectrum has two, k and P(k); "
            f"from CAMB, use the matterpower file and not the transfer file"
        )
    labels = [f"{column.label} {column.unit}".strip().lower() for column in table.columns]
    if any(is_number(label) for label in labels):
        raise source.error(f"the row above {table.place(0)} is neither a header nor two numbers")
    header = source.text()[:4096] if source.kind == "text" else ""
    if _WITHOUT_H.search(" ".join([header, *labels])):
        raise source.error("its k is in 1/Mpc: divide k by h, and multiply P(k) by h³")
    k_is_second = labels[0].startswith("p") and labels[1].startswith("k")
    # A table is asked by role, and any two roles will do.
    table = table.relabelled(["y", "x"] if k_is_second else ["x", "y"])
    k, power = table.numbers("x"), table.numbers("y")
    for name, values in (("k", k), ("P(k)", power)):
        table.refuse(~(np.isfinite(values) & (values > 0)), values, f"{name} must be positive")
    steps = np.sign(np.diff(k))
    out_of_order = np.append(False, (steps != steps[:1]) | (steps == 0))
    table.refuse(out_of_order, k, "k, the first column, must rise or fall throughout")
    try:
        return PowerTable(k, power)
    except InputError as error:
        raise source.error(str(error)) from None
