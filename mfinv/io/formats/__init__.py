"""FITS, HDF5 and text, read as tables of named columns, whatever those describe."""

from mfinv.io.formats._fibres import Fibre, read_fibres
from mfinv.io.formats._fits import Array, Hdu, padded, read_hdus
from mfinv.io.formats._hdf5 import open_hdf5, read_dataset
from mfinv.io.formats._log import Log
from mfinv.io.formats._masks import flagged
from mfinv.io.formats._numerals import is_number, parse_number
from mfinv.io.formats._roles import ERRORS, WAVELENGTHS, bare
from mfinv.io.formats._side_table import Needs, SideTable, TableLike, whole_numbers
from mfinv.io.formats._source import Source, UnrecognisedFile, find_files, open_source
from mfinv.io.formats._table import Column, Table, as_text, sigma_from
from mfinv.io.formats._tables import Range, TableOptions, as_range, open_table, read_table
from mfinv.io.formats._text import read_rows
from mfinv.io.formats._units import ANGSTROM, DEGREE, air_to_vacuum, conversion

__all__ = [
    "ANGSTROM",
    "DEGREE",
    "ERRORS",
    "WAVELENGTHS",
    "Array",
    "Column",
    "Fibre",
    "Hdu",
    "Log",
    "Needs",
    "Range",
    "SideTable",
    "Source",
    "Table",
    "TableLike",
    "TableOptions",
    "UnrecognisedFile",
    "air_to_vacuum",
    "as_range",
    "as_text",
    "bare",
    "conversion",
    "find_files",
    "flagged",
    "is_number",
    "open_hdf5",
    "open_source",
    "open_table",
    "padded",
    "parse_number",
    "read_dataset",
    "read_fibres",
    "read_hdus",
    "read_rows",
    "read_table",
    "sigma_from",
    "whole_numbers",
]
