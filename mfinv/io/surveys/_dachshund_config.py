"""dachshund's configuration files."""

import dataclasses
import difflib
import math
import warnings
from dataclasses import dataclass

from mfinv._support import PathLike
from mfinv.errors import MfinvWarning
from mfinv.io.formats import open_source, parse_number

_LARGEST_FILE = 1_000_000
_MAY_BE_ZERO = ("solve_via_pcg", "pcg_step_r", "pcg_tol", "option_map_covar", "option_noise_covar")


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
        if not (line := raw.partition("#")[0].strip()):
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
