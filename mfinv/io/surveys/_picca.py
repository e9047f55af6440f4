"""The delta files of picca: one table a forest, or images with one row a forest."""

from collections.abc import Mapping

import numpy as np

from mfinv._support import Floats, Ints
from mfinv.io.formats import Array, Hdu, Log, sigma_from
from mfinv.io.surveys._pixels import Pixels
from mfinv.sky import LYMAN_ALPHA

_DELTAS = ("DELTA", "DELTA_BLIND")
_USED = (*_DELTAS, "LOGLAM", "LAMBDA", "IVAR", "WEIGHT", "CONT", "DIFF")


def is_picca(hdus: list[Hdu]) -> bool:
    """Whether these are the parts of a delta file, whole or not."""
    if {"METADATA", "LAMBDA"} <= {hdu.name for hdu in hdus[:8]}:
        return True
    if len(hdus) < 2 or not hdus[1].is_table:
        return False
    labels = {label.upper() for label in hdus[1].labels}
    # A table of pixels has its positions in columns; a forest has its own in the header.
    has_position = bool(hdus[1].text("RA")) and "FLUX" not in labels
    is_forest = bool(labels & set(_DELTAS)) or (has_position and {"WEIGHT", "CONT"} <= labels)
    return (
        is_forest
        and not labels & {"RA", "X"}
        and bool(has_position or labels & {"LOGLAM", "LAMBDA"})
    )


def read_picca(hdus: list[Hdu], log: Log) -> Pixels:
    """The usable pixels of one file."""
    by_name = {hdu.name: hdu for hdu in hdus[:16]}
    if "METADATA" in by_name:
        log.found["picca deltas, as images"] += 1
        return _read_images(by_name, log)
    log.found["picca deltas, one table a forest"] += 1
    # Forests with the same columns, which is normally all of them, are converted together.
    alike: dict[tuple[str, ...], list[Hdu]] = {}
    for hdu in hdus[1:]:
        alike.setdefault(tuple(hdu.labels), []).append(hdu)
    return Pixels.joined([_read_tables(forests, log) for forests in alike.values()])


def _read_tables(forests: list[Hdu], log: Log) -> Pixels:
    tables = [hdu.columns() for hdu in forests]
    arrays = {
        label.upper(): np.concatenate([table[index] for table in tables])
        for index, label in enumerate(forests[0].labels)
        if label.upper() in _USED
    }
    radians = np.array([(hdu.number("RA"), hdu.number("DEC")) for hdu in forests])
    lengths = np.array([hdu.shape[0] for hdu in forests])
    return _convert(forests[0], radians, lengths, arrays, log)


def _read_images(hdus: Mapping[str, Hdu], log: Log) -> Pixels:
    metadata = hdus["METADATA"]
    columns = dict(zip(map(str.upper, metadata.labels), metadata.columns(), strict=True))
    if not {"RA", "DEC"} <= columns.keys():
        raise metadata.error("METADATA has no column RA or no column DEC")
    radians = np.column_stack([columns["RA"], columns["DEC"]]).astype(np.float64)
    images = {name: hdus[name].image() for name in _USED if name in hdus}
    delta = images[_delta_name(metadata, images, log)]
    shape = (len(radians), delta.shape[-1])
    for name, image in images.items():
        if image.shape != (shape[1:] if name in ("LAMBDA", "LOGLAM") else shape):
            raise hdus[name].error(f"{name} has shape {image.shape}, unlike the forests' {shape}")
    inside = ~np.isnan(delta)  # the rest is padding, and was never a pixel
    arrays = {name: np.broadcast_to(image, shape)[inside] for name, image in images.items()}
    return _convert(metadata, radians, inside.sum(axis=1), arrays, log)


def _convert(
    hdu: Hdu, radians: Floats, lengths: Ints, arrays: Mapping[str, Array], log: Log
) -> Pixels:
    # Always radians, even in the files whose TUNIT says degrees.
    if not (valid := (np.abs(radians) <= (2 * np.pi, np.pi / 2)).all(axis=1)).all():
        ra, dec = radians[valid.argmin()]
        raise hdu.source.error(
            f"forest {valid.argmin() + 1}: RA {ra:g} and DEC {dec:g} must be in radians"
        )
    for name, array in arrays.items():
        if array.dtype.kind not in "iuf" or array.ndim != 1:
            raise hdu.error(f"{name} does not hold one number a pixel")
    with np.errstate(all="ignore"):  # whatever is not finite is dropped or refused below
        numbers = {name: np.ma.filled(a.astype(np.float64), np.nan) for name, a in arrays.items()}
        if "LAMBDA" not in numbers and "LOGLAM" not in numbers:
            raise hdu.error("it has neither LAMBDA nor LOGLAM")
        wavelength = numbers["LAMBDA"] if "LAMBDA" in numbers else 10 ** numbers["LOGLAM"]
        delta, sigma = numbers[_delta_name(hdu, arrays, log)], _sigma(hdu, numbers, log)
    redshift = wavelength / LYMAN_ALPHA - 1
    pixels = Pixels(np.degrees(radians), lengths, redshift, delta, sigma, "delta", on_sky=True)
    return pixels.where(log.usable(delta, sigma))


def _delta_name(hdu: Hdu, arrays: Mapping[str, Array], log: Log) -> str:
    present = [name for name in _DELTAS if name in arrays]
    if not present:
        raise hdu.source.error("truncated or incomplete: it has neither DELTA nor DELTA_BLIND")
    strategy = hdu.text("BLINDING").lower().removeprefix("none")
    if strategy or "DELTA" not in present:
        log.warn(f"the deltas are blinded ({strategy or 'DELTA_BLIND'}), so their map is too")
        return present[-1]
    return "DELTA"


def _sigma(hdu: Hdu, numbers: Mapping[str, Floats], log: Log) -> Floats:
    if "IVAR" not in numbers:
        if "WEIGHT" not in numbers:
            raise hdu.source.error("truncated or incomplete: it has neither IVAR nor WEIGHT")
        log.note(
            "sigma is from WEIGHT, as there is no IVAR: it includes the forest's own variance, "
            "so the noise is overstated and a map is damped"
        )
        return sigma_from(numbers["WEIGHT"], -0.5)
    if "DIFF" in numbers or "CONT" not in numbers:
        log.note("sigma is from IVAR, the inverse variance of delta (Pk1D files)")
        return sigma_from(numbers["IVAR"], -0.5)
    log.note("sigma is from IVAR, the inverse variance of the flux, and CONT")
    return sigma_from(numbers["IVAR"] * numbers["CONT"] ** 2, -0.5)
