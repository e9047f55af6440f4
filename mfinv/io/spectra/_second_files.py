"""The error or the continuum of a spectrum, from a file of its own."""

import dataclasses
import os

import numpy as np

from mfinv._support import Floats, PathLike, positive
from mfinv.errors import InputError
from mfinv.io.formats import ERRORS, WAVELENGTHS, Log, Table, TableOptions, open_table
from mfinv.io.spectra._wavelengths import wavelengths


def read_error(path: PathLike, of: Table, options: TableOptions, log: Log) -> Floats:
    """The σ of the flux in the table ``of``, pixel for pixel."""
    table, flux = _open(path, ERRORS, options), of.numbers("flux")
    sigma = table.sigma(of.unit("flux"), log)
    if sigma.size != flux.size:
        raise InputError(f"{path}: it has {sigma.size:,} errors for {flux.size:,} fluxes")
    if table.first(*WAVELENGTHS):
        own, wanted = (_as_stated(one, options) for one in (table, of))
        table.refuse(~np.isclose(own, wanted, 1e-6), own, "wavelength must match the flux's")
    return _unlike(flux, sigma.reshape(flux.shape), path, "error")


def read_continuum(given: PathLike | float, of: Table, options: TableOptions, log: Log) -> Floats:
    """A constant, or a file's continuum, which is interpolated if it has its own wavelengths."""
    flux = of.numbers("flux")
    if not isinstance(given, str | os.PathLike):
        return np.full(flux.shape, positive(given, "continuum"))
    table = _open(given, ("continuum",), options)
    continuum = table.numbers("continuum", of.unit("flux") or None).ravel()
    if table.first(*WAVELENGTHS):
        own, wanted = (_as_stated(one, options) for one in (table, of))
        if own.shape != continuum.shape:
            raise InputError(
                f"{given}: it has {continuum.size:,} values at {own.size:,} wavelengths"
            )
        if own.shape != wanted.shape or not np.allclose(own, wanted, 1e-6):
            log.note("the continuum was interpolated linearly, and is unknown beyond its ends")
            order = np.argsort(own)
            continuum = np.interp(wanted, own[order], continuum[order], np.nan, np.nan)
    if continuum.size != flux.size:
        raise InputError(
            f"{given}: it has {continuum.size:,} values for {flux.size:,} fluxes, "
            "and no wavelengths"
        )
    log.note("the continuum is from a second file")
    return _unlike(flux, continuum.reshape(flux.shape), given, "continuum")


def _open(path: PathLike, roles: tuple[str, ...], options: TableOptions) -> Table:
    """A second file's table, with a column in one of ``roles``."""
    table = open_table(path, TableOptions(decimal=options.decimal))
    if not table.is_labelled and len(table.columns) == 2:
        return table.relabelled(("wavelength", roles[0]))
    if table.first(*roles) or not table.first("flux"):
        return table
    # A lone image is always labelled as flux, but here it holds the error or the continuum.
    return table.relabelled([f"{table.playing('flux')[0].name}={roles[0]}"])


def _as_stated(table: Table, options: TableOptions) -> Floats:
    """Wavelengths in Å, in the medium of the file: a second file shares it, but rarely says so."""
    return wavelengths(table, dataclasses.replace(options, medium="vacuum"), Log()).ravel()


def _unlike(flux: Floats, values: Floats, path: PathLike, what: str) -> Floats:
    if np.array_equal(values, flux, equal_nan=True):
        raise InputError(f"{path}: it holds the flux itself, not its {what}")
    return values
