"""What the two commands for resolved spectra share: their options, and the tables they write."""

import argparse
import io
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mfinv._support import atomic_hdf5, atomic_path, non_negative, positive
from mfinv._version import __version__
from mfinv.analysis.eos import pixel_width
from mfinv.cli import _outputs
from mfinv.cli._flags import flag_of
from mfinv.errors import InputError
from mfinv.mapping import rounded
from mfinv.models import Instrument
from mfinv.survey import Survey

_FORMATS = {
    ".fits": "fits",
    ".ecsv": "ascii.ecsv",
    ".csv": "ascii.csv",
    ".txt": "ascii.commented_header",
    ".h5": "hdf5",
}
_FINE_PIXEL = 6.0  # km/s: finer ones widen no hydrogen line by more than 2%


def add_output_arguments(parser: argparse.ArgumentParser, default: str) -> argparse._ArgumentGroup:
    """Add the options that name a table and its picture."""
    return _outputs.add_output_arguments(parser, "table", default, ", ".join(_FORMATS))


def add_line_arguments(group: argparse._ArgumentGroup) -> None:
    """Add the options of the lines' strength and shape, and of the noise."""
    group.add_argument(
        "--amplitude",
        type=float,
        metavar="A",
        help="the optical depth at the mean density (default: from the mean flux)",
    )
    group.add_argument(
        "--profile", choices=("gaussian", "voigt"), default="gaussian", help="(default: gaussian)"
    )
    group.add_argument(
        "--fwhm", type=float, metavar="V", help="the resolution in km/s (default: the file's, or 0)"
    )
    group.add_argument(
        "--pixel-width",
        type=float,
        metavar="V",
        help=f"in km/s (default: the pixels' spacing, or 0 if that is under {_FINE_PIXEL:g})",
    )
    group.add_argument(
        "--robust",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="set aside metal lines and other outliers (default: yes)",
    )
    group.add_argument(
        "--drop-troughs",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="find damped lines, drop their troughs and correct their wings (default: yes)",
    )


def check_arguments(arguments: argparse.Namespace) -> None:
    """Refuse now whatever would fail after the fit."""
    if Path(arguments.output).suffix.lower() not in _FORMATS:
        raise InputError(f"cannot write {arguments.output}: it must end in {', '.join(_FORMATS)}")
    _outputs.check_outputs(arguments, "output", "picture", "save")
    if arguments.amplitude is not None:
        positive(arguments.amplitude, "--amplitude")


def instrument_of(survey: Survey, arguments: argparse.Namespace) -> Instrument:
    """The instrument that the options, the files and the pixels describe."""
    if (width := arguments.pixel_width) is None:
        spacing = pixel_width(survey)
        width = rounded(spacing) if spacing >= _FINE_PIXEL else 0.0
    if (fwhm := arguments.fwhm) is None:
        stated = np.empty(0) if survey.fwhm is None else survey.fwhm[survey.fwhm > 0]
        fwhm = rounded(float(np.median(stated)), 3) if len(stated) else 0.0
    return Instrument(non_negative(fwhm, "--fwhm"), non_negative(width, "--pixel-width"))


def line_settings(instrument: Instrument, arguments: argparse.Namespace) -> dict[str, Any]:
    """The values of the options that :func:`add_line_arguments` adds, but for the amplitude."""
    widths = {"fwhm": instrument.fwhm, "pixel_width": instrument.pixel_width}
    switches = {"robust": arguments.robust, "drop_troughs": arguments.drop_troughs}
    return {"profile": arguments.profile, **widths, **switches}


def as_options(settings: Mapping[str, Any]) -> str:
    """The words that would give these settings again."""
    words = []
    for name, value in settings.items():
        flag = flag_of(name)
        if isinstance(value, bool):
            words.append(flag if value else f"--no-{flag[2:]}")
        else:
            words.append(" ".join([flag, *map(str, np.ravel(value))]))
    return " ".join(words)


def write_table(
    path: str, columns: Mapping[str, Any], units: Mapping[str, str], header: Mapping[str, Any]
) -> None:
    """Write columns, whole or not at all. Plain text and CSV have no room for the header."""
    from astropy.io.fits.verify import VerifyWarning
    from astropy.table import Table

    table = Table(dict(columns), units={name: units[name] for name in units if name in columns})
    # FITS headers hold only ASCII, and no infinity.
    table.meta = {
        name: ascii(str(value))[1:-1] if isinstance(value, str) or value == np.inf else value
        for name, value in {"mfinv_version": __version__, **header}.items()
    }
    kind = _FORMATS[Path(path).suffix.lower()]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VerifyWarning)  # of long keywords
        warnings.filterwarnings("ignore", "table contains column")  # HDF5 has no units
        if kind == "hdf5":
            with atomic_hdf5(path) as file:
                table.write(file, format=kind, path="table")
            return
        # Made in memory, as astropy can miss a failed write.
        table.write(buffer := io.BytesIO() if kind == "fits" else io.StringIO(), format=kind)
    content = buffer.getvalue()
    with atomic_path(path) as scratch:
        scratch.write_bytes(content if isinstance(content, bytes) else content.encode())
