"""The binary files of dachshund (Stark et al. 2015): pixels in, maps out."""

import numpy as np
from numpy.typing import ArrayLike

from mfinv._atomic import atomic_path
from mfinv._checks import as_floats
from mfinv._memory import require_memory
from mfinv._types import Floats, PathLike
from mfinv.errors import InputError
from mfinv.io._source import Source, UnrecognisedFile, open_source
from mfinv.survey import Survey

_ROW_BYTES, _COUNT_BYTES = 40, 4


def read_dachshund_pixels(path: PathLike, n_rows: int | None = None) -> Floats:
    """Read the rows ``x y z sigma delta`` of a pixel file, with or without a leading count.

    Parameters
    ----------
    path : path-like
    n_rows : int, optional
        How many rows the file must hold.

    Returns
    -------
    ndarray, shape (n_rows, 5)
    """
    source = open_source(path)
    if source.kind != "binary":
        raise source.error(f"it is {source.kind}, not dachshund's rows of five float64 numbers")
    return np.array(five_numbers_a_pixel(source, n_rows)).reshape(-1, 5)


def dachshund_survey(rows: Floats, name: PathLike) -> Survey:
    """Turn the rows of the pixel file ``name`` into a survey of flux contrast.

    A pixel is masked if its δ is NaN, or its σ is NaN, infinite or zero.
    """
    check_rows(rows, name)
    x, y, z, sigma, delta = rows.T
    try:
        survey = Survey.from_pixels(x, y, z, delta, np.where(sigma == 0, np.nan, sigma), "delta")
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    n_masked = len(rows) - survey.n_pixels
    if not n_masked:
        return survey
    return survey.with_notes(f"dropped {n_masked:,} pixels: NaN, or a zero or infinite sigma")


def write_dachshund_map(path: PathLike, array: ArrayLike) -> None:
    """Write a map as dachshund does: little-endian float64 in C order, with no header."""
    with atomic_path(path) as scratch:
        np.ascontiguousarray(as_floats(array, "the map"), dtype="<f8").tofile(scratch)


def five_numbers_a_pixel(source: Source, n_rows: int | None = None) -> Floats:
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
    require_memory(4.0 * size, source.name, "split the survey into regions")
    return np.frombuffer(source.content, "<f8", offset=header)


def check_rows(rows: Floats, name: PathLike) -> None:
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
                f"{name}: row {row + 1}: {cause}, but x y z sigma delta read as "
                f"{' '.join(f'{value:.4g}' for value in rows[row])}"
            )
