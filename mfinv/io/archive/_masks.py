"""What to leave out of a spectrum: sky lines, catalogued damped lines, and a quasar's outflows."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from mfinv._support import Bools, Floats, Ints, PathLike
from mfinv.continuum import LEAST_TRANSMISSION, damped_transmission, without_wings
from mfinv.continuum.survey import Exposure
from mfinv.errors import InputError
from mfinv.io.archive._companions import Companions
from mfinv.io.archive._tables import Catalogue
from mfinv.io.formats import Range, open_source, parse_number
from mfinv.sky import SPEED_OF_LIGHT

# Observed, in the source's frame, and in the frame of each of its damped lines.
_FRAMES = ("OBS", "RF", "RF_DLA")
_SPIKE = 5.0  # a spike exceeds this many times a forest's bright pixels, by as many σ
_LOG_COLUMNS = (15.0, 24.0)
# In Å, the lines in which an outflow seen in C IV also absorbs: those that picca masks.
_OUTFLOW_LINES = np.array(
    [
        *(949.7, 972.5, 1025.7, 1216.1),  # H I
        *(977.0, 1175.0, 1549.0),  # C III, C IV
        *(989.9, 1240.81),  # N III, N V
        *(1031.0, 1037.0, 1039.0),  # O VI, O I
        *(1062.0, 1074.0, 1117.0, 1128.0),  # S IV, P V
        *(1394.0, 1403.0),  # Si IV
    ]
)


class Masks:
    """All the masks that were asked for.

    ``dropped`` counts the forests' pixels by reason, and ``matched`` the spectra by catalogue.
    """

    def __init__(self, observed: Iterable[Range], given: Companions, decimal: str | None) -> None:
        sky_mask, dlas, bals = given.sky_mask, given.dlas, given.bals
        lines = [("OBS", *ends) for ends in observed]
        lines += [] if sky_mask is None else _lines(sky_mask)
        self._ranges = {
            frame: np.reshape([line[1:] for line in lines if line[0] == frame], (-1, 2))
            for frame in _FRAMES
        }
        self.dlas = None if dlas is None else Catalogue(dlas, "dlas", ("DLACAT",), decimal)
        if self.dlas:
            self._redshifts = self.dlas.numbers("Z_DLA", "Z_ABS", "Z", "REDSHIFT")
            self._log_columns = self.dlas.numbers("NHI", "NHI_DLA", "LOGNHI", "LOG_NHI")
            if self.dlas.n_rows and np.isnan(self._redshifts + self._log_columns).all():
                raise InputError(f"{self.dlas.name}: no row has both a redshift and an NHI")
            if (self._log_columns > _LOG_COLUMNS[1]).any():
                raise InputError(
                    f"{self.dlas.name}: NHI reaches {np.nanmax(self._log_columns):g}, but must be "
                    "the logarithm of the column density in cm⁻²"
                )
        extensions = ("BALCAT", "QSO_CAT", "ZCATALOG")
        self.bals = None if bals is None else Catalogue(bals, "bals", extensions, decimal)
        if self.bals:
            self._velocities = [
                self.bals.numbers(f"{end}_CIV_450", f"{end}_CIV_2000", end)
                for end in ("VMAX", "VMIN")
            ]
        self.dropped: Counter[str] = Counter()
        self.matched: Counter[str] = Counter()

    def apply(
        self,
        spectrum: Exposure,
        identifiers: Mapping[str, int],
        position: Range,
        redshift: float,
        forest: Range,
    ) -> Exposure:
        """The spectrum with no weight in its masked pixels, and its damping wings corrected."""
        at, flux, ivar = spectrum
        inside = slice(*np.searchsorted(at, np.multiply(forest, 1 + redshift)))
        masks = {"masked by the pipeline": ivar == 0}
        masks["a spike, such as a cosmic ray"] = _spikes(spectrum, inside)
        lines = np.vstack([self._ranges["OBS"], self._ranges["RF"] * (1 + redshift)])
        if len(lines):
            masks["in a masked range of wavelength"] = _within(at, lines)
        if self.bals and len(rows := self.bals.match(identifiers, position).rows):
            self.matched["bals"] += 1
            masks["in a catalogued outflow (BAL)"] = _within(at, self._outflows(rows, redshift))
        if self.dlas and len(rows := self.dlas.match(identifiers, position).rows):
            self.matched["dlas"] += 1
            passed = self._transmission(rows, at)
            masks["in a catalogued damped line"] = passed <= LEAST_TRANSMISSION
            flux, ivar = without_wings(flux, ivar, passed)
        keep = np.ones(len(at), dtype=bool)
        for reason, is_masked in masks.items():
            self.dropped[reason] += int(np.count_nonzero(keep[inside] & is_masked[inside]))
            keep &= ~is_masked
        return Exposure(at, flux, ivar * keep)

    def _outflows(self, rows: Ints, redshift: float) -> Floats:
        """The ranges of observed wavelength that some rows of ``bals`` absorb."""
        speeds = np.column_stack([each[rows].ravel() for each in self._velocities])
        shifts = 1 - speeds[speeds.min(axis=1) >= 0] / SPEED_OF_LIGHT  # −1 pads the rows
        ranges = np.sort(shifts) * _OUTFLOW_LINES[:, None, None] * (1 + redshift)
        return np.reshape(ranges, (-1, 2))

    def _transmission(self, rows: Ints, wavelength: Floats) -> Floats:
        """The light that passes some rows of ``dlas``, and the lines masked in their frames."""
        passed = np.ones(len(wavelength))
        absorbers = np.stack([self._redshifts[rows], self._log_columns[rows]], axis=-1)
        for redshift, log_column in absorbers.reshape(-1, 2).tolist():
            if redshift > 0 and log_column > _LOG_COLUMNS[0]:
                passed *= damped_transmission(wavelength, redshift, log_column)
                passed[_within(wavelength, self._ranges["RF_DLA"] * (1 + redshift))] = 0
        return passed


def _spikes(spectrum: Exposure, forest: slice) -> Bools:
    """The forest's pixels that no continuum explains. One would be enough to spoil a stack."""
    _, flux, ivar = spectrum.part(forest)
    found, sizes = np.zeros(len(spectrum.flux), dtype=bool), np.abs(flux[ivar > 0])
    if len(sizes):
        bright = np.partition(sizes, rank := int(0.9 * len(sizes)))[rank]
        found[forest] = (np.abs(flux) - _SPIKE * bright) * np.sqrt(ivar) > _SPIKE
    return found


def _within(wavelength: Floats, ranges: Floats) -> Bools:
    """Whether each of the rising wavelengths is in any of the ranges, which may overlap."""
    n = len(wavelength) + 1
    opened = np.bincount(wavelength.searchsorted(ranges[:, 0]), minlength=n)
    closed = np.bincount(wavelength.searchsorted(ranges[:, 1], "right"), minlength=n)
    return np.asarray(np.cumsum(opened - closed)[:-1] > 0)


def _lines(path: PathLike) -> list[tuple[str, float, float]]:
    """picca's file of lines to mask: on each row a name, two wavelengths in Å and a frame."""
    source, lines = open_source(path), list[tuple[str, float, float]]()
    if source.kind != "text":
        raise source.error("a mask of lines must be text, with rows such as: sky 5570.5 5590 OBS")
    for number, line in enumerate(source.text().split("\n"), 1):
        text = line.partition("#")[0].replace('"', " ").strip()
        has_decimal_commas = re.search(r"\d,\d*[\s;|]+\d", text)
        marks = r"[\s;|]+" if has_decimal_commas else r"[\s;|,]+"
        cells = [cell for cell in re.split(marks, text) if cell]
        frame = cells.pop().upper() if cells and cells[-1].upper() in _FRAMES else ""
        ends = [parse_number(cell.replace(",", "."), ".") for cell in cells[-2:]]
        if len(ends) == 2 and None not in ends:
            low, high = (end or 0.0 for end in ends)
            if not 0 < low <= high:
                raise source.error(f"line {number}: the wavelengths must be positive, and rise")
            lines.append((frame or "OBS", low, high))
        # Above the first row, a line with no numbers is a title or a header.
        elif cells and (lines or frame or any(cell[0].isdigit() for cell in cells[-3:-1])):
            raise source.error(
                f"line {number} is not a name, two wavelengths and one of {', '.join(_FRAMES)}"
            )
    if not lines:
        raise source.error("it lists no range of wavelength to mask")
    return lines
