"""Send each file to the reader for its format."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from mfinv._support import PathLike, Progress, require_memory
from mfinv.errors import InputError
from mfinv.io.archive import Companions, RawForests
from mfinv.io.formats import (
    WAVELENGTHS,
    Log,
    Range,
    TableOptions,
    UnrecognisedFile,
    find_files,
    open_source,
    read_fits_table,
    read_hdus,
    read_table,
)
from mfinv.io.spectra import Spectrum, spectrum_of
from mfinv.io.surveys._binary import read_binary
from mfinv.io.surveys._binning import Bins
from mfinv.io.surveys._catalogue import read_catalogue
from mfinv.io.surveys._cuts import Cuts
from mfinv.io.surveys._fake_spectra import is_fake_spectra, read_fake_spectra
from mfinv.io.surveys._forest import forest_of
from mfinv.io.surveys._picca import is_picca, read_picca
from mfinv.io.surveys._pixel_table import read_pixel_table
from mfinv.io.surveys._pixels import Pixels
from mfinv.io.surveys._transmissions import is_transmission, read_transmission
from mfinv.parallel import ALONE, Team

_BYTES_PER_PIXEL = 100.0  # the least that it takes to put them in order


@dataclass
class Reader:
    """Sends each file to the reader for its format."""

    options: TableOptions
    cuts: Cuts
    quasar_redshift: float | None
    forest: Range
    error: PathLike | None
    continuum: PathLike | float | None
    companions: Companions
    log: Log
    team: Team
    bins: Bins | None = None
    n_spectra: int = 0
    n_pixels: int = 0
    has_raw_spectra: bool = False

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

    def read(self, files: PathLike | Iterable[PathLike] | Spectrum) -> dict[str, Pixels]:
        """The pixels of each file. Those of raw spectra wait in ``raw`` for their continua."""
        if isinstance(files, Spectrum):
            self.companions.refuse()
            if self.team.rank:
                return {}
            for note in files.notes:
                self.log.note(note)
            return {files.name: self._kept(self._of_spectrum(files), files.name)}
        found, team = find_files(files, deep=self.raw.quasars is not None), self.team
        paths = [each for each in found.items() if not (each[1] and self.companions.has(each[0]))]
        # Ranks take turns with files, but share the rows of one pixel file.
        rows_shared = (
            team.size > 1 and len(paths) == 1 and open_source(paths[0][0]).kind == "binary"
        )
        own = paths if rows_shared else paths[team.rank :: team.size]
        parts, skipped = {}, []
        with Progress("reading", len(own), "file") as progress:
            for path, is_optional in own:
                try:
                    if self.raw.quasars:
                        self.raw.take_any(open_source(path), is_optional)
                    elif pixels := self._of_file(path, team if rows_shared else ALONE):
                        parts[str(path)] = self._kept(pixels, str(path))
                except UnrecognisedFile as fault:
                    if not is_optional:
                        raise
                    skipped.append(fault)
                    self.log.warn(f"skipped {fault}")
                progress.advance()
        n_parts, n_spectra = team.sum(len(parts)), team.sum(self.n_spectra)
        n_raw = team.sum(self.raw.tally.n_read)
        self.has_raw_spectra = bool(n_raw or self.raw.quasars)
        if not self.has_raw_spectra:
            if not n_parts:
                raise skipped[0] if skipped else InputError("no files were given")
            self.companions.refuse()
        if self.n_spectra and n_parts + n_raw > 1:
            raise _needs_catalogue(list(parts)[-1])
        for name in () if n_spectra else ("quasar_redshift", "error", "continuum"):
            if getattr(self, name) is not None and (n_raw, name) != (1, "quasar_redshift"):
                raise InputError(f"the option '{name}' is for one spectrum alone")
        return parts

    def binned(self, pixels: Pixels, name: str) -> Pixels:
        """The pixels in any bins that were asked for."""
        return pixels if self.bins is None else self.bins.apply(pixels, name, self.log)

    def _kept(self, pixels: Pixels, name: str) -> Pixels:
        pixels = self.binned(self.cuts.apply(pixels, name, self.log), name)
        self.n_pixels += len(pixels.depth)
        require_memory(
            _BYTES_PER_PIXEL * self.n_pixels,
            f"a survey of {self.n_pixels:,} pixels or more",
            "keep a part of it, or combine its pixels with the option 'bin_width'",
        )
        return pixels

    def _of_file(self, path: Path, sharers: Team) -> Pixels | None:
        source = open_source(path)
        if source.kind == "binary":
            return read_binary(source, self.log, sharers)
        if source.kind == "hdf5" and is_fake_spectra(source):
            return read_fake_spectra(source, self.log)
        if source.kind != "fits":
            table = read_table(source, self.options.decimal)
        elif is_picca(hdus := read_hdus(source)):
            return read_picca(hdus, self.log)
        elif is_transmission(hdus):
            return read_transmission(hdus, self.forest, self.log)
        elif not (self.error or self.continuum or self.options.columns) and self.raw.take(hdus):
            return None
        else:
            table = read_fits_table(hdus, self.options.extension)
        if table.first("file") and not table.first("flux", "delta"):
            return read_catalogue(table, self.options, self.forest, self.log)
        table = table.relabelled(self.options.columns)
        # Beside wavelengths and fluxes, a column z is the quasar's redshift.
        has_depths = table.first("z") and not table.first(*WAVELENGTHS)
        if has_depths or table.first("x", "y", "ra", "dec", "delta"):
            return read_pixel_table(table, self.options, self.log)
        spectrum = spectrum_of(table, self.error, self.options, self.log, self.continuum)
        if self.n_spectra:
            raise _needs_catalogue(source.name)
        return self._of_spectrum(spectrum)

    def _of_spectrum(self, spectrum: Spectrum) -> Pixels:
        self.n_spectra += 1
        first, last = spectrum.wavelength[[0, -1]]
        self.log.found[
            f"spectrum of {len(spectrum.flux):,} pixels, {first:.1f} to {last:.1f} Å"
        ] += 1
        if not (self.quasar_redshift or self.cuts.redshift or self.cuts.wavelength):
            self.log.warn(
                "the whole spectrum is taken for forest; cut it with the option 'quasar_redshift' "
                "or the option 'wavelength'"
            )
        unknown = (math.nan, math.nan)
        return forest_of(spectrum, unknown, self.quasar_redshift, self.forest, self.log)


def _needs_catalogue(name: str) -> InputError:
    return InputError(
        f"{name}: a spectrum has no position among other files; list the spectra in a catalogue, "
        "a table with the columns file, ra, dec and redshift, and read that; or, to fit their "
        "continua, give it as the option 'quasars'"
    )
