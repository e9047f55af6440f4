"""Maps as FITS cubes, with world coordinates that any FITS reader understands."""

import io
import math
import textwrap
from typing import Any, BinaryIO

import numpy as np

from mfinv._support import PathLike, atomic_path
from mfinv._version import __version__
from mfinv.errors import InputError
from mfinv.grid import axes_of, steps_of
from mfinv.io.formats import Source, padded, read_hdus
from mfinv.io.maps._description import FORMAT_VERSION, Description, description_of, map_of
from mfinv.io.maps._map import Map, quantity_of
from mfinv.sky import LYMAN_ALPHA, SINGULAR_MARGIN, SkyFrame

_PREFIX = "MFINV."
_LONGEST_TEXT = 2000
_UNITS = {"velocity": "km/s", "temperature": "K"}


def write_fits_map(path: PathLike, map: Map) -> None:
    """Write the first layer as the primary image and the others as extensions, slab by slab."""
    coordinates = _coordinate_cards(map)
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        for index, name in enumerate(map.layers):
            _write_layer(file, map, name, coordinates, is_primary=index == 0)
        file.write(_closing_extensions(map))


def read_fits_map(source: Source) -> Map:
    """Read what :func:`write_fits_map` wrote. The layers stay on disk until they are used."""
    hdus = {hdu.name: hdu for hdu in read_hdus(source)}
    arrays = {
        name.removeprefix(_PREFIX).lower(): hdu.image()
        for name, hdu in hdus.items()
        if name.startswith(_PREFIX)
    }
    if "description" not in arrays:
        raise source.error(f"the map is truncated: it lacks {_PREFIX}DESCRIPTION")
    description = Description(arrays.pop("description").tobytes().decode("latin-1"), arrays)
    return map_of(source, description, lambda name: hdus[name.upper()].image().swapaxes(-1, -3))


def _write_layer(
    file: BinaryIO, map: Map, name: str, coordinates: list[Any], is_primary: bool
) -> None:
    nx, ny, nz = map.grid.shape
    start = n_cubes = 0
    # A slab across y holds whole columns, so a fit's map visits each sightline only once.
    for planes, slab in map.slabs(name, axis=1):
        if not planes.start:
            header = _header(map, name, (nx, ny, nz, *slab.shape[:-3]), coordinates, is_primary)
            file.write(header.tostring().encode("ascii"))
            start, n_cubes = file.tell(), math.prod(slab.shape[:-3])
        for index, cube in enumerate(slab.reshape(n_cubes, nx, -1, nz)):
            for plane, rows in enumerate(np.ascontiguousarray(cube.T, dtype=">f8")):
                file.seek(start + 8 * nx * (ny * (index * nz + plane) + planes.start))
                file.write(rows.data)
    file.write(bytes(padded(file.tell()) - file.tell()))


def _closing_extensions(map: Map) -> bytes:
    """The redshifts and the description, made in memory since astropy can miss a failed write."""
    from astropy.io import fits

    hdus, description = fits.HDUList([fits.PrimaryHDU()]), description_of(map)
    if map.frame is not None:
        hdus.append(_redshift_table(map.frame.redshift(map.grid.z)))
    text = np.frombuffer(description.text.encode(), np.uint8)
    for name, array in (*description.arrays.items(), ("description", text)):
        hdus.append(fits.ImageHDU(np.array(array), name=_PREFIX + name.upper()))
    content = io.BytesIO()
    hdus.writeto(content)
    return content.getvalue()[len(hdus[0].header.tostring()) :]


def _header(
    map: Map, name: str, lengths: tuple[int, ...], coordinates: list[Any], is_primary: bool
) -> Any:
    from astropy.io import fits

    quantity = quantity_of(map, name)
    cards: list[Any] = [
        ("SIMPLE", True) if is_primary else ("XTENSION", "IMAGE"),
        ("BITPIX", -64),
        ("NAXIS", len(lengths)),
        *((f"NAXIS{axis}", length) for axis, length in enumerate(lengths, 1)),
        *([("EXTEND", True)] if is_primary else [("PCOUNT", 0), ("GCOUNT", 1)]),
        ("EXTNAME", name.upper()),
        ("LONGSTRN", "OGIP 1.0", "long text runs on in CONTINUE cards"),
        ("BTYPE", _ascii(quantity)),
        ("BUNIT", _UNITS.get(quantity.removesuffix("_std"), "")),
        *coordinates,
    ]
    if is_primary:
        cards += [("CREATOR", f"mfinv {__version__}"), ("MFINVMAP", FORMAT_VERSION, "map format")]
        for key, value in map.settings.items():
            is_text = isinstance(value, str) or not math.isfinite(value)
            cards.append((f"HIERARCH MFINV {key.upper()}", _ascii(value) if is_text else value))
        for note in (*map.notes, *(f"WARNING: {text}" for text in map.warnings)):
            cards += [("HISTORY", line) for line in textwrap.wrap(_ascii(note))]
    return fits.Header(cards)


def _coordinate_cards(map: Map) -> list[Any]:
    """RA, Dec and distance; with the suffix Z, redshift; with the suffix C, comoving x, y, z."""
    steps, frame = steps_of(map.grid, "a FITS cube (unlike HDF5)"), map.frame
    starts = [float(axis[0]) for axis in axes_of(map.grid)]

    def linear(axis: int, key: str, kind: str, name: str) -> list[Any]:
        # No CUNIT: FITS has no h, and "Mpc" would be taken at its word.
        values = {"CTYPE": kind, "CRPIX": 1.0, "CRVAL": starts[axis], "CDELT": steps[axis]}
        return _axis_cards(axis, key, {**values, "CNAME": f"{name} [Mpc/h]"})

    def comoving(key: str) -> list[Any]:
        return [c for axis, name in enumerate("xyz") for c in linear(axis, key, name.upper(), name)]

    if frame is None or frame.ra is None:
        return comoving("")
    depth = ("DISTANCE", "comoving distance") if frame.line_of_sight == "distance" else ("Z", "z")
    redshift = {"CTYPE": "ZOPT-TAB", "CRPIX": 1.0, "CRVAL": 1.0, "CDELT": 1.0, "CNAME": "redshift"}
    return [
        *_sky_cards(frame, starts, steps, ""),
        *linear(2, "", *depth),
        *_sky_cards(frame, starts, steps, "Z"),
        *_axis_cards(2, "Z", redshift),
        ("RESTWAVZ", LYMAN_ALPHA * 1e-10, "[m] Lyman alpha, in vacuum"),
        ("PS3_0Z", "REDSHIFT"),
        ("PS3_1Z", "REDSHIFT"),
        *comoving("C"),
        ("COSMO", _ascii(frame.cosmology)),
    ]


def _sky_cards(frame: SkyFrame, starts: list[float], steps: list[float], key: str) -> list[Any]:
    height = abs(frame.dec or 0.0)
    if height > 90 - SINGULAR_MARGIN / 2 or (frame.angle and height < SINGULAR_MARGIN / 2):
        raise InputError(
            f"FITS cannot describe {frame}; build it with SkyFrame.around, or use HDF5"
        )
    cards = []
    for axis, (kind, centre) in enumerate((("RA---CAR", frame.ra), ("DEC--CAR", frame.dec))):
        values = {
            "CTYPE": kind,
            "CUNIT": "deg",
            "CRPIX": 1 - starts[axis] / steps[axis],
            "CRVAL": centre,
            "CDELT": math.degrees(steps[axis] / frame.radius),
        }
        cards += _axis_cards(axis, key, values)
    # Where the celestial pole lies in the frame is what turns the frame on the sky.
    longitude, latitude = np.degrees(frame.xy(0, 90) / frame.radius).round(12).tolist()
    pole = [(f"LONPOLE{key}", longitude if latitude < 90 else 0.0), (f"LATPOLE{key}", latitude)]
    return [*cards, *pole, (f"RADESYS{key}", "ICRS")]


def _axis_cards(axis: int, key: str, values: dict[str, Any]) -> list[Any]:
    return [(f"{name}{axis + 1}{key}", value) for name, value in values.items()]


def _redshift_table(redshifts: Any) -> Any:
    from astropy.io import fits

    # A look-up table needs two entries; a lone plane gets a neighbour that no pixel has.
    table = redshifts if len(redshifts) > 1 else redshifts[0] + np.array([0, 1e-3])
    n = len(table)
    column = fits.Column("REDSHIFT", f"{n}D", dim=f"(1,{n})", array=table.reshape(1, n, 1))
    return fits.BinTableHDU.from_columns([column], name="REDSHIFT")


def _ascii(text: object) -> str:
    """Headers hold only printable ASCII, and not much. The exact text is in the description."""
    whole = str(text)
    short = whole if len(whole) <= _LONGEST_TEXT else f"{whole[:_LONGEST_TEXT]}..."
    return "".join(c if " " <= c <= "~" else ascii(c)[1:-1] for c in short)
