"""A table from any format that can hold one, and the options that settle an ambiguous file."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfinv._support import PathLike, as_floats, one_of
from mfinv.errors import InputError
from mfinv.io.formats._fibres import read_fibres
from mfinv.io.formats._fits import read_hdus
from mfinv.io.formats._fits_table import read_fits_table
from mfinv.io.formats._hdf5 import read_hdf5_table
from mfinv.io.formats._roles import ROLES, known_as
from mfinv.io.formats._source import Source, UnrecognisedFile, open_source
from mfinv.io.formats._table import Table, translated
from mfinv.io.formats._text import read_ecsv_table, read_text_table

Range = tuple[float, float]


@dataclass(frozen=True)
class TableOptions:
    """What settles an ambiguous file."""

    columns: Sequence[str] | None = None
    wavelength_unit: str | None = None
    decimal: str | None = None
    medium: str | None = None
    extension: str | int | None = None

    def __post_init__(self) -> None:
        if self.medium is not None:
            one_of(self.medium, "medium", ("air", "vacuum"))
        if self.decimal is not None:
            one_of(self.decimal, "decimal", (".", ","))
        if self.wavelength_unit is not None:
            object.__setattr__(self, "wavelength_unit", str(self.wavelength_unit))
        if isinstance(self.columns, str):
            object.__setattr__(self, "columns", self.columns.replace(",", " ").split())
        if len({"=" in label for label in self.columns or ()}) > 1:
            raise InputError("columns must name every column in order, or else only pairs old=new")
        for label in (label.rpartition("=")[2] for label in self.columns or ()):
            if label != "-" and known_as(label) is None:
                raise InputError(f"columns names {label!r}; use '-' or one of {', '.join(ROLES)}")


def as_range(value: Any, name: str, unit: str = "", wraps: bool = False) -> Range:
    """Two numbers, the lower first unless the range ``wraps`` round the sky."""
    ends = as_floats(value, name, unit)
    if ends.shape != (2,) or np.isnan(ends).any():
        raise InputError(f"{name} must be two numbers, from and to, not {value!r:.60}")
    if ends[0] >= ends[1] and not wraps:
        raise InputError(f"{name} must rise, but runs from {ends[0]:g} to {ends[1]:g}")
    return float(ends[0]), float(ends[1])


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
            return _read_fits(source, extension)
        case "hdf5":
            return translated(read_hdf5_table(source))
        case "ecsv":
            return translated(read_ecsv_table(source))
        case "text":
            return translated(read_text_table(source, decimal))
    raise UnrecognisedFile(f"{source.name}: it is binary, but neither FITS nor HDF5")


def _read_fits(source: Source, extension: str | int | None) -> Table:
    hdus = read_hdus(source)
    layout = read_fibres(hdus) if extension is None else None
    if layout is None:
        return read_fits_table(hdus, extension)
    kind, fibres = layout
    if len(fibres) != 1:
        raise UnrecognisedFile(
            f"{source.name}: it holds {len(fibres):,} {kind}; read it as a survey, with the "
            "option 'quasars'"
        )
    return fibres[0].table()
