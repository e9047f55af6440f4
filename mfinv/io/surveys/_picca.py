"""The delta files of picca and qsonic: one table a forest, or images with one row a forest."""

import dataclasses
import functools
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mfinv._support import Bools, Floats, Ints
from mfinv.errors import InputError
from mfinv.io.archive import stated_terms
from mfinv.io.formats import Array, Hdu, Log, Source, open_source, read_hdus, sigma_from
from mfinv.io.spectra import FWHM_IN_SIGMAS
from mfinv.io.surveys._pixels import Pixels
from mfinv.sky import LYMAN_ALPHA

_DELTAS = ("DELTA", "DELTA_BLIND")
_USED = (*_DELTAS, "LOGLAM", "LAMBDA", "IVAR", "WEIGHT", "CONT", "DIFF")
_OF_A_FOREST = ("Z", "ORDER", "MEANRESO")  # optional, in its header or its row of METADATA

NOT_FITTED = -1.0  # in place of an order
_DEFAULT_ORDER = 1.0  # of both programs
_MAX_ORDER = 10


def is_picca(hdus: list[Hdu]) -> bool:
    """Whether these are the parts of a delta file, whole or not."""
    names = {hdu.name for hdu in hdus[:8]}
    if {"METADATA", "LAMBDA"} <= names and "FLUX" not in names:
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
    log.found[f"{'qsonic' if _is_qsonic(hdus[1]) else 'picca'} deltas, one table a forest"] += 1
    # Forests with the same columns, which is normally all of them, are converted together.
    alike: dict[tuple[str | bool, ...], list[Hdu]] = {}
    for hdu in hdus[1:]:
        alike.setdefault((_is_qsonic(hdu), *hdu.labels), []).append(hdu)
    return Pixels.joined([_read_tables(forests, log) for forests in alike.values()])


def _is_qsonic(forest: Hdu) -> bool:
    return bool(forest.text("SMSCALE") or forest.text("RSNR"))


def _read_tables(forests: list[Hdu], log: Log) -> Pixels:
    tables = [hdu.columns() for hdu in forests]
    arrays = {
        label.upper(): np.concatenate([table[index] for table in tables])
        for index, label in enumerate(forests[0].labels)
        if label.upper() in _USED
    }
    radians = np.array([(hdu.number("RA"), hdu.number("DEC")) for hdu in forests])
    lengths = np.array([hdu.shape[0] for hdu in forests])
    facts = {key: np.array([hdu.number(key, np.nan) for hdu in forests]) for key in _OF_A_FOREST}
    # When picca converts mock transmissions it fits no continuum, but still writes an ORDER.
    is_from_mock = (
        forests[0].text("PMF") and forests[0].text("DELTA_LAMBDA") and "IVAR" not in arrays
    )
    if is_from_mock and np.all(arrays.get("CONT") == 1):
        facts["ORDER"][:] = NOT_FITTED
    return _convert(forests[0], radians, lengths, facts, arrays, log, stated_terms(forests))


def _read_images(hdus: Mapping[str, Hdu], log: Log) -> Pixels:
    metadata = hdus["METADATA"]
    columns = metadata.columns_by_name()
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
    for key in columns.keys() & set(_OF_A_FOREST):
        if columns[key].dtype.kind not in "iuf" or columns[key].ndim != 1:
            raise metadata.error(f"{key} does not hold one number a forest")
    facts = {
        key: np.full(len(radians), columns.get(key, metadata.number(key, np.nan)), np.float64)
        for key in _OF_A_FOREST
    }
    return _convert(metadata, radians, inside.sum(axis=1), facts, arrays, log)


def _convert(
    hdu: Hdu,
    radians: Floats,
    lengths: Ints,
    facts: Mapping[str, Floats],
    arrays: Mapping[str, Array],
    log: Log,
    terms: Floats | None = None,
) -> Pixels:
    """From either layout: ``facts`` have one number a forest, and ``arrays`` one a pixel.

    ``terms`` is the ``continuum_sigma``, if the file states it.
    """
    # Always radians, even in the files whose TUNIT says degrees.
    valid = (np.abs(radians) <= (2 * np.pi, np.pi / 2)).all(axis=1)
    if not valid.all():
        ra, dec = radians[valid.argmin()]
        raise hdu.source.error(
            f"forest {valid.argmin() + 1}: RA {ra:g} and DEC {dec:g} must be in radians"
        )
    for name, array in arrays.items():
        if array.dtype.kind not in "iuf" or array.ndim != 1:
            raise hdu.error(f"{name} does not hold one number a pixel")
    with np.errstate(all="ignore"):  # whatever is not finite is dropped or refused below
        numbers = {name: np.ma.filled(a.astype(np.float64), np.nan) for name, a in arrays.items()}
        wavelength = _wavelengths(hdu, numbers)
        delta = numbers[_delta_name(hdu, arrays, log)]
        sigma = _sigma(hdu, numbers, log)
    redshift = wavelength / LYMAN_ALPHA - 1
    pixels = Pixels(np.degrees(radians), lengths, redshift, delta, sigma, "delta", on_sky=True)
    quasars = _if_positive(facts["Z"])
    keep = log.usable(delta, sigma)
    if quasars is not None:
        keep = _in_front(pixels, quasars, keep, hdu, log)
    if terms is None:
        terms = unmeasured_terms(facts["ORDER"], hdu.source, log)
    else:
        log.note("the errors of the continua are those that mfinv deltas wrote")
    # MEANRESO is a Gaussian's σ in km/s, and zero in mocks.
    fwhm = _if_positive(FWHM_IN_SIGMAS * facts["MEANRESO"])
    pixels = dataclasses.replace(pixels, continuum_sigma=terms, fwhm=fwhm, source_redshift=quasars)
    return pixels.where(keep)


def _if_positive(values: Floats) -> Floats | None:
    """NaN in place of the values that are not positive, and None if none is."""
    return np.where(values > 0, values, np.nan) if (values > 0).any() else None


def _wavelengths(hdu: Hdu, numbers: Mapping[str, Floats]) -> Floats:
    if "LAMBDA" in numbers:
        small = numbers["LAMBDA"][numbers["LAMBDA"] < 10]
        if small.size:
            raise hdu.error(f"LAMBDA holds {small[0]:g}, not a wavelength in Å; is it LOGLAM?")
        return numbers["LAMBDA"]
    if "LOGLAM" not in numbers:
        raise hdu.error("it has neither LAMBDA nor LOGLAM")
    large = numbers["LOGLAM"][numbers["LOGLAM"] > 10]
    if large.size:
        raise hdu.error(f"LOGLAM holds {large[0]:g}, not a logarithm; if that is Å, call it LAMBDA")
    return np.asarray(10 ** numbers["LOGLAM"])


def _in_front(pixels: Pixels, quasars: Floats, keep: Bools, hdu: Hdu, log: Log) -> Bools:
    """The pixels that can be Lyman-α absorption in front of their quasar, if its Z is known."""
    is_behind = pixels.depth > pixels.each(quasars)
    if keep.any() and is_behind[keep].all():
        raise hdu.source.error(
            "by the quasars' Z, every pixel is redward of their Lyman-α: these deltas are of a "
            "calibration or metal region, not of the forest"
        )
    return log.drop(keep, is_behind, "redward of their quasar's Lyman-α")


def _delta_name(hdu: Hdu, arrays: Mapping[str, Array], log: Log) -> str:
    present = [name for name in _DELTAS if name in arrays]
    if not present:
        raise hdu.source.error("truncated or incomplete: it has neither DELTA nor DELTA_BLIND")
    strategy = hdu.text("BLINDING").lower().removeprefix("none")
    if strategy or "DELTA" not in present:
        log.warn(
            f"the deltas are labelled as blinded ({strategy or 'DELTA_BLIND'}), but their map is "
            "not blind: picca only renames them, and blinds their correlation functions later"
        )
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
    if _is_qsonic(hdu) or "DIFF" in numbers or "CONT" not in numbers:
        log.note("sigma is from IVAR, the inverse variance of delta (as in qsonic and Pk1D files)")
        return sigma_from(numbers["IVAR"], -0.5)
    log.note("sigma is from IVAR, the inverse variance of the flux, and CONT")
    return sigma_from(numbers["IVAR"] * numbers["CONT"] ** 2, -0.5)


def unmeasured_terms(orders: Floats, source: Source, log: Log) -> Floats | None:
    """The ``continuum_sigma`` of forests whose files state these orders, or NaN for none."""
    origin = "by the files"
    if np.isnan(orders).any():
        order, origin = _order_of_run(source.path.resolve().parent.parent)
        orders = np.where(np.isnan(orders), order, orders)
    if not np.isin(orders, np.arange(NOT_FITTED, _MAX_ORDER + 1)).all():
        raise source.error(f"ORDER must be a whole number from 0 to {_MAX_ORDER}")
    highest = int(orders.max(initial=NOT_FITTED))
    if highest == NOT_FITTED:
        log.note("the deltas were made with the true continuum")
        return None
    terms = {0: "mean", 1: "mean and slope"}.get(highest, f"first {highest + 1} polynomial terms")
    log.note(
        f"the continuum fit removed each forest's {terms}; the survey marks that as not "
        f"measured (order {highest}, {origin})"
    )
    return np.where(np.arange(highest + 1) <= orders[:, None], np.inf, 0.0)


def _order_of_run(folder: Path) -> tuple[float, str]:
    """Recent versions of picca record the order only beside its folder of deltas."""
    for record in (folder / ".config.ini", folder / "Log" / "delta_attributes.fits.gz"):
        try:
            order = _recorded_order(record, record.stat().st_mtime_ns)
        except (OSError, InputError):
            continue
        if order is not None:
            return order, f"by picca's {record.name}"
    return _DEFAULT_ORDER, "the default, as the files state none"


@functools.lru_cache(maxsize=8)
def _recorded_order(record: Path, modified: int) -> float | None:
    """Cached, since thousands of files share one record, until it is ``modified`` again."""
    source = open_source(record)
    if source.kind == "fits":
        hdus = read_hdus(source)
        return next((hdu.number("FITORDER") for hdu in hdus if hdu.text("FITORDER")), None)
    section = source.text().partition("[expected flux]")[2].partition("\n[")[0]
    if re.search(r"(?m)^type *= *TrueContinuum", section):
        return NOT_FITTED
    order = re.search(r"(?m)^order *= *(\d+)", section)
    return float(order[1]) if order else None
