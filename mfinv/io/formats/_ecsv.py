"""Astropy's ECSV tables."""

import warnings

from mfinv.io.formats._source import Source
from mfinv.io.formats._table import Column, Table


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
