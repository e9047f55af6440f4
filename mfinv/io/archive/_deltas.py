"""What fitting a survey's raw spectra gives."""

from dataclasses import dataclass
from typing import NamedTuple

from mfinv._support import Floats, Ints
from mfinv.continuum.survey import Continua
from mfinv.io.formats import Range


class Source(NamedTuple):
    """A quasar or a galaxy. ``number`` is its identifier, or −1 if it has none."""

    number: int
    position: Range
    redshift: float
    night: int = 0


@dataclass(frozen=True, eq=False)
class Deltas:
    """The forests that were fitted, one row each, and the sources that were not, with the reason.

    ``nights`` holds the latest on which DESI observed each, as yyyymmdd, or 0. Under MPI these are
    one rank's.
    """

    numbers: Ints
    positions: Floats
    redshifts: Floats
    nights: Ints
    fwhm: Floats
    fit: Continua
    rejected: list[tuple[Source, str]]
