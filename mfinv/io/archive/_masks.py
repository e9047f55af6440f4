"""What to leave out of a spectrum: sky lines, catalogued damped lines, and a quasar's outflows."""

import functools
from collections import Counter
from collections.abc import Iterable

import numpy as np

from mfinv._support import Bools, Floats, PathLike, counted
from mfinv.continuum import LEAST_TRANSMISSION, damped_transmission
from mfinv.continuum.survey import Exposure, Forest
from mfinv.errors import InputError
from mfinv.io.archive._matching import Catalogue, Companions, spectra
from mfinv.io.formats import Log, Needs, Range, TableOptions, open_source, read_rows
from mfinv.parallel import Team
from mfinv.sky import LYMAN_ALPHA, SPEED_OF_LIGHT
from mfinv.survey import becker_mean_flux

Absorbers = frozenset[tuple[str, int]]  # rows of the catalogues "dlas" and "bals"

# Observed, in the source's frame, and in the frame of each of its damped lines.
_FRAMES = ("OBS", "RF", "RF_DLA")
_SKY_LINE = 10**1.5e-4  # BOSS masks a listed wavelength up to this ratio, 1.5 pixels, either way
_SPIKE = 5.0  # σ beyond the range of flux that a forest can have
_AROUND_A_SPIKE = 30  # pixels on each side, which show whether it is an emission line's peak
_LOG_COLUMNS = (12.0, 24.0)
_SAME_ABSORBER = 500.0  # km/s, within which two rows list one damped line
_NEEDS: dict[str, Needs] = {
    "dlas": {"Z_DLA": ["absorber_z"], "NHI": ["log_column"]},
    "bals": {"VMIN_CIV_450 or VMIN": ["vmin"], "VMAX_CIV_450 or VMAX": ["vmax"]},
}
_REASONS = {"bals": "in a catalogued outflow (BAL)", "dlas": "in a catalogued damped line"}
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
    """All the masks that were asked for, on forests between ``ends`` in the sources' frame.

    Sky lines and spikes belong to a spectrum. Absorbers belong to its source, so they are masked
    once all of the source's spectra are together.
    """

    def __init__(
        self, observed: Iterable[Range], given: Companions, ends: Range, options: TableOptions
    ) -> None:
        lines = [] if given.sky_mask is None else _lines(given.sky_mask, options.decimal)
        self._ends, self._observed = ends, np.reshape(list(observed), (-1, 2))
        self._ranges = {
            frame: np.reshape([line[1:] for line in lines if line[0] == frame], (-1, 2))
            for frame in _FRAMES
        }
        self.catalogues = {
            option: Catalogue(getattr(given, option), option, needs, options)
            for option, needs in _NEEDS.items()
            if getattr(given, option) is not None
        }
        if "dlas" in self.catalogues:
            self._damped_lines = _damped_lines(self.catalogues["dlas"])
        if "bals" in self.catalogues:
            self._speeds = _paired(self.catalogues["bals"], "vmin", "vmax", "km/s")
        self._dropped: Counter[str] = Counter()  # the forests' pixels, by reason
        # The forests' pixels that each option covers, whether or not they were dropped already.
        is_given = {"mask": len(self._observed), "sky_mask": len(lines)}
        self._covered = {option: 0 for option in is_given if is_given[option]}
        self._covered |= dict.fromkeys(self.catalogues, 0)

    def of_spectrum(self, spectrum: Exposure, redshift: float) -> Exposure:
        """The spectrum with no weight in its spikes and its masked ranges of wavelength."""
        at, flux, ivar = spectrum
        inside = slice(*np.searchsorted(at, np.multiply(self._ends, 1 + redshift)))
        is_spike = np.zeros(len(at), dtype=bool)
        is_spike[inside] = _spikes(spectrum.part(inside))
        is_listed = np.zeros(len(at), dtype=bool)
        sky = np.vstack([self._ranges["OBS"], self._ranges["RF"] * (1 + redshift)])
        for option, ranges in (("mask", self._observed), ("sky_mask", sky)):
            if len(ranges):
                is_within = _within(at, ranges)
                self._covered[option] += int(is_within[inside].sum())
                is_listed |= is_within
        keep = np.ones(len(at), dtype=bool)
        for reason, is_masked in (
            ("masked by the pipeline", ivar == 0),
            ("a spike, such as a cosmic ray", is_spike),
            ("in a masked range of wavelength", is_listed),
        ):
            self._dropped[reason] += int(np.count_nonzero(keep[inside] & is_masked[inside]))
            keep &= ~is_masked
        return Exposure(at, flux, ivar * keep)

    def absorbers(self, numbers: set[int], position: Range) -> Absorbers:
        """The rows that are listed for a spectrum."""
        return frozenset(
            (option, row)
            for option, catalogue in self.catalogues.items()
            for row in catalogue.match(numbers, position)
        )

    def of_source(self, forest: Forest, absorbers: Absorbers) -> Forest:
        """The forest with no weight in its absorbers, and their damping wings corrected."""
        for option, passing in (("bals", self._outflows), ("dlas", self._damping)):
            rows = sorted(row for name, row in absorbers if name == option)
            if rows:
                transmission = functools.partial(passing, rows, forest.redshift)
                is_core = transmission(forest.pixels.wavelength) <= LEAST_TRANSMISSION
                self._covered[option] += int(is_core.sum())
                self._dropped[_REASONS[option]] += int((forest.pixels.ivar[is_core] > 0).sum())
                forest = forest.behind(transmission)
        return forest

    def has_damped_lines(self, team: Team) -> bool:
        """Whether a catalogue lists any for these spectra. If not, they must be looked for."""
        return "dlas" in self.catalogues and bool(self.catalogues["dlas"].ways(team))

    def report(self, log: Log, team: Team) -> None:
        """Say what every mask dropped, and warn of one that did nothing."""
        for option, n_pixels in self._covered.items():
            catalogue = self.catalogues.get(option)
            n_matched = catalogue.ways(team).total() if catalogue else 0
            if catalogue and not n_matched:
                instead = "; damped lines were looked for instead" if option == "dlas" else ""
                log.warn(
                    f"{catalogue.name}: no row matches a spectrum; {catalogue.tried()}{instead}"
                )
            elif not team.sum(n_pixels):
                hint = "" if catalogue else "; its wavelengths must be in Å"
                log.warn(f"the option '{option}' masks no pixel of any forest{hint}")
            if catalogue and n_matched:
                log.note(f"{catalogue.name} has rows for {spectra(n_matched)}")
        log.dropped += self._dropped

    def _outflows(self, rows: list[int], redshift: float, wavelength: Floats) -> Floats:
        """No light counts within the troughs of some rows of ``bals``."""
        speeds = self._speeds[rows].reshape(-1, 2)
        speeds = speeds[np.ptp(speeds, axis=1) > 0]  # rows are padded with pairs of −1, 0 or NaN
        # An outflow comes towards us, whichever sign a catalogue gives to that.
        shifts = 1 - speeds * np.sign(speeds.sum(axis=1, keepdims=True)) / SPEED_OF_LIGHT
        ranges = np.sort(shifts) * _OUTFLOW_LINES[:, None, None] * (1 + redshift)
        return 1.0 - _within(wavelength, np.reshape(ranges, (-1, 2)))

    def _damping(self, rows: list[int], _: float, wavelength: Floats) -> Floats:
        """The light that passes some rows of ``dlas``, and the lines masked in their frames."""
        lines = self._damped_lines[rows].reshape(-1, 2)
        lines = lines[(lines[:, 0] > 0) & (lines[:, 1] > _LOG_COLUMNS[0])]
        passed, done = np.ones(len(wavelength)), list[float]()
        # A catalogue may list a line again for each spectrum. The strongest of such rows is used.
        for redshift, log_column in lines[np.argsort(-lines[:, 1])].tolist():
            reach = (1 + redshift) * _SAME_ABSORBER / SPEED_OF_LIGHT
            if all(abs(redshift - other) > reach for other in done):
                passed *= damped_transmission(wavelength, redshift, log_column)
                passed[_within(wavelength, self._ranges["RF_DLA"] * (1 + redshift))] = 0
                done.append(redshift)
        return passed


def _paired(catalogue: Catalogue, first: str, second: str, unit: str | None = None) -> Floats:
    """Two columns, which may hold lists, as an array (rows, absorbers, 2)."""
    columns = [catalogue.table.lists(field, unit=unit) for field in (first, second)]
    labels = " and ".join(catalogue.table.columns(field)[0].label for field in (first, second))
    if columns[0].shape != columns[1].shape:
        raise InputError(f"{catalogue.name}: columns {labels} list unequal counts of numbers")
    pairs = np.stack(columns, axis=-1)
    pairs[np.isinf(pairs)] = np.nan
    halves = np.flatnonzero((np.isnan(pairs).sum(axis=-1) == 1).any(axis=1))
    if len(halves):
        catalogue.warnings.append(
            f"one of {labels} is missing in {counted(len(halves), 'row')}, from "
            f"{catalogue.table.table.place(halves[0])} on; those absorbers were not masked"
        )
    return pairs


def _damped_lines(catalogue: Catalogue) -> Floats:
    lines = _paired(catalogue, "absorber_z", "log_column")
    if len(lines) and np.isnan(lines.sum(axis=-1)).all():
        raise InputError(f"{catalogue.name}: no row has both a redshift and an NHI")
    if (lines[..., 1] > _LOG_COLUMNS[1]).any():
        raise InputError(
            f"{catalogue.name}: NHI reaches {np.nanmax(lines[..., 1]):g}, but must be the "
            "logarithm of the column density in cm⁻²"
        )
    return lines


def _spikes(forest: Exposure) -> Bools:
    """The pixels above 1.5 times the continuum, or below −0.5 times it.

    A forest only takes light away, so its brightest pixels show about where the continuum is. A
    thick one has no clear pixel, and there the usual mean flux shows it.
    """
    at, flux, ivar = forest
    sizes = np.abs(flux[ivar > 0])
    if not len(sizes):
        return ivar > 0
    bright = np.sort(sizes)[int(0.9 * len(sizes))]
    continuum = np.full(len(flux), bright)

    def is_beyond() -> Bools:
        return np.asarray((np.abs(flux - continuum / 2) - continuum) * np.sqrt(ivar) > _SPIKE)

    suspects = np.flatnonzero(is_beyond())
    if not len(suspects):
        return np.zeros(len(flux), dtype=bool)
    usual = float(becker_mean_flux(at[-1] / LYMAN_ALPHA - 1))
    continuum[:] = max(bright, np.minimum(sizes, bright).mean() / usual)
    for pixel in suspects:
        around = flux[max(pixel - _AROUND_A_SPIKE, 0) : pixel + _AROUND_A_SPIKE + 1]
        continuum[pixel] = max(continuum[pixel], np.median(around))
    return is_beyond()


def _within(wavelength: Floats, ranges: Floats) -> Bools:
    """Whether each of the rising wavelengths is in any of the ranges, which may overlap."""
    n = len(wavelength) + 1
    opened = np.bincount(wavelength.searchsorted(ranges[:, 0]), minlength=n)
    closed = np.bincount(wavelength.searchsorted(ranges[:, 1], "right"), minlength=n)
    return np.asarray(np.cumsum(opened - closed)[:-1] > 0)


def _lines(path: PathLike, decimal: str | None) -> list[tuple[str, float, float]]:
    """A file of lines to mask, as frames and ranges in Å.

    In picca's, each row has a name, two wavelengths and a frame. In BOSS's it has one wavelength.
    """
    source, lines = open_source(path), list[tuple[str, float, float]]()
    if source.kind != "text":
        raise source.error("a mask of lines must be text, with rows such as: sky 5570.5 5590 OBS")
    rows = read_rows(source, decimal)
    has_ranges = any(sum(isinstance(cell, float) for cell in cells) > 1 for cells in rows.values())
    for number, cells in rows.items():
        ends = [cell for cell in cells if isinstance(cell, float)][-2:]
        frames = [cell.upper() for cell in map(str, cells) if cell.upper() in _FRAMES]
        if ends and not has_ranges:
            ends = [ends[0] / _SKY_LINE, ends[0] * _SKY_LINE]
        if len(ends) == 2 and (frames or isinstance(cells[-1], float)):
            if not 0 < ends[0] <= ends[1] < np.inf:
                raise source.error(f"line {number}: the wavelengths must be positive, and rise")
            lines.append((frames[0] if frames else "OBS", ends[0], ends[1]))
        elif lines or frames or len(ends) == 2:  # or else it is a title or a header
            raise source.error(
                f"line {number} is not a name, two wavelengths and one of {', '.join(_FRAMES)}"
            )
    if not lines:
        raise source.error("it lists no range of wavelength to mask")
    return lines
