"""What the two commands for resolved spectra share: their options, reading and tables."""

from __future__ import annotations

import argparse
import contextlib
import io
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mfinv._support import Floats, atomic_hdf5, atomic_path, non_negative, positive
from mfinv._version import __version__
from mfinv.cli import _outputs
from mfinv.cli._flags import flag_of
from mfinv.cli._reading import read_survey, table_options
from mfinv.errors import InputError, MfinvWarning
from mfinv.io import Spectrum, convert, read, read_spectrum
from mfinv.io.formats import find_files
from mfinv.io.surveys import FOREST
from mfinv.survey import Survey

if TYPE_CHECKING:  # these are slow to load, so each function imports what it runs
    from mfinv.continuum import Trough
    from mfinv.models import Instrument

_FORMATS = {
    ".fits": "fits",
    ".ecsv": "ascii.ecsv",
    ".csv": "ascii.csv",
    ".txt": "ascii.commented_header",
    ".h5": "hdf5",
}
_FINE_PIXEL = 6.0  # km/s: finer ones widen no hydrogen line by more than 2%
_MARGIN = 0.05  # of the wavelength: the strongest damped line takes under 10% from further away
_EVERYWHERE = (1.0, 1e5)  # Å: a forest that cuts nothing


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


@dataclass(frozen=True, eq=False)
class Resolved:
    """A survey to fit, and what was taken out of its first sightline.

    ``source`` is that sightline as it was observed, if it has a continuum or a trough to show.
    ``wings`` is what each of the survey's pixels was divided by for the troughs.
    """

    survey: Survey
    troughs: tuple[Trough, ...]
    source: Spectrum | None
    wings: Floats


def read_resolved(arguments: argparse.Namespace) -> Resolved:
    """Read what the options describe."""
    from mfinv.continuum import cleared, troughs_in

    if not (arguments.forest or arguments.wavelength or arguments.redshift):
        # Naming the forest lets the redshift that the file states cut the spectrum.
        arguments = argparse.Namespace(**vars(arguments) | {"forest": list(FOREST)})
    survey = read_survey(arguments)
    if survey.quantity == "delta":
        survey = convert(survey, "flux")
    if survey.quantity != "flux":
        return Resolved(survey, (), None, np.ones(survey.n_pixels))
    around, continuum = survey, None
    frame = survey.frame
    raw = _spectrum_in(arguments) if frame is not None and frame.ra is None else None
    if frame is not None and raw is not None:
        around, continuum = _surroundings(arguments, raw, frame.wavelength(survey.z))
    troughs = troughs_in(around) if arguments.drop_troughs else [()]
    source = None
    if frame is not None and around.frame is not None and (troughs[0] or continuum is not None):
        first, scale = around.pixels_of(0), 1 if continuum is None else continuum
        flux, sigma = around.values[first] * scale, around.sigma[first] * scale
        source = Spectrum(around.frame.wavelength(around.z[first]), flux, sigma, continuum)
    forest, divisor = cleared(survey, troughs)
    return Resolved(forest, troughs[0], source, divisor[~np.isnan(divisor)])


def _spectrum_in(arguments: argparse.Namespace) -> Spectrum | None:
    """The file as it stands, if there is one and it holds a spectrum."""
    options = {"continuum": arguments.continuum, **table_options(arguments)}
    paths = list(find_files(arguments.files))
    if len(paths) == 1:
        # Reading the survey has already given any warning.
        with _quietly(), contextlib.suppress(InputError):
            return read_spectrum(paths[0], arguments.error, **options)
    return None


def _surroundings(
    arguments: argparse.Namespace, raw: Spectrum, kept: Floats
) -> tuple[Survey, Floats | None]:
    """The pixels in and around those that were kept, and the continuum that they were divided by.

    A damped line darkens the pixels that are kept even if a cut or a mask hides its core.
    """
    with _quietly():
        around = read(
            raw,
            wavelength=(kept[0] * (1 - _MARGIN), kept[-1] * (1 + _MARGIN)),
            forest=_EVERYWHERE,
            quasar_redshift=arguments.quasar_redshift,
            cosmology=arguments.cosmology,
            bin_width=arguments.bin_width,
        )
    assert around.frame is not None and raw.sigma is not None
    # The reader divides σ by the continuum too, and σ, unlike the flux, is never zero.
    edges = (raw.wavelength[1:] + raw.wavelength[:-1]) / 2
    continuum = raw.sigma[np.searchsorted(edges, around.frame.wavelength(around.z))] / around.sigma
    return around, None if np.allclose(continuum, 1) else continuum


def _quietly() -> contextlib.AbstractContextManager[None]:
    return warnings.catch_warnings(action="ignore", category=MfinvWarning)


def instrument_of(survey: Survey, arguments: argparse.Namespace) -> Instrument:
    """The instrument that the options, the files and the pixels describe."""
    from mfinv.analysis.eos import pixel_width
    from mfinv.mapping import rounded
    from mfinv.models import Instrument

    width, fwhm = arguments.pixel_width, arguments.fwhm
    if width is None:
        spacing = pixel_width(survey)
        width = rounded(spacing) if spacing >= _FINE_PIXEL else 0.0
    if fwhm is None:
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
        buffer = io.BytesIO() if kind == "fits" else io.StringIO()
        table.write(buffer, format=kind)
    content = buffer.getvalue()
    with atomic_path(path) as scratch:
        scratch.write_bytes(content if isinstance(content, bytes) else content.encode())
