"""A spectrum from the columns of its file, and its error from a second file."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from mfinv._support import Floats, PathLike, counted
from mfinv.errors import InputError
from mfinv.io.formats import (
    ANGSTROM,
    ERRORS,
    WAVELENGTHS,
    Log,
    Table,
    TableOptions,
    UnrecognisedFile,
    air_to_vacuum,
    conversion,
    open_source,
    read_table,
)
from mfinv.io.spectra._spectrum import Spectrum
from mfinv.sky import LYMAN_ALPHA

_USUAL_ORDER = ("wavelength", "flux", "sigma", "continuum")


def read_spectrum(
    path: PathLike,
    error: PathLike | None = None,
    *,
    columns: Sequence[str] | None = None,
    wavelength_unit: str | None = None,
    decimal: str | None = None,
) -> Spectrum:
    """Read one spectrum from text, ECSV, HDF5, or FITS images or tables.

    Parameters
    ----------
    path : path-like
    error : path-like, optional
        A second file that holds the error of the flux.
    columns, wavelength_unit, decimal : optional
        Settle what a file leaves open, as in :func:`read`.

    Returns
    -------
    Spectrum
        Every pixel, bad ones included.
    """
    options, log = TableOptions(columns, wavelength_unit, decimal), Log()
    table = read_table(open_source(path), decimal).relabelled(options.columns)
    spectrum = spectrum_of(table, error, options, log)
    return dataclasses.replace(spectrum, notes=log.close())


def spectrum_of(table: Table, error: PathLike | None, options: TableOptions, log: Log) -> Spectrum:
    """Interpret a table as a spectrum."""
    if not table.is_labelled:
        table = _in_usual_order(table, log)
    wavelength = _one_row(table, wavelengths(table, options.wavelength_unit, log))
    table.refuse(
        ~(wavelength > 0) | np.isinf(wavelength), wavelength, "wavelength must be positive"
    )
    flux, unit = _one_row(table, table.numbers("flux")), table.unit("flux")
    sigma = continuum = None
    if error is not None:
        sigma = _read_error(error, wavelength, options)
        if np.array_equal(sigma, flux, equal_nan=True):
            raise InputError(f"{error}: it holds the flux itself, not its error")
    elif table.first(*ERRORS):
        sigma = _one_row(table, table.sigma("flux"))
    if table.first("continuum"):
        continuum = _one_row(table, table.numbers("continuum", unit or None))
    for role, good in (("flags", 0), ("status", 1)):
        if sigma is not None and table.first(role):
            flagged = table.numbers(role).ravel() != good
            if flagged.shape == sigma.shape and (flagged := flagged & (sigma > 0)).any():
                log.note("pixels that the file flags as bad are given an infinite error")
                sigma = np.where(flagged, np.inf, sigma)
    return Spectrum(wavelength, flux, sigma, continuum, unit, table.name)


def wavelengths(table: Table, unit: str | None, log: Log) -> Floats:
    """A table's vacuum wavelengths in Å. ``unit`` overrides what the file says."""
    role = table.require(*WAVELENGTHS)
    values = table.numbers(role)
    if role == "loglam":
        with np.errstate(over="ignore"):
            values = 10**values
    stated = unit or ("" if role == "loglam" else table.unit(role))
    if (factor := conversion(stated or _likely_unit(table, values, log), ANGSTROM)) is None:
        raise InputError(
            f"{table.name}: the wavelengths are in {stated}, which is not a length; "
            "the option 'wavelength_unit' overrides it"
        )
    if role != "air_wavelength":
        return values * factor
    log.note("wavelengths were converted from air to vacuum")
    with np.errstate(all="ignore"):
        return air_to_vacuum(values * factor)


def _likely_unit(table: Table, values: Floats, log: Log) -> str:
    known = values[np.isfinite(values) & (values > 0)]
    if not known.size or (known.min() >= 900 and known.max() > LYMAN_ALPHA):
        return ANGSTROM
    if 290 <= known.min() < 900 and known.max() < LYMAN_ALPHA:
        log.warn("wavelengths with no unit were taken as nm: as Å, they end below Lyman-α")
        return "nm"
    raise InputError(
        f"{table.name}: the wavelengths run from {known.min():g} to {known.max():g} and have no "
        "unit; the option 'wavelength_unit' gives it"
    )


def _in_usual_order(table: Table, log: Log) -> Table:
    """Name the columns of a spectrum that has no header, where only one reading makes sense."""
    names = _USUAL_ORDER[: len(table.columns)]
    if len(names) == len(table.columns) > 1 and not table.implied:
        guess = table.relabelled(names)
        first = guess.numbers("wavelength")
        plausible = len(np.unique(first)) > 0.5 * first.size
        if plausible and "continuum" in names:
            sigma, continuum = guess.numbers("sigma"), guess.numbers("continuum")
            plausible = bool(np.mean(sigma > continuum) < 0.5)
        if plausible:
            log.note(f"columns with no names were taken as {', '.join(names)}")
            return guess
    raise UnrecognisedFile(
        f"{table.name}: its {counted(len(table.columns), 'column')} have no header, and could "
        "be in several orders; name them with the option 'columns', such as x,y,z,delta,sigma "
        "or wavelength,flux,sigma"
    )


def _one_row(table: Table, values: Floats) -> Floats:
    if values.size != max(values.shape, default=1):
        raise InputError(
            f"{table.name}: it holds {len(values)} spectra or orders, not one; keep one a file"
        )
    return values.ravel()


def _read_error(path: PathLike, wavelength: Floats, options: TableOptions) -> Floats:
    table = read_table(open_source(path), options.decimal)
    if not table.is_labelled and len(table.columns) == 2:
        table = table.relabelled(("wavelength", "sigma"))
    # The image in a file of errors is labelled as any lone image is.
    sigma = table.sigma(role) if (role := table.first(*ERRORS)) else table.numbers("flux")
    sigma = _one_row(table, sigma)
    if sigma.shape != wavelength.shape:
        raise InputError(f"{path}: it has {len(sigma):,} errors for {len(wavelength):,} fluxes")
    if table.first(*WAVELENGTHS):
        own = wavelengths(table, options.wavelength_unit, Log()).ravel()
        table.refuse(~np.isclose(own, wavelength, 1e-6), own, "wavelength must match the flux's")
    return sigma
