"""What the two commands for resolved spectra share: their options, and the tables they write."""

import argparse
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mfinv._support import atomic_path, check_writable, non_negative, positive
from mfinv._version import __version__
from mfinv.analysis.eos import pixel_width
from mfinv.cli._defaults import rounded
from mfinv.cli._reading import refuse_overwriting
from mfinv.errors import InputError
from mfinv.models import Instrument
from mfinv.survey import Survey

_FORMATS: dict[str, dict[str, Any]] = {
    ".fits": {"format": "fits"},
    ".ecsv": {"format": "ascii.ecsv"},
    ".csv": {"format": "ascii.csv"},
    ".txt": {"format": "ascii.commented_header"},
    ".h5": {"format": "hdf5", "path": "table"},
}
_FINE_PIXEL = 6.0  # km/s: finer ones widen no hydrogen line by more than 2%


def add_output_arguments(parser: argparse.ArgumentParser, default: str) -> argparse._ArgumentGroup:
    """Add the options that name a table and its picture."""
    group = parser.add_argument_group("output")
    kinds = f"{', '.join(_FORMATS)} (default: {default})"
    group.add_argument("-o", "--output", default=default, metavar="TABLE", help=kinds)
    picture = group.add_mutually_exclusive_group()
    picture.add_argument("--picture", metavar="FILE", help="(default: the table's name.png)")
    picture.add_argument("--no-picture", action="store_true", help="draw nothing")
    group.add_argument("--save", metavar="FILE", help="also save the fit, for mfinv.load")
    return group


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


def checked_outputs(arguments: argparse.Namespace) -> str | None:
    """Refuse now whatever would fail after the fit, and return the picture's name."""
    if Path(arguments.output).suffix.lower() not in _FORMATS:
        raise InputError(f"cannot write {arguments.output}: it must end in {', '.join(_FORMATS)}")
    picture = None
    if not arguments.no_picture:
        from mfinv.plot import picture_format

        picture = str(arguments.picture or Path(arguments.output).with_suffix(".png"))
        picture_format(picture)
    for path in filter(None, (arguments.output, arguments.save)):
        check_writable(path)
    refuse_overwriting(arguments, arguments.output, picture, arguments.save)
    if arguments.amplitude is not None:
        positive(arguments.amplitude, "--amplitude")
    return picture


def instrument_of(survey: Survey, arguments: argparse.Namespace) -> Instrument:
    """The instrument that the options, the files and the pixels describe."""
    if (width := arguments.pixel_width) is None:
        width = rounded(spacing) if (spacing := pixel_width(survey)) >= _FINE_PIXEL else 0.0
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
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        else:
            words.append(" ".join([f"--{flag}", *map(str, np.ravel(value))]))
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
    with atomic_path(path) as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore", VerifyWarning)  # of long keywords
        warnings.filterwarnings("ignore", "table contains column")  # HDF5 has no units
        table.write(scratch, **_FORMATS[Path(path).suffix.lower()])
