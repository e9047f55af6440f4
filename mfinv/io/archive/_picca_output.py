"""Write deltas as picca does: a folder ``Delta`` with a table a forest, and a folder ``Log``.

A library would spend milliseconds on each of these small tables, so their bytes are made here.
"""

import gzip
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from mfinv._support import (
    Bools,
    Floats,
    Ints,
    PathLike,
    Progress,
    atomic_path,
    check_writable,
    expanded,
)
from mfinv._version import __version__
from mfinv.errors import InputError
from mfinv.io.archive._deltas import Deltas, Source
from mfinv.io.formats import Array, Hdu, padded
from mfinv.io.spectra import FWHM_IN_SIGMAS
from mfinv.parallel import Team
from mfinv.sky import LYMAN_ALPHA, SPEED_OF_LIGHT

_Cards = Mapping[str, str | int | float]

_FORESTS_A_FILE = 1000
_TERM = "CONTERR{}"  # the keyword of each degree's error in the continuum
_FREE = -1.0  # in place of infinity, which a header cannot hold
_MARK = "MFINVDEL"
_ORDER = 1  # picca projects each forest's mean and slope out of a correlation function
# picca's label for DESI's data, by the night before which all of them were observed.
_BLINDING = {
    20210514: "none",
    20210801: "desi_m2",
    20220801: "desi_y1",
    20240410: "desi_y3",
    math.inf: "desi_dr3",
}


def check_delta_folder(folder: PathLike) -> Path:
    """Refuse now a folder that could not be written, or whose deltas another program made."""
    path = expanded(folder)
    if path.exists() and not path.is_dir():
        raise InputError(f"cannot write {folder}: it is a file, and deltas go in a folder")
    check_writable(path / "x" if path.exists() else path)
    foreign = [file for file in sorted(path.glob("Delta/[!.]*")) if not _is_ours(file)]
    if foreign:
        raise InputError(f"cannot write {folder}: {foreign[0]} is not from mfinv deltas")
    return path


def write_deltas(folder: PathLike, deltas: Deltas, keep: Bools, team: Team) -> int:
    """Write the pixels in ``keep``, in place of any that an earlier run left; count the forests."""
    path, fit = check_delta_folder(folder), deltas.fit
    team.check()
    for part in ("Delta", "Log"):
        (path / part).mkdir(parents=True, exist_ok=True)
    rows = [row for row in range(len(deltas.numbers)) if keep[fit.pixels_of(row)].any()]
    starts = range(0, len(rows), _FORESTS_A_FILE)
    counts = team.gather((len(starts), len(deltas.numbers)))
    first_file, first_row = np.sum([(0, 0), *counts[: team.rank]], axis=0)
    # picca needs an identifier, so a source that has none is given its place among all sources.
    numbers = np.where(
        deltas.numbers < 0, first_row + np.arange(len(deltas.numbers)), deltas.numbers
    )
    names = [path / "Delta" / f"delta-{n}.fits.gz" for n in range(sum(n for n, _ in counts))]
    latest = max(team.gather(deltas.nights.max(initial=0)))
    blinding = next(label for night, label in _BLINDING.items() if latest < night)
    with Progress("writing", len(starts), "file") as progress:
        for name, start in zip(names[first_file:], starts, strict=False):
            some = rows[start : start + _FORESTS_A_FILE]
            _write(name, (_forest(deltas, row, int(numbers[row]), keep, blinding) for row in some))
            progress.advance()
    all_numbers = np.concatenate(team.gather(numbers))
    rejected = [each for of_rank in team.gather(deltas.rejected) for each in of_rank]
    if team.rank == 0:
        for stale in set(path.glob("Delta/delta-*")) - set(names):
            stale.unlink()
        _write(path / "Log" / "delta_attributes.fits.gz", _attributes(deltas, all_numbers))
        _write(path / "Log" / "rejection_log.fits.gz", [_rejections(rejected)])
    return len(rows)


def stated_terms(forests: Sequence[Hdu]) -> Floats | None:
    """The ``continuum_sigma`` of forests that were written here, and None for any others."""
    keys = [key for key in map(_TERM.format, range(10)) if forests[0].text(key)]
    if not keys:
        return None
    terms = np.array([[hdu.number(key, _FREE) for key in keys] for hdu in forests])
    return np.where(terms < 0, np.inf, terms)


def _forest(deltas: Deltas, row: int, number: int, keep: Bools, blinding: str) -> bytes:
    """A table in the layout of picca's Pk1D files, with the weights of its other files too."""
    fit, own = deltas.fit, deltas.fit.pixels_of(row)
    at, delta, variance, expected = (
        array[own][keep[own]] for array in (fit.wavelength, fit.delta, fit.variance, fit.expected)
    )
    columns = {
        "LAMBDA": at,
        "DELTA" if blinding == "none" else "DELTA_BLIND": delta,
        "WEIGHT": 1 / (variance + fit.forest_variance(at)),
        "CONT": expected,
        "IVAR": 1 / variance,
        # This column marks IVAR as that of δ. It is for differences between exposures, which are
        # not kept: zeros would tell picca that there is no noise.
        "DIFF": np.full(len(at), np.nan),
    }
    whole = fit.wavelength[own]
    width = float(np.median(np.diff(whole)))
    resolution = float(np.nan_to_num(deltas.fwhm[row])) / FWHM_IN_SIGMAS  # a σ in km/s
    ra, dec = np.radians(deltas.positions[row]).tolist()
    cards: dict[str, str | int | float] = {
        "LOS_ID": number,
        "TARGETID": number,  # for qsonic. picca would want a plate beside a THING_ID.
        "RA": ra % math.tau,
        "DEC": dec,
        "Z": deltas.redshifts[row],
        "MEANSNR": float(np.mean((1 + delta) / np.sqrt(variance))),
        "MEANZ": at.mean() / LYMAN_ALPHA - 1,
        "MEANRESO": resolution,
        "MEANRESO_PIX": resolution / SPEED_OF_LIGHT * whole.mean() / width,
        # picca rebins only what is called linear. It sorts the pixels into bins by their LAMBDA,
        # which is as right for the logarithmic pixels of SDSS.
        "WAVE_SOLUTION": "lin",
        "DELTA_LAMBDA": round(width, 6),
        "BLINDING": blinding,
        "ORDER": _ORDER,
    }
    for degree, rms in enumerate(fit.continuum_sigma[row]):
        cards[_TERM.format(degree)] = rms if math.isfinite(rms) else _FREE
    return _table(str(number), columns, cards)


def _attributes(deltas: Deltas, numbers: Ints) -> list[bytes]:
    fit, loglam = deltas.fit, np.log10(deltas.fit.observed)
    stack = {"LOGLAM": loglam, "STACK": 1 + fit.calibration}
    variances = {
        "LOGLAM": np.log10(fit.noise.wavelength),
        "ETA": fit.noise.factor,
        "VAR_LSS": fit.forest_variance(fit.noise.wavelength),
    }
    return [
        _table("STACK_DELTAS", stack, {}),
        _table("VAR_FUNC", variances, {}),
        _table("CONT", {"LOGLAM_REST": np.log10(fit.rest), "MEAN_CONT": fit.mean_shape}, {}),
        _table("FIT_METADATA", {"LOS_ID": numbers}, {"FITORDER": _ORDER}),
    ]


def _rejections(rejected: Sequence[tuple[Source, str]]) -> bytes:
    ra, dec, redshift = np.reshape([(*s.position, s.redshift) for s, _ in rejected], (-1, 3)).T
    columns = {
        "LOS_ID": np.array([source.number for source, _ in rejected], dtype=np.int64),
        "RA": np.radians(ra),
        "DEC": np.radians(dec),
        "Z": redshift,
        "REJECTION_STATUS": np.array([reason for _, reason in rejected], dtype="S100"),
    }
    return _table("rejection_log", columns, {})


def _is_ours(file: Path) -> bool:
    try:
        with gzip.open(file) as stream:
            return _MARK.encode() in stream.read(padded(1))
    except (OSError, EOFError):
        return False


def _write(path: Path, tables: Iterable[bytes]) -> None:
    primary: _Cards = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True, _MARK: __version__}
    with atomic_path(path) as scratch, gzip.open(scratch, "wb", compresslevel=1) as stream:
        stream.write(_header(primary))
        stream.writelines(tables)


def _table(name: str, columns: Mapping[str, Array], cards: _Cards) -> bytes:
    """A binary table with its header. The columns must hold 64-bit numbers or bytes."""
    types = [(label, values.dtype.newbyteorder(">")) for label, values in columns.items()]
    rows = np.rec.fromarrays(list(columns.values()), np.dtype(types))
    layout: dict[str, str | int] = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2}
    layout |= {"NAXIS1": rows.itemsize, "NAXIS2": len(rows), "PCOUNT": 0, "GCOUNT": 1}
    layout["TFIELDS"] = len(columns)
    for n, (label, kind) in enumerate(types, 1):
        form = {"f": "D", "i": "K", "S": f"{kind.itemsize}A"}[kind.kind]
        layout |= {f"TTYPE{n}": label, f"TFORM{n}": form}
    data = rows.tobytes()
    return _header({**layout, "EXTNAME": name, **cards}) + data.ljust(padded(len(data)), b"\0")


def _header(cards: _Cards) -> bytes:
    text = ""
    for key, value in cards.items():
        name = f"HIERARCH {key} " if len(key) > 8 else key.ljust(8)
        text += f"{name}= {_value(value)}".ljust(80)
    text += "END"
    return text.ljust(padded(len(text))).encode("ascii")


def _value(value: str | int | float) -> str:
    if isinstance(value, str):
        return f"'{value:<8}'"
    if isinstance(value, bool):
        return ("T" if value else "F").rjust(20)
    return f"{value:>20}" if isinstance(value, int) else f"{value:.16E}"
