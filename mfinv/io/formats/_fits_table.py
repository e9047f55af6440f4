"""Named columns from FITS: from its tables, or else from the images in which spectra come."""

import dataclasses
import functools
import re

import numpy as np

from mfinv._support import Floats
from mfinv.io.formats._fits import Array, Hdu
from mfinv.io.formats._roles import ERRORS, WAVELENGTHS, role_of
from mfinv.io.formats._source import UnrecognisedFile
from mfinv.io.formats._table import Column, Table, stacked, translated

# What differs among the names of one source's orders, as in PypeIt's OBJ0001-DET01-ORDER0034.
_PART_OF_A_SOURCE = re.compile(r"[-_ ]?(ORDER|ORD|SEGMENT|SEG|DET|MSC)[-_ ]?(\d+|[A-C]\b)")

_MAX_ROWS = 16  # a taller image is a frame, echelle orders or many spectra
_SDSS_NO_DATA = 1 << 24  # spSpec's other bits only warn, and one marks emission lines
_AXIS_TYPES = re.compile(r"((WAVE|AWAV)(-LOG)?|LINEAR|LOG.*|LAMBDA|.*WAVELENGTH.*|PIXEL)?")

# What ARRAYn and BANDIDn (IRAF) say about the rows of an image.
_ROW_DESCRIPTIONS = {
    r"continuum.subtracted": "-",
    r"inverse.var|ivar": "ivar",
    r"variance": "variance",
    r"error|sigma": "sigma",
    r"continuum": "continuum",
    r"status": "status",
    r"mask": "mask",
    r"spectrum|flux": "flux",
}
# The kinds of error that an image's header may state: in ESO's HDUCLAS3, and in astropy's UTYPE.
_ERROR_TYPES = {
    "RMSE": "sigma",
    "MSE": "variance",
    "INVMSE": "ivar",
    "StdDevUncertainty": "sigma",
    "VarianceUncertainty": "variance",
    "InverseVariance": "ivar",
}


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
    if images and (_is_spspec(images) or not measured):
        return _table_of_images(images)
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

    @functools.cache
    def load(index: int) -> Array:
        return hdu.columns([index])[0]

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


def _is_spspec(images: list[Hdu]) -> bool:
    """Whether the images are those of SDSS's spSpec files, whose tables only list lines.

    Other surveys have copied its keywords. But only there is the second row the first one again,
    less a smooth continuum.
    """
    first = images[0]
    if not (first.text("COEFF0") and first.shape[:-1] in ((4,), (5,))):
        return False
    if first.text("TELESCOP").startswith("SDSS"):
        return not any(hdu.shape == first.shape for hdu in images[1:])  # as a small plate's has
    steps = np.diff(np.nan_to_num(first.image()[:2]))
    return bool(np.abs(steps[0] - steps[1]).sum() < 0.5 * np.abs(steps[0]).sum())


def _table_of_images(images: list[Hdu]) -> Table:
    """A column for each image, or for each row of the one image."""
    first = _image_of_flux(images)
    others = [_column_of_image(hdu, first) for hdu in images if hdu is not first]
    image, unit = first.image(), first.text("BUNIT")
    rows = image.reshape(-1, image.shape[-1])
    has_wavelengths = any(column.role in WAVELENGTHS for column in others)
    if len(rows) == 1 or has_wavelengths:
        columns = [Column.of("flux", rows, unit), *others]
    elif len(rows) > _MAX_ROWS or first.text("CTYPE1").startswith("MULTISPE"):
        raise _not_one_spectrum(first, image.shape)
    elif any(column.role in ERRORS for column in others):
        raise first.error(f"it holds {len(rows)} spectra or orders on one axis; keep one a file")
    else:
        named = _named_rows(first, rows, _is_spspec(images))
        columns = [Column.of(label, row, unit) for label, row in named]
    axis, notes = ([], []) if has_wavelengths else wavelength_axis(first, rows.shape[1])
    return Table(
        first.source.name, columns, lambda row: f"pixel {row + 1}", first.keywords, axis, notes
    )


def _image_of_flux(images: list[Hdu]) -> Hdu:
    """The image that is named as the flux, or else the first that is not named as anything else."""
    paired = [hdu.name for hdu in images if hdu.name.endswith("_STAT") and len(hdu.shape) == 1]
    if len(paired) > 1:  # as in the files of MUSE's sources
        names = ", ".join(name.removesuffix("_STAT") for name in paired)
        raise images[0].source.error(
            f"it holds {len(paired)} spectra ({names:.200}); choose one with the option 'extension'"
        )
    return min(images, key=lambda hdu: {"flux": 0, None: 1}.get(role_of(hdu.name), 2))


def _column_of_image(hdu: Hdu, flux: Hdu) -> Column:
    """An image beside the flux. What its header states outranks its name.

    One that has no name could hold errors, variances or the sky: the option 'columns' names it.
    """
    column = Column(hdu.name, hdu.image, hdu.text("BUNIT"))
    stated = hdu.text("HDUCLAS3") or hdu.text("UTYPE")
    if stated in _ERROR_TYPES:
        return column.taken_as(_ERROR_TYPES[stated])
    if flux.name.endswith("DATA") and hdu.name == flux.name.removesuffix("DATA") + "STAT":  # MUSE
        return column.taken_as("variance")
    if column.role == "mask" and hdu.text("BFORM"):  # specutils's, which is true at bad pixels
        return column.taken_as("flags")
    if not hdu.name and hdu.index == 1 and flux.text("TELESCOP").startswith("SDSS"):
        return column.taken_as("ivar")
    return column


def _not_one_spectrum(hdu: Hdu, shape: tuple[int, ...]) -> UnrecognisedFile:
    return UnrecognisedFile(
        f"{hdu.source.name}: HDU {hdu.index} is an image of shape {shape}, not one spectrum on "
        "one wavelength axis; extract it or merge its orders first"
    )


def _named_rows(hdu: Hdu, rows: Floats, is_spspec: bool) -> list[tuple[str, Floats]]:
    """Each row with its label, which is "-" if it is of no use, and empty if it is unknown."""
    texts = [hdu.text(f"ARRAY{i}") or hdu.text(f"BANDID{i}") for i in range(1, len(rows) + 1)]
    if "POst Pipeline Echelle Reduction" in hdu.header and len(rows) >= 4:
        # UVES_popler's flux and error are already divided by the continuum that comes with them.
        labels = ["flux", "sigma", "-", "continuum", "status"]
        rows = np.vstack([rows[:2] * np.abs(rows[3], dtype=np.float64), rows[2:]])
    elif is_spspec:
        labels = ["flux", "-", "sigma", "flags"]
        has_no_data = rows[3] // _SDSS_NO_DATA % 2  # one bit of a mask that is stored as floats
        rows = np.vstack([rows[:3], has_no_data, rows[4:]])
    elif any(texts):
        labels = [_role_described_by(text) for text in texts]
    else:
        labels = [""] * len(rows)
    labels += ["-"] * (len(rows) - len(labels))
    return list(zip(labels, rows, strict=False))


def _role_described_by(text: str) -> str:
    subject = text.lower().partition(" - ")[0]  # IRAF follows it with how the row was made
    return next((role for said, role in _ROW_DESCRIPTIONS.items() if re.search(said, subject)), "-")


def wavelength_axis(
    hdu: Hdu, n_pixels: int, first_pixel: int = 1
) -> tuple[list[Column], list[str]]:
    """The header's wavelengths as a column, if it has any, and what had to be assumed."""
    kind = hdu.text("CTYPE1").upper()
    pixels = first_pixel + np.arange(n_pixels, dtype=np.float64)
    if hdu.text("COEFF0") and hdu.text("COEFF1"):
        loglam = hdu.number("COEFF0") + hdu.number("COEFF1") * (pixels - 1)
        return [Column.of("loglam", loglam)], []
    if not hdu.text("CRVAL1"):
        return [], []
    if kind.startswith("MULTISPE"):
        raise _not_one_spectrum(hdu, hdu.shape)
    if not _AXIS_TYPES.fullmatch(kind):
        raise hdu.error(f"CTYPE1 is {kind}, not a linear or logarithmic wavelength")
    start = hdu.number("CRVAL1")
    step = hdu.number("CD1_1", 0) or (
        hdu.number("CDELT1", 1 if hdu.text("PC1_1") else None) * hdu.number("PC1_1", 1)
    )
    # The FITS standard counts from 0 by default; DC-FLAG belongs to IRAF's format, which uses 1.
    reference = hdu.number("CRPIX1", 1 if hdu.text("DC-FLAG") else 0)
    notes = [] if hdu.text("CRPIX1") else [f"CRPIX1 is missing, and was taken as {reference:g}"]
    offsets: Floats = step * (pixels - reference)
    mentioned = re.search(r"units=(\w+)", hdu.text("WAT1_001")) or re.search(r"\[(\w+)\]", kind)
    unit = hdu.text("CUNIT1") or (mentioned[1] if mentioned else "")
    with np.errstate(all="ignore"):  # an absurd axis is refused with the other bad wavelengths
        if kind.endswith("-LOG"):
            wavelength = start * np.exp(offsets / start)
        elif start < 10 and (hdu.number("DC-FLAG", 0) == 1 or kind.startswith("LOG")):
            wavelength, unit = 10 ** (start + offsets), re.sub(r"(?i)log(10)?", "", unit)
        else:
            wavelength = start + offsets
    label = "air_wavelength" if kind.startswith("AWAV") else "wavelength"
    return [Column.of(label, wavelength, unit)], notes
