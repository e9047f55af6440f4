"""``mfinv.read``: any supported files in, one survey out."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

from mfinv._support import PathLike, one_of, positive
from mfinv.errors import InputError
from mfinv.io.archive import Companions, TableLike
from mfinv.io.formats import ANGSTROM, Log, Range, TableOptions, as_range
from mfinv.io.spectra import Spectrum
from mfinv.io.surveys._binning import Bins
from mfinv.io.surveys._cuts import Cuts, good_sightlines, with_noted_floor
from mfinv.io.surveys._forest import FOREST
from mfinv.io.surveys._mean_flux import MeanFlux, convert
from mfinv.io.surveys._pixels import join, place, warn_of_absurd_size
from mfinv.io.surveys._reader import Reader, raw_pixels
from mfinv.parallel import Team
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
    quasars: TableLike = None,
    sky_mask: PathLike | None = None,
    dlas: TableLike = None,
    bals: TableLike = None,
    bin_width: float | None = None,
    keep_interlopers: bool = False,
) -> Survey:
    """Read a survey from files, which are told apart by their content and may be gzipped.

    It reads the raw spectra of SDSS, DESI, PFS, WEAVE and LAMOST, whose continua it fits; the
    deltas of picca and qsonic, dachshund and CLAMATO pixel files, tables of pixels, the mocks of
    LyaCoLoRe and fake_spectra, one spectrum, or a catalogue of spectra.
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
        For one spectrum: keep only its ``forest``. If you give ``forest`` alone, the redshift
        that the file states is used.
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
    quasars : path-like or table, optional
        The catalogue of raw spectra: each source's redshift, and its identifier, position or file.
        The sources may be galaxies too. Folders are then searched at every depth.
    sky_mask : path-like, optional
        For raw spectra: ranges of wavelength to drop, in picca's format.
    dlas, bals : path-like or table, optional
        For raw spectra: catalogues of damped lines and of broad absorption lines, to mask. Without
        ``dlas``, strong damped lines are looked for in the spectra.
    bin_width : float, optional
        Combine pixels of flux contrast into ones this wide, in h⁻¹ Mpc, as each file is read. It
        suits a map that is smoothed by at least twice as much. ``min_pixels``, ``max_sigma``
        and ``sigma_floor`` then apply to the wide pixels.
    keep_interlopers : bool
        For raw spectra: keep the sources that look like no quasar or galaxy at their redshifts.

    Returns
    -------
    Survey
        With its sources' own redshifts as ``source_redshift``, where the files give them.

    Examples
    --------
    >>> from pathlib import Path
    >>> rows = ["x, y, z, delta, sigma", "0, 0, 10, -0.2, 0.1", "0, 0, 11, 0.1, -999"]
    >>> _ = Path("pixels.csv").write_text("\\n".join(rows))
    >>> survey = mfinv.read("pixels.csv")
    >>> survey.values
    array([-0.2])
    >>> survey.notes[-1]
    'dropped 1 pixel: the error or weight is missing, zero or negative'

    Raw spectra come with their catalogue, as in ``mfinv.read("spectra/", quasars="qso.fits")``.
    """
    if quantity is not None:
        one_of(quantity, "quantity", QUANTITIES)
    if cosmology is not None and frame is not None:
        raise InputError("a frame has its own cosmology: give one or the other")
    log, team = Log(), Team(comm)
    with team.together():
        if quasar_redshift is not None:
            quasar_redshift = positive(quasar_redshift, "quasar_redshift")
        reader = Reader(
            TableOptions(columns, wavelength_unit, decimal, medium, extension),
            Cuts.checked(ra, dec, redshift, wavelength, mask),
            Companions(quasars, sky_mask, dlas, bals, keep_interlopers),
            log,
            team,
            forest=as_range(forest, "forest", ANGSTROM),
            is_forest_given=forest is not FOREST,
            quasar_redshift=quasar_redshift,
            error=error,
            continuum=continuum,
            bins=None if bin_width is None else Bins.checked(bin_width, cosmology, frame),
        )
        parts = reader.read(files)
        if reader.has_raw_spectra:
            parts["the raw spectra"] = reader.binned(raw_pixels(reader, mean_flux), "the spectra")
        pixels = join(parts, log, team)
        del parts  # each stage is as large as the survey
        survey = place(pixels, cosmology, frame, kms_per_mpc, team)
        del pixels
        if not team.rank:  # which alone holds the counts, and reports
            reader.warn_of_idle_mask()
        warn_of_absurd_size(survey, log, team)
        if quantity is not None:
            if team.size > 1 and mean_flux is None and survey.frame is None:
                raise InputError("under MPI, converting files of x, y and z needs a mean_flux")
            survey = convert(survey, quantity, mean_flux)
        survey = good_sightlines(survey, min_pixels, max_sigma, log, team)
        survey = dataclasses.replace(survey, notes=team.gather(log.close())[0] + survey.notes)
        return survey if sigma_floor is None else with_noted_floor(survey, sigma_floor, team)
