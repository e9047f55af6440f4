"""A table from any format that can hold one."""

from mfinv._support import PathLike
from mfinv.io.formats._dialects import translated
from mfinv.io.formats._ecsv import read_ecsv_table
from mfinv.io.formats._fits import read_hdus
from mfinv.io.formats._fits_table import read_fits_table
from mfinv.io.formats._hdf5 import read_hdf5_table
from mfinv.io.formats._options import TableOptions
from mfinv.io.formats._source import Source, UnrecognisedFile, open_source
from mfinv.io.formats._table import Table
from mfinv.io.formats._text import read_text_table


def open_table(path: PathLike, options: TableOptions) -> Table:
    """Read a file as the options say."""
    table = read_table(open_source(path), options.decimal, options.extension)
    return table.relabelled(options.columns)


def read_table(
    source: Source, decimal: str | None = None, extension: str | int | None = None
) -> Table:
    """Read the file with the reader for its kind."""
    match source.kind:
        case "fits":
            return read_fits_table(read_hdus(source), extension)
        case "hdf5":
            return translated(read_hdf5_table(source))
        case "ecsv":
            return translated(read_ecsv_table(source))
        case "text":
            return translated(read_text_table(source, decimal))
    raise UnrecognisedFile(f"{source.name}: it is binary, but neither FITS nor HDF5")
