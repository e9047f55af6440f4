"""Headerless pixel files: dachshund's rows, and CLAMATO's ``pixel_radecz.bin``."""

import numpy as np

from mfinv._types import Floats
from mfinv.io._dachshund import check_rows, five_numbers_a_pixel
from mfinv.io._log import Log
from mfinv.io._pixels import Pixels
from mfinv.io._source import Source
from mfinv.sky import MAX_REDSHIFT


def read_binary(source: Source, log: Log) -> Pixels:
    """Tell the two layouts apart by their values, since their sizes can be the same."""
    numbers = five_numbers_a_pixel(source)
    has_count = len(source.content) > numbers.nbytes
    on_sky = has_count and _are_sky_columns(numbers.reshape(5, -1))
    if on_sky:
        log.found["CLAMATO pixels (RA, Dec, redshift)"] += 1
        first, second, depth, sigma, delta = numbers.reshape(5, -1)
    else:
        check_rows(numbers.reshape(-1, 5), source.name)
        log.found["dachshund pixels (x, y, z)"] += 1
        first, second, depth, sigma, delta = numbers.reshape(-1, 5).T
    columns = (first, second, depth, delta, sigma)
    return Pixels.of_rows(columns, log.usable(delta, sigma), "delta", on_sky)


def _are_sky_columns(columns: Floats) -> bool:
    ra, dec, redshift = columns[:3]
    in_range = (
        (np.abs(ra) <= 360) & (np.abs(dec) <= 90) & (redshift > 0) & (redshift < MAX_REDSHIFT)
    )
    # Rows misread as columns could be in range, but would not repeat positions as sightlines do.
    return (
        bool(in_range.all())
        and len(np.unique(ra + 1j * dec)) <= len(ra) / 2 > 0
        and (np.median(redshift) > 1 > np.mean(ra == 0))
    )
