"""A spectrum from the columns and the header of its file, and from any second files."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfinv._support import Bools, Floats, PathLike, counted, positive
from mfinv.errors import InputError
from mfinv.io.formats import (
    ERRORS,
    WAVELENGTHS,
    Array,
    Log,
    Table,
    TableOptions,
    UnrecognisedFile,
    flagged,
    open_table,
)
from mfinv.io.spectra._spectrum import Spectrum, merged
from mfinv.io.spectra._wavelengths import resolution, wavelengths
from mfinv.sky import MAX_REDSHIFT

_REDSHIFT_KEYWORDS = ("Z_QSO", "ZQSO", "QSO_Z", "Z_EM", "ZEM", "REDSHIFT", "Z")

_USUAL_ORDER = ("wavelength", "flux", "sigma", "continuum")
_ORDER_OF_IMAGES = ("flux", "sigma", "wavelength")  # CLAMATO's spectra, and XIDL's


def read_spectrum(
    path: PathLike,
    error: PathLike | None = None,
    *,
    continuum: PathLike | float | None = None,
    columns: Sequence[str] | None = None,
    wavelength_unit: str | None = None,
    decimal: str | None = None,
    medium: str | None = None,
    extension: str | int | None = None,
) -> Spectrum:
    """Read one spectrum from text, ECSV, HDF5, or FITS images or tables.

    Parameters
    ----------
    path : path-like
        The file of the flux.
    error : path-like, optional
        A second file that holds the error of the flux.
    continuum : path-like or float, optional
        A second file that holds the continuum, or its constant level.
    columns, wavelength_unit, decimal, medium, extension : optional
        Settle what a file leaves open, as in :func:`read`.

    Returns
    -------
    Spectrum
        Every pixel that has a wavelength, bad ones included. Orders and segments are merged.
    """
    options = TableOptions(columns, wavelength_unit, decimal, medium, extension)
    log = Log()
    spectrum = spectrum_of(open_table(path, options), error, options, log, continuum)
    return dataclasses.replace(spectrum, notes=log.close())


def spectrum_of(
    table: Table,
    error: PathLike | None,
    options: TableOptions,
    log: Log,
    continuum: PathLike | float | None = None,
) -> Spectrum:
    """Interpret a table as a spectrum."""
    table = _named(table, log)
    pixels = _pixels_of(table, error, continuum, options, log)
    has_wavelength = _mark_bad_pixels(table, pixels, log)
    redshift, unit = _source_redshift(table), _flux_unit(table)
    table.report(log)
    rows = {name: _rows(values) for name, values in pixels.items()}
    orders = [
        Spectrum(**{k: v[order][kept] for k, v in rows.items()}, unit=unit, name=table.name)
        for order, kept in enumerate(_rows(has_wavelength))
        if kept.any()
    ]
    if not orders:
        raise InputError(f"{table.name}: it has no pixels")
    steps = np.diff(rows["wavelength"])
    if has_wavelength.all() and (steps > 0).any() and (steps < 0).any():
        log.note("the pixels were sorted by wavelength; where they overlap, all are kept")
    is_one_source = table.keyword("INSTRUME") in ("COS", "STIS") or table.writer == "PypeIt"
    return dataclasses.replace(merged(orders, is_one_source, log), quasar_redshift=redshift)


def _pixels_of(
    table: Table,
    error: PathLike | None,
    continuum: PathLike | float | None,
    options: TableOptions,
    log: Log,
) -> dict[str, Any]:
    """Those arrays of a :class:`Spectrum` that the files have, all of the wavelengths' shape."""
    wavelength, flux = wavelengths(table, options, log), table.numbers("flux")
    if flux.size != wavelength.size and flux.size > max(flux.shape, default=1):
        raise InputError(f"{table.name}: it holds {min(flux.shape)} spectra; keep one a file")
    arrays = {"wavelength": wavelength, "flux": flux, "fwhm": resolution(table, wavelength, log)}
    if error is not None:
        arrays["sigma"] = read_error(error, table, options, log)
    elif table.first(*ERRORS):
        arrays["sigma"] = table.sigma(table.unit("flux"), log)
    if continuum is not None:
        arrays["continuum"] = read_continuum(continuum, table, options, log)
    elif table.first("continuum") and not _is_called_normalised(table):
        arrays["continuum"] = table.numbers("continuum", table.unit("flux") or None)
    return {
        name: _like(wavelength, values, f"{table.name}: the {name}")
        for name, values in arrays.items()
        if values is not None
    }


def _mark_bad_pixels(table: Table, pixels: dict[str, Any], log: Log) -> Bools:
    """Give masked pixels an infinite error, or else no flux. Return those with a wavelength."""
    wavelength = pixels["wavelength"]
    is_bad = flagged(table, pixels["flux"], pixels.get("sigma"), log)
    if "sigma" in pixels:
        pixels["sigma"] = np.where(is_bad & (pixels["sigma"] > 0), np.inf, pixels["sigma"])
        is_bad |= ~(pixels["sigma"] > 0)
    else:
        pixels["flux"] = np.where(is_bad, np.nan, pixels["flux"])
    # Pipelines leave no wavelength at a pixel that has no data. Any other pixel needs one.
    has_wavelength: Bools = (wavelength > 0) & np.isfinite(wavelength)
    is_lost = ~has_wavelength
    if has_wavelength.any():
        is_lost &= ~is_bad & ~np.isnan(pixels["flux"])
    table.refuse(is_lost, wavelength, "wavelength must be positive")
    is_padding = np.isnan(wavelength)  # beyond the end of a short order
    log.all_but(~has_wavelength & ~is_padding, "they are bad, and have no wavelength")
    return has_wavelength


def _source_redshift(table: Table) -> float | None:
    """From the header, or from a column of one value. Zero and sentinels mean none."""
    redshift = table.keyword_number(*_REDSHIFT_KEYWORDS)
    role = table.first("redshift", "z")
    if role and not redshift > 0:
        with contextlib.suppress(InputError):  # the column is not needed, so may hold anything
            values = np.unique(table.numbers(role))
            redshift = float(values[0]) if len(values) == 1 else math.nan
    return redshift if 0 < redshift < MAX_REDSHIFT else None


def _like(wavelength: Floats, values: Floats, name: str) -> Floats:
    if values.ndim and values.size != wavelength.size:
        raise InputError(
            f"{name} has shape {np.squeeze(values).shape}, "
            f"but there are {wavelength.size} wavelengths"
        )
    return values.reshape(wavelength.shape) if values.ndim else np.full(wavelength.shape, values)


def _rows(values: Array) -> Array:
    """One row an order. An order has more pixels than a spectrum has orders."""
    values = np.atleast_2d(np.squeeze(values))
    if values.ndim == 2 and len(values) > values.shape[1]:
        return values.T
    return values.reshape(-1, values.shape[-1])


def _is_called_normalised(table: Table) -> bool:
    return table.keyword("CONTNORM") == "T" or table.label("flux").lower().startswith("norm")


def _flux_unit(table: Table) -> str:
    if _is_called_normalised(table):
        return ""
    is_fluxed = table.keyword("FLUXED") == "T" or "flam" in table.label("flux").lower()
    implied = "1e-17 erg/s/cm2/Angstrom" if is_fluxed and table.writer == "PypeIt" else ""
    return table.unit("flux") or table.keyword("BUNIT") or implied


def _named(table: Table, log: Log) -> Table:
    """The table with names for its columns, if it has none and one order is plausible."""
    labels = [column.meaning or column.label for column in table.columns]
    names: tuple[str, ...]
    if labels == ["", ""] and table.implied:
        names = _ORDER_OF_IMAGES[:2]
        guess = table.relabelled(names)
    elif not table.is_labelled:
        names = _USUAL_ORDER[: len(labels)]
        guess = _as_columns(table)
    elif labels[:3] == ["flux", "", ""] and not table.implied:
        names = _ORDER_OF_IMAGES
        guess = table.relabelled([*names, *labels[3:]])
        steps = np.diff(guess.numbers("wavelength").ravel())
        if not ((steps > 0).all() or (steps < 0).all()):
            return table
    else:
        return table
    if "sigma" in names and _error_is_a_weight(guess):
        skipped = ["-"] * (len(labels) - len(names))
        suggestion = ",".join([*names, *skipped]).replace("sigma", "ivar")
        raise UnrecognisedFile(
            f"{table.name}: its columns have no names, and number {names.index('sigma') + 1} is "
            "too large for the error of the flux; if it is an inverse variance, say so with the "
            f"option 'columns': {suggestion}"
        )
    log.note(f"columns with no names were taken as {', '.join(names)}")
    return guess


def _as_columns(table: Table) -> Table:
    names = _USUAL_ORDER[: len(table.columns)]
    if len(names) == len(table.columns) > 1 and not table.implied:
        guess = table.relabelled(names)
        first = guess.numbers("wavelength")
        plausible = len(np.unique(first)) > 0.5 * first.size
        if plausible and "continuum" in names:
            sigma, continuum = guess.numbers("sigma"), guess.numbers("continuum")
            # Zeros and ones are a mask.
            is_mask = set(np.unique(continuum)) in ({0}, {0, 1})
            plausible = bool(np.mean(sigma > continuum) < 0.5) and not is_mask
        if plausible:
            return guess
    raise UnrecognisedFile(
        f"{table.name}: its {counted(len(table.columns), 'column')} have no header, and could "
        "be in several orders; name them with the option 'columns', such as x,y,z,delta,sigma "
        "or wavelength,flux,sigma"
    )


def _error_is_a_weight(table: Table) -> bool:
    """Whether the supposed error is far above the flux's scatter, and fits 1 / σ² instead."""
    flux, error = table.numbers("flux").ravel(), table.numbers("sigma").ravel()
    if flux.size != error.size:
        return False
    good = np.isfinite(flux + error) & (error > 0)
    if good.sum() < 10:
        return False
    scatter, typical = np.median(np.abs(np.diff(flux[good]))), np.median(error[good])
    fits_inverse = 0.5 < scatter * np.sqrt(typical) < 2
    swamps_flux = typical > 3 * np.quantile(np.abs(flux[good]), 0.9)
    return bool(typical > 5 * scatter and (fits_inverse or swamps_flux))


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
