"""SDSS, BOSS, eBOSS and SDSS-V: a ``spec`` file holds one spectrum, and an ``spPlate`` many."""

import functools
import itertools
import math
import re

import numpy as np

from mfinv._support import Floats
from mfinv.io.archive._target import FIBRE, NOWHERE, Arm, Target, beside, fibre_number, verdict
from mfinv.io.formats import Array, Hdu, as_text
from mfinv.io.spectra import SDSS_FWHM

_BLUEST = 3600.0  # Å. Below it the calibration fails, and picca stops too.
_NAME = re.compile(r"(?:spec|spPlate)-(\d+)-(\d+)(?:-(\d+))?")
_SDSS_V_NAME = re.compile(r"spec-\w+-\d+-(\d{5,})")  # it ends in the CATALOGID, not in a fibre
_EXPOSURE = re.compile(r"EXPID\d+ *= *'[br]\d-(\d+)")
_FACTS = ("Z", "ZWARNING", "THING_ID", "CATALOGID", "PLATEQUALITY", "FIELDQUALITY", "RA", "DEC")
_POSITIONS = (("PLUG_RA", "PLUG_DEC"), ("FIBER_RA", "FIBER_DEC"), ("RACAT", "DECCAT"))


def is_spec(hdus: list[Hdu]) -> bool:
    """Whether these are the parts of a ``spec`` file."""
    has_table = len(hdus) > 1 and hdus[1].is_table
    return has_table and {"FLUX", "LOGLAM", "IVAR"} <= set(map(str.upper, hdus[1].labels))


def is_plate(hdus: list[Hdu]) -> bool:
    """Whether these are the parts of an ``spPlate`` file."""
    shape = hdus[0].shape
    is_stack = len(hdus) > 2 and len(shape) == 2 and hdus[1].shape == hdus[2].shape == shape
    return is_stack and bool(hdus[0].text("COEFF0")) and hdus[1].is_image


def read_spec(hdus: list[Hdu], has_catalogue: bool) -> list[Target]:
    """The coadded spectrum. The single exposures that may follow it are in it already."""
    primary, pixels = hdus[0], hdus[1].columns_by_name()
    if any(pixels[name].ndim != 1 for name in ("FLUX", "LOGLAM", "IVAR")):
        raise hdus[1].error("FLUX, LOGLAM and IVAR must hold one number a row")

    has_summary = len(hdus) > 2 and hdus[2].is_table and hdus[2].shape[0] == 1
    summary = hdus[2].columns_by_name(*_FACTS, *itertools.chain(*_POSITIONS)) if has_summary else {}

    def fact(key: str) -> float:
        if primary.text(key):
            return primary.number(key)
        return float(np.ma.filled(summary[key][0], 0)) if key in summary else math.nan

    # RA and DEC may be the plate's, so they can serve only to find a row of a catalogue.
    keys = (*_POSITIONS, ("RA", "DEC")) if has_catalogue else _POSITIONS
    positions = ((fact(ra), fact(dec)) for ra, dec in keys)
    position = next((found for found in positions if not math.isnan(sum(found))), NOWHERE)
    named = _SDSS_V_NAME.match(primary.source.path.name)
    identifiers = {"CATALOGID": int(named[1])} if named else _fibre(primary, None)
    if fact("THING_ID") > 0:
        identifiers["THING_ID"] = int(fact("THING_ID"))
    if "CATALOGID" in summary and summary["CATALOGID"].dtype.kind == "i":
        identifiers["CATALOGID"] = int(np.ma.filled(summary["CATALOGID"], -1)[0])
    wavelength = _wavelengths(hdus[1], pixels["LOGLAM"])
    absent = np.zeros(len(wavelength))
    arrays = [pixels.get(name, absent) for name in ("FLUX", "IVAR", "AND_MASK", "WDISP")]
    load = functools.partial(_arms, wavelength, arrays)
    exposures = frozenset([identifiers.get(FIBRE, primary.source.name)])
    if named:  # its daily and its long coadds share exposures, which their headers list
        exposures |= set(_EXPOSURE.findall(primary.header))
    ratings = [summary[key][0] for key in ("PLATEQUALITY", "FIELDQUALITY") if key in summary]
    doubt, fault = verdict(fact("ZWARNING"), as_text(ratings[0]) if ratings else "")
    return [Target(identifiers, position, load, exposures, fact("Z"), doubt, fault)]


def read_plate(hdus: list[Hdu]) -> list[Target]:
    """Every fibre. Its parts are known by their order, and its redshifts are in ``spZbest``."""
    primary, (n_fibres, n_pixels) = hdus[0], hdus[0].shape
    loglam = primary.number("COEFF0") + primary.number("COEFF1") * np.arange(n_pixels)
    wavelength = _wavelengths(primary, loglam)
    has_widths = len(hdus) > 4 and hdus[4].is_image and hdus[4].shape == primary.shape
    images = [hdu.image() for hdu in hdus[:3]]
    images.append(hdus[4].image() if has_widths else np.broadcast_to(0.0, primary.shape))
    ra, dec = _for_each_fibre(hdus, n_fibres, "RA", "DEC")
    redshift, warning = _for_each_fibre(beside(primary, "spZbest"), n_fibres, "Z", "ZWARNING")
    targets = []
    for row in range(n_fibres):
        identifiers = _fibre(primary, row + 1)
        load = functools.partial(_arms, wavelength, [image[row] for image in images])
        exposures = frozenset([identifiers.get(FIBRE, (primary.source.name, row))])
        doubt, fault = verdict(warning[row])
        position = (ra[row], dec[row])
        targets.append(Target(identifiers, position, load, exposures, redshift[row], doubt, fault))
    return targets


def _for_each_fibre(hdus: list[Hdu], n_fibres: int, *names: str) -> list[list[float]]:
    """Some columns of the first table that has a row a fibre. A missing one is NaN."""
    tables = (hdu.columns_by_name() for hdu in hdus if hdu.is_table and hdu.shape[0] == n_fibres)
    table = next(tables, {})
    return [np.broadcast_to(table.get(name, math.nan), n_fibres).tolist() for name in names]


def _fibre(primary: Hdu, fibre: int | None) -> dict[str, int]:
    """The observation, by the header or else by the file's name."""
    named = _NAME.match(primary.source.path.name)
    texts = [primary.text(key) for key in ("PLATEID", "MJD", "FIBERID")]
    if named:  # a coadd's header may give the date of an earlier night
        texts = [part or text for part, text in zip(named.groups(), texts, strict=True)]
    texts[2] = texts[2] if fibre is None else str(fibre)
    if not all(text.isdecimal() for text in texts):
        return {}
    return {FIBRE: int(fibre_number(*map(int, texts)))}


def _wavelengths(hdu: Hdu, loglam: Array) -> Floats:
    exponent = np.ma.filled(loglam.astype(np.float64), np.nan)
    if not ((np.diff(exponent) > 0).all() and (np.abs(exponent) < 10).all()):
        raise hdu.error("its wavelengths are not rising logarithms")
    return np.asarray(np.exp(math.log(10) * exponent))


def _arms(wavelength: Floats, arrays: list[Array], low: float, high: float) -> list[Arm]:
    """Any bit of the mask that all exposures share marks a bad pixel, as in picca."""
    part = slice(*np.searchsorted(wavelength, (max(low, _BLUEST), max(high, _BLUEST))))
    flux, ivar, mask, width = (array[part] for array in arrays)
    return [Arm.of(wavelength[part], flux, ivar, mask, SDSS_FWHM * width)]
