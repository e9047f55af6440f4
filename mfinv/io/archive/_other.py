"""A raw spectrum in any format that holds one, as those of galaxy surveys come."""

import contextlib

import numpy as np

from mfinv.errors import InputError
from mfinv.io.archive._target import NOWHERE, Arm, Target
from mfinv.io.formats import Column, Log, Range, Source, Table, TableOptions, read_table
from mfinv.io.spectra import sigma_of, spectrum_of


def read_other(source: Source, options: TableOptions, log: Log) -> Target:
    """It is known by its file's name, or by the position in its header."""
    table = read_table(source, options.decimal, options.extension).relabelled(options.columns)
    spectrum = spectrum_of(table, None, options, log)
    at, flux, sigma = spectrum.wavelength, spectrum.flux, sigma_of(spectrum)
    is_bad = ~Log().usable(flux, sigma)
    with np.errstate(all="ignore"):
        ivar = sigma**-2.0
    arm = Arm.of(at, flux, ivar, is_bad, 0 * at if spectrum.fwhm is None else spectrum.fwhm)
    return Target({}, _position(table), lambda low, high: [arm], frozenset([source.name]))


def _position(table: Table) -> Range:
    texts = {
        role: table.keyword(*(form.format(role.upper()) for form in ("{}_OBJ", "{}_TARG", "{}")))
        for role in ("ra", "dec")
    }
    header = Table(table.name, [Column.of(role, np.array([text])) for role, text in texts.items()])
    with contextlib.suppress(InputError):
        return float(header.degrees("ra")[0]), float(header.degrees("dec")[0])
    return NOWHERE
