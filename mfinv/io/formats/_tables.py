"""A table from any format that can hold one."""

from mfinv.io.formats._ecsv import read_ecsv_table
from mfinv.io.formats._fits import read_hdus
from mfinv.io.formats._fits_table import read_fits_table
from mfinv.io.formats._hdf5 import read_hdf5_table
from mfinv.io.formats._source import Source, UnrecognisedFile
from mfinv.io.formats._table import Table
from mfinv.io.formats._text import read_text_table


def read_table(source: Source, decimal: str | None = None) -> Table:
    """Read the file with the reader for its kind."""
    match source.kind:
        case "fits":
            return read_fits_table(read_hdus(source))
        case "hdf5":
            return read_hdf5_table(source)
        case "ecsv":
            return read_ecsv_table(source)
        case "text":
            return read_text_table(source, decimal)
    raise UnrecognisedFile(f"{source.name}: it is binary, but neither FITS nor HDF5")
