"""The files of dachshund (Stark et al. 2015) and CLAMATO: configurations and binary pixels."""

import dataclasses
import difflib
import math
import warnings
from dataclasses import dataclass

import numpy as np

from mfinv._support import Floats, PathLike, require_memory
from mfinv.errors import MfinvWarning
from mfinv.io.formats import Log, Source, UnrecognisedFile, open_source, parse_number
from mfinv.io.surveys._pixel_table import warn_if_redshifts
from mfinv.io.surveys._pixels import Pixels, join, place
from mfinv.parallel import ALONE, Team
from mfinv.sky import MAX_REDSHIFT
from mfinv.survey import Survey

_LARGEST_FILE = 1_000_000
_MAY_BE_ZERO = ("solve_via_pcg", "pcg_step_r", "pcg_tol", "option_map_covar", "option_noise_covar")

_COUNT_BYTES = 4
_TELLING_ROWS = 1 << 20  # enough to tell what a file holds


@dataclass(frozen=True)
class DachshundConfig:
    """dachshund's keys, with its defaults. Without ``num_pixels`` the file's size decides."""

    lx: float = 10.0
    ly: float = 10.0
    lz: float = 10.0
    map_nx: int = 10
    map_ny: int = 10
    map_nz: int = 10
    num_pixels: int | None = None
    corr_var_s: float = 1.0
    corr_l_perp: float = 1.0
    corr_l_para: float = 1.0
    solve_via_pcg: int = 1
    pcg_step_r: int = 50
    pcg_tol: float = 1.0
    pcg_max_iter: int = 100
    option_map_covar: int = 0
    option_noise_covar: int = 0
    pixel_data_path: str = "pixel_data.bin"
    map_path: str = "map.bin"


def read_dachshund_config(path: PathLike) -> DachshundConfig:
    """Read lines ``key = value``. An unknown key warns, and of a repeated one the last counts."""
    source = open_source(path)
    if source.kind != "text" or len(source.content) > _LARGEST_FILE:
        raise source.error("it is not a configuration file, which is text of less than 1 MB")
    types = {field.name: field.type for field in dataclasses.fields(DachshundConfig)}
    values: dict[str, object] = {}
    for number, raw in enumerate(source.text().split("\n"), 1):
        line = raw.partition("#")[0].strip()
        if not line:
            continue
        key, equals, text = (part.strip() for part in line.partition("="))
        key, text, place = key.lower(), text.strip("\"'"), f"line {number}"
        if not equals or (key in types and not text):
            raise source.error(f"{place}: expected 'key = value', not {line[:60]!r}")
        if key not in types:
            near = "".join(f"; did you mean {k}?" for k in difflib.get_close_matches(key, types, 1))
            warnings.warn(f"{path}: {place}: unknown key {key!r} ignored{near}", MfinvWarning, 2)
        elif types[key] is str:
            values[key] = text
        else:
            try:
                values[key] = _number(key, text, types[key] is not float)
            except ValueError as error:
                raise source.error(f"{place}: {key} must be {error}, not {text[:40]!r}") from None
    if not values:
        raise source.error("it sets none of dachshund's keys")
    return DachshundConfig(**values)  # type: ignore[arg-type]


def _number(key: str, text: str, whole: bool) -> float:
    value = parse_number(text, ".")
    if value is None or not math.isfinite(value):
        raise ValueError("a number, with a point for decimals")
    if value < 0 or (value == 0 and key not in _MAY_BE_ZERO):
        raise ValueError("zero or more" if key in _MAY_BE_ZERO else "positive")
    if whole and not value.is_integer():
        raise ValueError("a whole number")
    return int(value) if whole else value


def read_dachshund_pixels(path: PathLike, n_rows: int | None = None, team: Team = ALONE) -> Survey:
    """Read rows ``x y z sigma delta``, of which there must be ``n_rows`` if that is given."""
    source, log = open_source(path), Log()
    if source.kind != "binary":
        raise source.error(f"it is {source.kind}, not dachshund's rows of five float64 numbers")
    pixels = join({source.name: read_rows(source, log, team, n_rows)}, log, team)
    return place(pixels, None, None, None, team).with_notes(*team.gather(log.close())[0])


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
    size = len(source.content)
    dtype = (
        source.float_type(start=size % 20) if size % 20 in (0, _COUNT_BYTES) else np.dtype("<f8")
    )
    if dtype.itemsize == 4:
        log.note("the numbers are float32, where dachshund itself needs float64")
    held, header = divmod(size, 5 * dtype.itemsize)
    if header not in (0, _COUNT_BYTES) or not held:
        expected = "" if n_rows is None else f", and {n_rows} were expected"
        raise source.error(
            f"truncated, or not a pixel file: its {size} bytes are {held} rows of five "
            f"{dtype.name} numbers with {header} bytes left over{expected}"
        )
    claimed = int.from_bytes(source.content[:_COUNT_BYTES], "little", signed=True)
    if header and claimed != held:
        raise source.error(
            f"truncated, or not a pixel file: its header counts {claimed} rows, but it holds {held}"
        )
    if n_rows is not None and n_rows != held:
        raise source.error(f"it holds {held} pixels, but {n_rows} were expected")
    return np.frombuffer(source.content, dtype, offset=header)


def _check_rows(rows: Floats, name: str, first_row: int) -> None:
    """Refuse rows that cannot be pixels. The format has no signature, so this is the only test."""
    position = np.abs(rows[:, :3], dtype=np.float64)
    sigma = rows[:, 3]
    delta = rows[:, 4]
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
