"""Headerless pixel files: dachshund's rows, and CLAMATO's ``pixel_radecz.bin``."""

import numpy as np

from mfinv._support import Floats, require_memory
from mfinv.io.formats import Log, Source, UnrecognisedFile
from mfinv.io.surveys._pixel_table import warn_if_redshifts
from mfinv.io.surveys._pixels import Pixels
from mfinv.parallel import Team
from mfinv.sky import MAX_REDSHIFT

_COUNT_BYTES = 4
_TELLING_ROWS = 1 << 20  # enough to tell what a file holds


def read_binary(source: Source, log: Log, team: Team) -> Pixels:
    """Read this rank's share of either layout. Sizes can be the same, so values tell them apart."""
    columns = _five_numbers_a_pixel(source, log).reshape(5, -1)
    has_count = len(source.content) > columns.nbytes
    if not (has_count and _are_sky_columns(columns[:, :_TELLING_ROWS])):
        return read_rows(source, log, team)
    if team.rank == 0:
        log.found["CLAMATO pixels (RA, Dec, redshift)"] += 1
    return _pixels_of(columns[:, team.share_of(columns.shape[1])], source, log, on_sky=True)


def read_rows(source: Source, log: Log, team: Team, n_rows: int | None = None) -> Pixels:
    """Read this rank's share of dachshund's rows, with or without a leading count."""
    rows = _five_numbers_a_pixel(source, log, n_rows).reshape(-1, 5)
    own = team.share_of(len(rows))
    _check_rows(rows[own], source.name, own.start)
    if team.rank == 0:
        log.found["dachshund pixels (x, y, z)"] += 1
    return _pixels_of(rows[own].T, source, log, on_sky=False)


def _pixels_of(columns: Floats, source: Source, log: Log, on_sky: bool) -> Pixels:
    require_memory(4.0 * columns.nbytes, source.name, "share it among MPI ranks")
    first, second, depth, sigma, delta = columns.astype(np.float64, copy=False)
    keep = log.usable(delta, sigma)
    if not on_sky:
        warn_if_redshifts(depth[:_TELLING_ROWS], log)
    return Pixels.of_rows((first, second, depth, delta, sigma), keep, "delta", on_sky)


def _five_numbers_a_pixel(source: Source, log: Log, n_rows: int | None = None) -> Floats:
    """All the numbers of a file, once its size has been checked against every count."""
    size, dtype = len(source.content), np.dtype("<f4" if _is_float32(source) else "<f8")
    if dtype.itemsize == 4:
        log.note("the numbers are float32, where dachshund itself needs float64")
    held, header = divmod(size, 5 * dtype.itemsize)
    if header not in (0, _COUNT_BYTES) or not held:
        expected = "" if n_rows is None else f", and {n_rows} were expected"
        raise source.error(
            f"truncated, or not a pixel file: its {size} bytes are {held} rows of five "
            f"{dtype.name} numbers with {header} bytes left over{expected}"
        )
    if header and (claimed := int.from_bytes(source.content[:4], "little", signed=True)) != held:
        raise source.error(
            f"truncated, or not a pixel file: its header counts {claimed} rows, but it holds {held}"
        )
    if n_rows is not None and n_rows != held:
        raise source.error(f"it holds {held} pixels, but {n_rows} were expected")
    return np.frombuffer(source.content, dtype, offset=header)


def _is_float32(source: Source) -> bool:
    """Whether a file holds float32 numbers, which its size alone cannot tell.

    The low four bytes of a float64 are random bits, and as a float32 they would have any size. If
    they are nearly all of an everyday size, they are numbers in their own right.
    """
    n_rows, header = divmod(len(source.content), 20)
    if header not in (0, _COUNT_BYTES):
        return False
    words = np.frombuffer(source.content, "<u4", 5 * min(n_rows, 1000), header)[::2]
    # A float64 that is round, or was once a float32, ends in 29 zeros.
    sizes = np.abs(np.unique(words[words % (1 << 29) > 0]).view("<f4"))
    with np.errstate(invalid="ignore"):
        return len(sizes) >= 8 and bool(np.mean((sizes > 1e-7) & (sizes < 1e7)) > 0.9)


def _check_rows(rows: Floats, name: str, first_row: int) -> None:
    """Refuse rows that cannot be pixels. The format has no signature, so this is the only test."""
    position, sigma, delta = np.abs(rows[:, :3], dtype=np.float64), rows[:, 3], rows[:, 4]
    # Bytes of another type or order read as numbers like 1e-310 or 1e200.
    absurd = ~(position < 1e9) | ((position > 0) & (position < 1e-100))
    for bad, cause in (
        (absurd.any(axis=1), "x, y and z must be finite lengths"),
        (sigma < 0, "sigma must not be negative"),
        (np.isinf(delta) & np.isfinite(sigma), "delta must not be infinite"),
    ):
        if bad.any():
            row = int(bad.argmax())
            raise UnrecognisedFile(
                f"{name}: row {first_row + row + 1}: {cause}, but x y z sigma delta read as "
                f"{' '.join(f'{value:.4g}' for value in rows[row])}"
            )


def _are_sky_columns(columns: Floats) -> bool:
    ra, dec, redshift = columns[:3]
    in_range = (
        (np.abs(ra) <= 360) & (np.abs(dec) <= 90) & (redshift > 0) & (redshift < MAX_REDSHIFT)
    )
    if not (len(ra) and in_range.all()):
        return False
    # Rows misread as columns could be in range, but would not repeat positions as sightlines do.
    has_sightlines = len(np.unique(ra + 1j * dec)) <= len(ra) / 2
    return bool(has_sightlines and np.median(redshift) > 1 and ra.any())
