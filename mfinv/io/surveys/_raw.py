"""From raw spectra to pixels of δ, for a survey or for picca's files."""

import functools
from collections.abc import Iterable

import numpy as np

from mfinv._support import Bools, PathLike
from mfinv.errors import InputError
from mfinv.io.archive import Companions, Deltas
from mfinv.io.formats import ANGSTROM, Log, Range, TableOptions, as_range
from mfinv.io.surveys._cuts import Cuts
from mfinv.io.surveys._mean_flux import MeanFlux, mean_flux_at
from mfinv.io.surveys._pixels import Pixels
from mfinv.io.surveys._reader import Reader
from mfinv.parallel import Team
from mfinv.sky import LYMAN_ALPHA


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
    if others := [name for names in team.gather(list(reader.read(files))) for name in names]:
        raise InputError(
            f"{others[0]}: it is not a raw spectrum of SDSS or DESI; a spectrum of another format "
            "needs a catalogue, with the option 'quasars'"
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
        fwhm=deltas.fwhm if reader.team.sum(np.isfinite(deltas.fwhm).any()) else None,
    )
    return deltas, pixels, reader.cuts.passing(pixels, "the raw spectra", reader.log)
