"""One spectrum in a file: what it says of itself, before its pixels are read."""

import glob
import hashlib
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfinv._support import Floats
from mfinv.continuum.survey import Exposure
from mfinv.io.formats import Array, Hdu, Range, open_source, read_hdus

FIBRE = "PLATE, MJD and FIBERID"  # the kind of identifier that names one observation
NOWHERE = (math.nan, math.nan)

DOUBTED = "the pipeline doubts its redshift"
# The bits of SDSS's ZWARNING, which DESI's ZWARN shares, that condemn the light itself. picca drops
# the same five.
_FAULTS = {0: "SKY", 1: "LITTLE_COVERAGE", 7: "UNPLUGGED", 8: "BAD_TARGET", 9: "NODATA"}
_MANY_OUTLIERS = 1 << 4  # bright spectra set this bit, though their redshift is right


class Arm(NamedTuple):
    """The pixels of one spectrograph, and the resolution of each in km/s."""

    pixels: Exposure
    fwhm: Floats

    @classmethod
    def of(cls, wavelength: Array, flux: Array, ivar: Array, is_bad: Array, fwhm: Array) -> "Arm":
        """From arrays as they are stored."""
        with np.errstate(invalid="ignore"):
            flux, ivar = (np.ma.filled(a.astype(np.float64), np.nan) for a in (flux, ivar))
            good = (ivar > 0) & np.isfinite(flux + ivar) & (np.ma.filled(is_bad, 1) == 0)
        return cls(Exposure(wavelength, np.where(good, flux, 0), np.where(good, ivar, 0)), fwhm)


@dataclass(frozen=True, slots=True)
class Target:
    """One spectrum of a file. A number that the file lacks is NaN.

    ``load(low, high)`` reads the arms between two wavelengths in Å. ``exposures`` tell when two
    files hold the same light. ``doubt`` is why the file's own redshift should not be used, if there
    is a reason, and ``fault`` is why its light should not. ``night`` is the latest on which DESI
    observed it, as yyyymmdd.
    """

    identifiers: Mapping[str, int]
    position: Range
    load: Callable[[float, float], list[Arm]]
    exposures: frozenset[Hashable]
    redshift: float = math.nan
    doubt: str = ""
    fault: str = ""
    night: int = 0


def fibre_number(plate: Array | int, mjd: Array | int, fibre: Array | int) -> Array | int:
    """One number for an observation by SDSS."""
    return (plate * 100_000 + mjd) * 10_000 + fibre


def file_number(name: str) -> int:
    """One number for a file's name, whatever its folder and compression."""
    bare = name.strip().replace("\\", "/").rpartition("/")[2].removesuffix(".gz")
    return int.from_bytes(hashlib.blake2b(bare.encode(errors="replace"), digest_size=7).digest())


def beside(hdu: Hdu, *prefixes: str) -> list[Hdu]:
    """The parts of the file whose name differs from this one's only before the first dash.

    It may lie one folder down, where SDSS keeps each version of its redshifts. The last is taken.
    """
    path = hdu.source.path
    rest = path.name.partition("-")[2].removesuffix(".gz")
    names = [f"{prefix}-{rest}{packing}" for prefix in prefixes for packing in ("", ".gz")]
    found = [path.parent / name for name in names if (path.parent / name).is_file()]
    for name in names:
        found = found or sorted(path.parent.glob(f"*/{glob.escape(name)}"), reverse=True)
    return read_hdus(open_source(found[0])) if found else []


def verdict(warning: float, plate_quality: str = "") -> tuple[str, str]:
    """The doubt and the fault that a ZWARNING or ZWARN, and a plate's quality, imply."""
    bits = int(warning) if warning > 0 else 0  # tables mark an unknown one with −1 or NaN
    doubt = DOUBTED if bits & ~_MANY_OUTLIERS else ""
    faults = [name for bit, name in _FAULTS.items() if bits >> bit & 1]
    if faults:
        return doubt, f"the pipeline flags it as {faults[0]}"
    if plate_quality.strip().lower() in ("bad", "marginal"):
        return doubt, "the pipeline does not rate its plate as good"
    return doubt, ""
