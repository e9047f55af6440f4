"""``mfinv.read``: any supported files in, one survey out."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mfinv._support import PathLike, Progress, one_of, positive
from mfinv.errors import InputError
from mfinv.io.formats import (
    ANGSTROM,
    WAVELENGTHS,
    Log,
    Range,
    TableOptions,
    UnrecognisedFile,
    as_range,
    find_files,
    open_source,
    read_fits_table,
    read_hdus,
    read_table,
)
from mfinv.io.spectra import Spectrum, spectrum_of
from mfinv.io.surveys._binary import read_binary
from mfinv.io.surveys._catalogue import read_catalogue
from mfinv.io.surveys._cuts import Cuts, good_sightlines, with_noted_floor
from mfinv.io.surveys._fake_spectra import is_fake_spectra, read_fake_spectra
from mfinv.io.surveys._forest import FOREST, forest_of
from mfinv.io.surveys._mean_flux import MeanFlux, convert
from mfinv.io.surveys._picca import is_picca, read_picca
from mfinv.io.surveys._pixel_table import read_pixel_table
from mfinv.io.surveys._pixels import Pixels
from mfinv.io.surveys._placing import join, place
from mfinv.io.surveys._transmissions import is_transmission, read_transmission
from mfinv.parallel import ALONE, Team
from mfinv.sky import SkyFrame
from mfinv.survey import QUANTITIES, Survey


def read(
    files: PathLike | Iterable[PathLike] | Spectrum,
    *,
    ra: Range | None = None,
    dec: Range | None = None,
    redshift: Range | None = None,
    wavelength: Range | None = None,
    mask: Iterable[Range] = (),
    min_pixels: int = 1,
    max_sigma: float | None = None,
    sigma_floor: float | None = None,
    quantity: str | None = None,
    mean_flux: MeanFlux = None,
    cosmology: Any = None,
    frame: SkyFrame | None = None,
    kms_per_mpc: float | None = None,
    quasar_redshift: float | None = None,
    forest: Range = FOREST,
    error: PathLike | None = None,
    columns: Sequence[str] | None = None,
    wavelength_unit: str | None = None,
    decimal: str | None = None,
    comm: Any = None,
    continuum: PathLike | float | None = None,
    medium: str | None = None,
    extension: str | int | None = None,
) -> Survey:
    """Read a survey from files, which are told apart by their content and may be gzipped.

    It reads the deltas of picca and qsonic, dachshund and CLAMATO pixel files, tables of pixels,
    the mocks of LyaCoLoRe and fake_spectra, one spectrum, or a catalogue of spectra.
    ``Survey.notes`` says what was found, chosen and dropped.

    Parameters
    ----------
    files : path-like, list of path-like, or Spectrum
        Files, folders or glob patterns, or a spectrum already in memory.
    ra, dec : (float, float), optional
        Keep this part of the sky, in degrees. ``ra=(350, 10)`` crosses zero.
    redshift, wavelength : (float, float), optional
        Keep this range of absorption redshift, or of observed wavelength in Å.
    mask : list of (float, float)
        Drop these ranges of observed wavelength, in Å.
    min_pixels : int
        Drop the sightlines that are left with fewer pixels.
    max_sigma : float, optional
        Drop the sightlines on which most pixels are noisier. ``Survey.select`` makes other choices.
    sigma_floor : float, optional
        Raise every smaller σ to this.
    quantity : {"delta", "flux"}, optional
        Convert to this. The default is what the files hold.
    mean_flux : float or function of redshift, optional
        The ⟨F⟩ in δ = F / ⟨F⟩ − 1, as in :func:`mfinv.io.convert`.
    cosmology : astropy cosmology, str or float, optional
        As in :meth:`SkyFrame.around`. The default is flat with Ω_m = 0.31.
    frame : SkyFrame, optional
        Another survey's frame, to give both the same coordinates.
    kms_per_mpc : float, optional
        For files of ``x, y, z``, which have no redshift to take it from.
    quasar_redshift : float, optional
        For one spectrum: keep only its ``forest``.
    forest : (float, float)
        The forest in the quasar's frame, in Å: from above Lyβ to short of the proximity zone.
    error : path-like, optional
        For one spectrum: a second file that holds its error.
    columns : list of str, optional
        Names for a table's columns, in order, with ``"-"`` for one to skip; or pairs such as
        ``"mask=good"``, which rename only some.
    wavelength_unit : str, optional
        The unit of the wavelengths, where a file lacks it or has it wrong.
    decimal : {".", ","}, optional
        The decimal mark of text, where its numbers leave it open.
    comm : mpi4py communicator, optional
        Share the files among its ranks. Each gets a part of the survey, which may be empty, in one
        frame and ready for :func:`invert`.
    continuum : path-like or float, optional
        For one spectrum: a second file that holds its continuum, or the continuum's constant level.
    medium : {"air", "vacuum"}, optional
        What the wavelengths of spectra and tables are in, where a file lacks it or has it wrong.
    extension : str or int, optional
        The FITS table to read: its number, or a part of its name such as PypeIt's ``"OBJ0001"``.

    Examples
    --------
    >>> survey = mfinv.read("deltas/", redshift=(2.1, 2.6), sigma_floor=0.1)
    >>> survey = mfinv.read("quasar.fits", quasar_redshift=2.77, mask=[(4120, 4135)])
    """
    if quantity is not None:
        one_of(quantity, "quantity", QUANTITIES)
    if cosmology is not None and frame is not None:
        raise InputError("a frame has its own cosmology: give one or the other")
    log, team = Log(), Team(comm)
    with team.together():
        reader = _Reader(
            TableOptions(columns, wavelength_unit, decimal, medium, extension),
            Cuts.checked(ra, dec, redshift, wavelength, mask),
            None if quasar_redshift is None else positive(quasar_redshift, "quasar_redshift"),
            as_range(forest, "forest", ANGSTROM),
            error,
            continuum,
            log,
            team,
        )
        survey = place(join(reader.read(files), log, team), cosmology, frame, kms_per_mpc, team)
        if quantity is not None:
            if team.size > 1 and mean_flux is None and survey.frame is None:
                raise InputError("under MPI, converting files of x, y and z needs a mean_flux")
            survey = convert(survey, quantity, mean_flux)
        survey = good_sightlines(survey, min_pixels, max_sigma, log, team)
        survey = dataclasses.replace(survey, notes=team.gather(log.close())[0] + survey.notes)
        return survey if sigma_floor is None else with_noted_floor(survey, sigma_floor, team)


@dataclass
class _Reader:
    """Sends each file to the reader for its format."""

    options: TableOptions
    cuts: Cuts
    quasar_redshift: float | None
    forest: Range
    error: PathLike | None
    continuum: PathLike | float | None
    log: Log
    team: Team
    n_spectra: int = 0

    def read(self, files: PathLike | Iterable[PathLike] | Spectrum) -> dict[str, Pixels]:
        if isinstance(files, Spectrum):
            if self.team.rank:
                return {}
            for note in files.notes:
                self.log.note(note)
            return {files.name: self.cuts.apply(self._of_spectrum(files), files.name, self.log)}
        paths, team = list(find_files(files).items()), self.team
        # Ranks take turns with files, but share the rows of one pixel file.
        rows_shared = (
            team.size > 1 and len(paths) == 1 and open_source(paths[0][0]).kind == "binary"
        )
        own = paths if rows_shared else paths[team.rank :: team.size]
        parts, skipped = {}, []
        with Progress("reading", len(own), "file") as progress:
            for path, is_optional in own:
                try:
                    pixels = self._of_file(path, team if rows_shared else ALONE)
                    parts[str(path)] = self.cuts.apply(pixels, str(path), self.log)
                except UnrecognisedFile as fault:
                    if not is_optional:
                        raise
                    skipped.append(fault)
                    self.log.warn(f"skipped {fault}")
                progress.advance()
        n_parts, n_spectra = team.sum(len(parts)), team.sum(self.n_spectra)
        if not n_parts:
            raise skipped[0] if skipped else InputError("no files were given")
        if self.n_spectra and n_parts > 1:
            raise _needs_catalogue(list(parts)[-1])
        for name in () if n_spectra else ("quasar_redshift", "error", "continuum"):
            if getattr(self, name) is not None:
                raise InputError(f"the option '{name}' is for one spectrum alone")
        return parts

    def _of_file(self, path: Path, sharers: Team) -> Pixels:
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
        "a table with the columns file, ra, dec and redshift, and read that"
    )
