"""Named columns from FITS: a table, or the images in which spectra come."""

import re

import numpy as np

from mfinv._support import Floats
from mfinv.io.formats._fits import Hdu
from mfinv.io.formats._source import UnrecognisedFile
from mfinv.io.formats._table import ERRORS, WAVELENGTHS, Column, Table, role_of

_VELOCITY_SCALE = re.compile(r"HIERARCH +kms_per_mpc *= *(\d+\.?\d*(E[-+]?\d+)?)", re.IGNORECASE)
_MAX_ROWS = 16  # a taller image is a frame, echelle orders or many spectra

# What ARRAYn and BANDIDn (IRAF) say about the rows of an image.
_ROW_DESCRIPTIONS = {
    r"continuum.subtracted": "-",
    r"error|sigma": "sigma",
    r"continuum": "continuum",
    r"status": "status",
    r"spectrum|flux": "flux",
}


def read_fits_table(hdus: list[Hdu]) -> Table:
    """The first table with known column names, or else the images of a spectrum."""
    name = hdus[0].source.name
    if hdus[0].text("MFINVMAP"):
        raise UnrecognisedFile(f"{name}: it is an mfinv map, not data; see mfinv.io.read_map")
    tables = [hdu for hdu in hdus if hdu.is_table]
    images = [hdu for hdu in hdus if hdu.is_image]
    measured = [hdu for hdu in tables if {"flux", "delta"} & set(map(role_of, hdu.labels))]
    # SDSS follows its COADD with the single exposures; any other rival is an ambiguity.
    if len(measured) > 1 and measured[0].name != "COADD":
        raise measured[1].error("a second table of pixels, which would be lost; keep one a file")
    if measured or (tables and not images):
        return _of_table((measured or tables)[0])
    if not images:
        raise UnrecognisedFile(f"{name}: it is FITS with a header and no data")
    return _of_images(images)


def _of_table(hdu: Hdu) -> Table:
    columns = []
    for number, (label, values) in enumerate(zip(hdu.labels, hdu.columns(), strict=True), 1):
        in_air = role_of(label) == "wavelength" and "obs.atmos" in hdu.text(f"TUCD{number}")
        name = "air_wavelength" if in_air else label  # as ESO's archive marks it
        columns.append(Column.of(name, values, hdu.text(f"TUNIT{number}")))
    scale = _VELOCITY_SCALE.search(hdu.header)
    meta = {"kms_per_mpc": float(scale[1])} if scale else {}
    return Table(hdu.source.name, columns, lambda row: f"HDU {hdu.index}, row {row + 1}", meta)


def _of_images(images: list[Hdu]) -> Table:
    first = next((hdu for hdu in images if role_of(hdu.name) == "flux"), images[0])
    image = first.image()
    rows = image.reshape(-1, image.shape[-1])
    if len(rows) > _MAX_ROWS or first.text("CTYPE1").startswith("MULTISPE"):
        raise UnrecognisedFile(
            f"{first.source.name}: HDU {first.index} is an image of shape {image.shape}, not one "
            "spectrum on one wavelength axis; extract it or merge its orders first"
        )
    labels = _row_labels(first, len(rows))
    if "POst Pipeline Echelle Reduction" in first.header and len(rows) >= 4:
        # UVES_popler's flux and error are already divided by the continuum that comes with them.
        labels = ["flux", "sigma", "-", "continuum", "status", *"-" * len(rows)][: len(rows)]
        rows = np.vstack([rows[:2] * np.abs(rows[3], dtype=np.float64), rows[2:]])
    unit = first.text("BUNIT")
    columns = [Column.of(label, row, unit) for label, row in zip(labels, rows, strict=True)]
    others = [hdu for hdu in images if hdu is not first]
    if len(rows) == 1:
        # Unnamed extensions could be errors, variances or sky: the option 'columns' names them.
        names = [hdu.name for hdu in others]
        if names[:1] == [""] and first.text("TELESCOP").startswith("SDSS"):
            names[0] = "ivar"
        columns += [Column(n, h.image, h.text("BUNIT")) for n, h in zip(names, others, strict=True)]
    elif any(role_of(hdu.name) in ERRORS for hdu in others):
        raise first.error(f"it holds {len(rows)} spectra or orders; keep one a file")
    has_own = any(role_of(column.label) in WAVELENGTHS for column in columns)
    axis = [] if has_own else _wavelength_axis(first, rows.shape[1])
    return Table(first.source.name, columns, lambda row: f"pixel {row + 1}", implied=axis)


def _row_labels(hdu: Hdu, n_rows: int) -> list[str]:
    if n_rows == 1:
        return ["flux"]
    if hdu.text("COEFF0") and n_rows in (4, 5):  # SDSS's spSpec
        return ["flux", "-", "sigma", "-", "-"][:n_rows]
    texts = [hdu.text(f"ARRAY{i}") or hdu.text(f"BANDID{i}") for i in range(1, n_rows + 1)]
    if not any(texts):
        return ["flux", "sigma"] if n_rows == 2 else [""] * n_rows
    return [
        next((role for words, role in _ROW_DESCRIPTIONS.items() if re.search(words, text)), "-")
        for text in (text.lower().partition(" - ")[0] for text in texts)
    ]


def _wavelength_axis(hdu: Hdu, n_pixels: int) -> list[Column]:
    """The header's wavelengths as a column, if it has any."""
    kind, pixels = hdu.text("CTYPE1").upper(), np.arange(1.0, n_pixels + 1)
    if hdu.text("COEFF0") and hdu.text("COEFF1"):
        return [Column.of("loglam", hdu.number("COEFF0") + hdu.number("COEFF1") * (pixels - 1))]
    if not hdu.text("CRVAL1"):
        return []
    if not re.fullmatch(r"((WAVE|AWAV)(-LOG)?|LINEAR|LOG.*|LAMBDA|WAVELENGTH.*|PIXEL)?", kind):
        raise hdu.error(f"CTYPE1 is {kind}, not a linear or logarithmic wavelength")
    start = hdu.number("CRVAL1")
    step = hdu.number("CD1_1", 0) or hdu.number("CDELT1") * hdu.number("PC1_1", 1)
    offsets: Floats = step * (pixels - hdu.number("CRPIX1", 1))
    iraf_unit = re.search(r"units=(\w+)", hdu.text("WAT1_001"))
    unit = hdu.text("CUNIT1") or (iraf_unit[1] if iraf_unit else "")
    with np.errstate(all="ignore"):  # an absurd axis is refused with the other bad wavelengths
        if kind.endswith("-LOG"):
            wavelength = start * np.exp(offsets / start)
        elif start < 10 and (hdu.number("DC-FLAG", 0) == 1 or kind.startswith("LOG")):
            wavelength, unit = 10 ** (start + offsets), re.sub(r"(?i)log(10)?", "", unit)
        else:
            wavelength = start + offsets
    return [Column.of("air_wavelength" if kind[:4] == "AWAV" else "wavelength", wavelength, unit)]
