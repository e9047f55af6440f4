"""Tell the files of each survey by their own marks, and hand them to its reader."""

import math

from mfinv.io.archive._desi import is_desi, read_desi
from mfinv.io.archive._sdss import is_plate, is_spec, read_plate, read_spec
from mfinv.io.archive._target import Target
from mfinv.io.formats import Hdu


def read_targets(hdus: list[Hdu], has_catalogue: bool) -> tuple[str, list[Target]] | None:
    """The name of a file's layout and its spectra, or None if it is no archive's."""
    if is_desi(hdus):
        return "DESI spectra", read_desi(hdus)
    if is_plate(hdus):
        return "SDSS plate (spPlate)", read_plate(hdus)
    if is_spec(hdus):
        targets = read_spec(hdus, has_catalogue)
        if has_catalogue or _is_from_sdss(targets[0], hdus[1]):
            return "SDSS spectrum (spec)", targets
    return None


def _is_from_sdss(target: Target, pixels: Hdu) -> bool:
    """Whether a ``spec`` file has a position and a redshift, and no continuum yet.

    Other programs borrow its columns, for spectra that are normalised.
    """
    has_continuum = any(label.upper().startswith("CONT") for label in pixels.labels)
    return not (has_continuum or math.isnan(sum(target.position) + target.redshift))
