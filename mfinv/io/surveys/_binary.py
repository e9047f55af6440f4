"""Headerless pixel files: dachshund's rows, and CLAMATO's ``pixel_radecz.bin``."""

import numpy as np

from mfinv._support import Floats, PathLike, require_memory
from mfinv.io.formats import Log, Source, UnrecognisedFile
from mfinv.io.surveys._pixels import Pixels
from mfinv.parallel import Team
from mfinv.sky import MAX_REDSHIFT

_ROW_BYTES, _COUNT_BYTES = 40, 4
_TELLING_ROWS = 1 << 20


def read_binary(source: Source, log: Log, team: Team) -> Pixels:
    """Read this rank's share of either layout. Sizes can be the same, so values tell them apart."""
    columns = _five_numbers_a_pixel(source).reshape(5, -1)
    has_count = len(source.content) > columns.nbytes
    if not (has_count and _are_sky_columns(columns[:, :_TELLING_ROWS])):
        return read_rows(source, log, team)
    log.found["CLAMATO pixels (RA, Dec, redshift)"] += not team.rank
    return _pixels_of(columns[:, team.share_of(columns.shape[1])], source, log, on_sky=True)


def read_rows(source: Source, log: Log, team: Team, n_rows: int | None = None) -> Pixels:
    """Read this rank's share of dachshund's rows, with or without a leading count."""
    rows = _five_numbers_a_pixel(source, n_rows).reshape(-1, 5)
    own = team.share_of(len(rows))
    _check_rows(rows[own], source.name, own.start)
    log.found["dachshund pixels (x, y, z)"] += not team.rank
    return _pixels_of(rows[own].T, source, log, on_sky=False)


def _pixels_of(columns: Floats, source: Source, log: Log, on_sky: bool) -> Pixels:
    require_memory(4.0 * columns.nbytes, source.name, "share it among MPI ranks")
    first, second, depth, sigma, delta = columns
    keep = log.usable(delta, sigma)
    return Pixels.of_rows((first, second, depth, delta, sigma), keep, "delta", on_sky)


def _five_numbers_a_pixel(source: Source, n_rows: int | None = None) -> Floats:
    """All the float64 numbers of a file, once its size has been checked against every count."""
    size = len(source.content)
    held, header = divmod(size, _ROW_BYTES)
    if header not in (0, _COUNT_BYTES) or not held:
        expected = "" if n_rows is None else f", and {n_rows} were expected"
        raise source.error(
            f"truncated, or not a pixel file: its {size} bytes are {held} rows of five float64 "
            f"numbers with {header} bytes left over{expected}"
        )
    if header and (claimed := int.from_bytes(source.content[:4], "little", signed=True)) != held:
        raise source.error(
            f"truncated, or not a pixel file: its header counts {claimed} rows, but it holds {held}"
        )
    if n_rows is not None and n_rows != held:
        raise source.error(f"it holds {held} pixels, but {n_rows} were expected")
    return np.frombuffer(source.content, "<f8", offset=header)


def _check_rows(rows: Floats, name: PathLike, first_row: int = 0) -> None:
    """Refuse rows that cannot be pixels. The format has no signature, so this is the only test."""
    position, sigma, delta = np.abs(rows[:, :3]), rows[:, 3], rows[:, 4]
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
    # Rows misread as columns could be in range, but would not repeat positions as sightlines do.
    return (
        bool(in_range.all())
        and len(np.unique(ra + 1j * dec)) <= len(ra) / 2 > 0
        and (np.median(redshift) > 1 > np.mean(ra == 0))
    )
