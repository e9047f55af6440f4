"""Named columns from FITS: from its tables, or else from its images."""

import dataclasses
import functools
import re

from mfinv.io.formats._dialects import translated
from mfinv.io.formats._fits import Array, Hdu
from mfinv.io.formats._fits_images import is_spspec, table_of_images
from mfinv.io.formats._roles import WAVELENGTHS
from mfinv.io.formats._source import UnrecognisedFile
from mfinv.io.formats._table import Column, Table, stacked

# What differs among the names of one source's orders, as in PypeIt's OBJ0001-DET01-ORDER0034.
_PART_OF_A_SOURCE = re.compile(r"[-_ ]?(ORDER|ORD|SEGMENT|SEG|DET|MSC)[-_ ]?(\d+|[A-C]\b)")


def read_fits_table(hdus: list[Hdu], extension: str | int | None = None) -> Table:
    """The table of pixels, the tables of a spectrum's orders, or the images of a spectrum."""
    primary = hdus[0]
    if primary.text("MFINVMAP"):
        raise UnrecognisedFile(
            f"{primary.source.name}: it is an mfinv map, not data; see mfinv.io.read_map"
        )
    if extension is not None:
        hdus = _chosen(hdus, str(extension))
    images = [hdu for hdu in hdus if hdu.is_image]
    tables = [(hdu, translated(table_of_hdu(hdu))) for hdu in hdus if hdu.is_table]
    measured = [
        (hdu, table)
        for hdu, table in tables
        # Beside an image, a table with no positions only describes it.
        if table.first("flux", "delta") and (not images or table.first("x", "ra", *WAVELENGTHS))
    ]
    if images and (is_spspec(images[0]) or not measured):
        return table_of_images(images)
    if not tables:
        raise UnrecognisedFile(f"{primary.source.name}: it is FITS with a header and no data")
    # SDSS follows its COADD with the single exposures.
    if len(measured) > 1 and measured[0][0].name != "COADD":
        return _of_orders(measured)
    return (measured or tables)[0][1]


def _chosen(hdus: list[Hdu], extension: str) -> list[Hdu]:
    wanted = extension.upper()
    if wanted.isdecimal() and int(wanted) < len(hdus):
        return [hdus[int(wanted)]]
    chosen = [hdu for hdu in hdus if hdu.name == wanted] or [h for h in hdus if wanted in h.name]
    if not chosen:
        names = ", ".join(hdu.name or str(hdu.index) for hdu in hdus)
        raise hdus[0].source.error(f"it has no extension {extension} among {names:.200}")
    return chosen


def table_of_hdu(hdu: Hdu) -> Table:
    """The columns of one FITS table."""
    decoded = functools.cache(hdu.columns)

    def load(index: int) -> Array:
        return decoded()[index]

    columns = []
    for number, label in enumerate(hdu.labels, 1):
        unit = hdu.text(f"TUNIT{number}") or hdu.text(f"TCUNI{number}")
        column = Column(label, functools.partial(load, number - 1), unit)
        # The FITS standard marks air in TCTYPn, and ESO's archive marks it in TUCDn.
        in_air = hdu.text(f"TCTYP{number}")[:4] == "AWAV" or "obs.atm" in hdu.text(f"TUCD{number}")
        is_wavelength = column.role == "wavelength"
        columns.append(column.taken_as("air_wavelength") if in_air and is_wavelength else column)
    return Table(
        hdu.source.name, columns, lambda row: f"HDU {hdu.index}, row {row + 1}", hdu.keywords
    )


def _of_orders(parts: list[tuple[Hdu, Table]]) -> Table:
    """One table with a row for each order, from a table for each."""
    hdus, tables = zip(*parts, strict=True)
    remedy = "choose one with the option 'extension'"
    if not all(table.first(*WAVELENGTHS) and not table.first("x", "ra") for table in tables):
        raise hdus[1].error(f"a second table of pixels, which would be lost; {remedy}")
    sources = dict.fromkeys(_PART_OF_A_SOURCE.sub("", hdu.name) for hdu in hdus)
    if len(sources) > 1:
        raise hdus[0].source.error(
            f"it holds {len(sources)} spectra ({', '.join(sources):.200}); {remedy}"
        )
    by_label = [{(c.label, c.unit, c.role): c for c in table.columns} for table in tables]

    def load(key: tuple[str, str, str | None]) -> Array:
        if not all(key in columns for columns in by_label):
            raise hdus[0].source.error(f"its tables differ in their column {key[0]}; {remedy}")
        return stacked([columns[key].load() for columns in by_label])

    columns = [
        dataclasses.replace(column, load=functools.partial(load, key))
        for key, column in by_label[0].items()
    ]
    return Table(tables[0].name, columns, lambda row: f"pixel {row + 1}", tables[0].meta)
