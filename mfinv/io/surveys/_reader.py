"""Send each file to the reader for its format, and fit the continua of raw spectra."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mfinv._support import Bools, PathLike, Progress, require_memory
from mfinv.errors import InputError
from mfinv.io.archive import Companions, Deltas, RawForests
from mfinv.io.formats import (
    ANGSTROM,
    WAVELENGTHS,
    Log,
    Range,
    Table,
    TableOptions,
    UnrecognisedFile,
    as_range,
    find_files,
    open_source,
    read_hdus,
    read_table,
)
from mfinv.io.spectra import Spectrum, spectrum_of
from mfinv.io.surveys._binning import Bins
from mfinv.io.surveys._cuts import MASKED, Cuts
from mfinv.io.surveys._dachshund import read_binary
from mfinv.io.surveys._forest import forest_of, own_redshift, read_listed_spectra
from mfinv.io.surveys._mean_flux import MeanFlux, mean_flux_at
from mfinv.io.surveys._mocks import (
    is_fake_spectra,
    is_transmission,
    read_fake_spectra,
    read_transmission,
)
from mfinv.io.surveys._picca import is_picca, read_picca
from mfinv.io.surveys._pixel_table import read_pixel_table
from mfinv.io.surveys._pixels import Pixels
from mfinv.parallel import ALONE, Team
from mfinv.sky import LYMAN_ALPHA

_BYTES_PER_PIXEL = 100.0  # the least that it takes to put them in order


@dataclass
class Reader:
    """The options of ``read``, and a count of what has been read with them."""

    options: TableOptions
    cuts: Cuts
    companions: Companions
    log: Log
    team: Team
    forest: Range
    is_forest_given: bool = False
    quasar_redshift: float | None = None
    error: PathLike | None = None
    continuum: PathLike | float | None = None
    bins: Bins | None = None
    n_spectra: int = field(default=0, init=False)  # lone ones, which have no position
    n_pixels: int = field(default=0, init=False)
    has_raw_spectra: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        self.raw = RawForests(
            self.companions,
            self.forest,
            self.cuts.mask,
            self.cuts.holds,
            self.quasar_redshift,
            self.options,
            self.log,
        )
        self.options = self.raw.options  # less what the side tables took of them

    def read(self, files: PathLike | Iterable[PathLike] | Spectrum) -> dict[str, Pixels]:
        """The pixels of each file. Those of raw spectra wait in ``raw`` for their continua."""
        if isinstance(files, Spectrum):
            self.companions.refuse()
            if self.team.rank:
                return {}
            for note in files.notes:
                self.log.note(note)
            return {files.name: self._kept(self._of_spectrum(files), files.name)}
        found = find_files(files, deep=self.raw.quasars is not None)
        team = self.team
        paths = [
            (path, in_folder)
            for path, in_folder in found.items()
            if not (in_folder and self.companions.has(path))
        ]
        # Ranks take turns with files, but share the rows of one pixel file.
        rows_shared = (
            team.size > 1 and len(paths) == 1 and open_source(paths[0][0]).kind == "binary"
        )
        own = paths if rows_shared else paths[team.rank :: team.size]
        parts, skipped = {}, []
        with Progress("reading", len(own), "file") as progress:
            for path, in_folder in own:
                try:
                    pixels = self._of_file(path, in_folder, team if rows_shared else ALONE)
                    if pixels is not None:
                        parts[str(path)] = self._kept(pixels, str(path))
                except UnrecognisedFile as fault:
                    if not in_folder:
                        raise
                    skipped.append(fault)
                    self.log.warn(f"skipped {fault}")
                progress.advance()
        self._check_what_was_read(list(parts), skipped)
        return parts

    def binned(self, pixels: Pixels, name: str) -> Pixels:
        """The pixels in any bins that were asked for."""
        return pixels if self.bins is None else self.bins.apply(pixels, name, self.log)

    def warn_of_idle_mask(self) -> None:
        """Warn of a mask that dropped nothing. Raw spectra are masked, and checked, elsewhere."""
        has_masked = any(reason.startswith(MASKED) for reason in self.log.dropped)
        if self.cuts.mask and not (has_masked or self.has_raw_spectra):
            self.log.warn("the option 'mask' covers no pixel; its ranges are observed, and in Å")

    def _check_what_was_read(self, names: list[str], skipped: list[UnrecognisedFile]) -> None:
        """Refuse an empty set of files, and options that applied to none of them."""
        n_parts, n_spectra = self.team.sum(len(names)), self.team.sum(self.n_spectra)
        n_raw = self.team.sum(self.raw.tally.n_read)
        self.has_raw_spectra = bool(n_raw or self.raw.quasars)
        if not self.has_raw_spectra:
            if not n_parts:
                raise skipped[0] if skipped else InputError("no files were given")
            self.companions.refuse()
        if self.n_spectra and n_parts + n_raw > 1:
            raise _needs_catalogue(names[-1])
        for name, was_used in (
            ("quasar_redshift", n_spectra or n_raw == 1),
            ("error", n_spectra),
            ("continuum", n_spectra),
        ):
            if getattr(self, name) is not None and not was_used:
                raise InputError(f"the option '{name}' is for one spectrum alone")

    def _kept(self, pixels: Pixels, name: str) -> Pixels:
        pixels = self.binned(self.cuts.apply(pixels, name, self.log), name)
        self.n_pixels += len(pixels.depth)
        require_memory(
            _BYTES_PER_PIXEL * self.n_pixels,
            f"a survey of {self.n_pixels:,} pixels or more",
            "keep a part of it, or combine its pixels with the option 'bin_width'",
        )
        return pixels

    def _of_file(self, path: Path, in_folder: bool, sharers: Team) -> Pixels | None:
        """None for a file of raw spectra, which go to ``raw``."""
        source = open_source(path)
        if self.raw.quasars:
            self.raw.take_any(source, in_folder)
            return None
        if source.kind == "binary":
            return read_binary(source, self.log, sharers)
        if source.kind == "hdf5" and is_fake_spectra(source):
            return read_fake_spectra(source, self.log)
        if source.kind == "fits":
            hdus = read_hdus(source)
            if is_picca(hdus):
                return read_picca(hdus, self.log)
            if is_transmission(hdus):
                return read_transmission(hdus, self.forest, self.log)
            wants_plain_table = self.error or self.continuum or self.options.columns
            if not wants_plain_table and self.raw.take(hdus):
                return None
        return self._of_table(read_table(source, self.options.decimal, self.options.extension))

    def _of_table(self, table: Table) -> Pixels:
        """A list of spectra, a table of pixels, or one spectrum."""
        if table.first("file") and not table.first("flux", "delta"):
            return read_listed_spectra(table, self.options, self.forest, self.log)
        table = table.relabelled(self.options.columns)
        # Beside wavelengths and fluxes, a column z is the quasar's redshift.
        has_depths = table.first("z") and not table.first(*WAVELENGTHS)
        if has_depths or table.first("x", "y", "ra", "dec", "delta"):
            return read_pixel_table(table, self.options, self.log)
        spectrum = spectrum_of(table, self.error, self.options, self.log, self.continuum)
        if self.n_spectra:
            raise _needs_catalogue(table.name)
        return self._of_spectrum(spectrum)

    def _of_spectrum(self, spectrum: Spectrum) -> Pixels:
        self.n_spectra += 1
        first, last = spectrum.wavelength[[0, -1]]
        extent = f"{len(spectrum.flux):,} pixels, {first:.1f} to {last:.1f} Å"
        self.log.found[f"spectrum of {extent}"] += 1
        redshift = self.quasar_redshift or own_redshift(spectrum, self.log)
        # A file's own redshift may be an absorber's, so it cuts nothing unless that is asked for.
        cuts_to_forest = redshift and (self.quasar_redshift or self.is_forest_given)
        if not (cuts_to_forest or self.cuts.redshift or self.cuts.wavelength):
            self.log.warn(
                "the whole spectrum is taken for forest; cut it with the option 'quasar_redshift' "
                "or the option 'wavelength'"
            )
        forest, unknown = self.forest if cuts_to_forest else None, (math.nan, math.nan)
        return forest_of(spectrum, unknown, redshift, forest, self.log)


def _needs_catalogue(name: str) -> InputError:
    return InputError(
        f"{name}: a spectrum has no position among other files; list the spectra in a catalogue, "
        "a table with the columns file, ra, dec and redshift, and read that; or, to fit their "
        "continua, give it as the option 'quasars'"
    )


def raw_pixels(reader: Reader, mean_flux: MeanFlux) -> Pixels:
    """Fit the raw spectra that the reader holds."""
    _, pixels, keep = _fitted(reader, mean_flux)
    return pixels.where(keep)


def extract_deltas(
    files: Iterable[PathLike],
    companions: Companions,
    cuts: Cuts,
    forest: Range,
    options: TableOptions,
    team: Team,
) -> tuple[Deltas, Bools, tuple[str, ...]]:
    """The fit of raw spectra, which of its pixels pass the cuts, and the notes."""
    log, ends = Log(), as_range(forest, "forest", ANGSTROM)
    reader = Reader(options, cuts, companions, log, team, forest=ends)
    others = [name for names in team.gather(list(reader.read(files))) for name in names]
    if others:
        raise InputError(
            f"{others[0]}: it is not a raw spectrum of a survey that mfinv knows; any other "
            "spectrum needs a catalogue, with the option 'quasars'"
        )
    deltas, _, keep = _fitted(reader, None)
    log.pool(team)
    if not team.sum(keep.any()):
        raise InputError(f"no usable pixel ({log.drop_summary()})")
    return deltas, keep, log.close()


def _fitted(reader: Reader, mean_flux: MeanFlux) -> tuple[Deltas, Pixels, Bools]:
    """The fit, its pixels, and which of them pass the cuts.

    The cuts in redshift come after the fit, which needs the whole of each forest.
    """
    mean_at = functools.partial(mean_flux_at, given=mean_flux)
    deltas = reader.raw.fit(mean_at, reader.cuts.span, reader.team)
    fit = deltas.fit
    pixels = Pixels(
        deltas.positions,
        np.diff(fit.offsets),
        fit.wavelength / LYMAN_ALPHA - 1,
        fit.delta,
        np.sqrt(fit.variance),
        "delta",
        on_sky=True,
        continuum_sigma=fit.continuum_sigma,
        source_redshift=deltas.redshifts,
        fwhm=deltas.fwhm if reader.team.sum(np.isfinite(deltas.fwhm).any()) else None,
    )
    return deltas, pixels, reader.cuts.passing(pixels, "the raw spectra", reader.log)
