"""A spectrum from the columns and the header of its file."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfinv._support import Bools, Floats, PathLike
from mfinv.errors import InputError
from mfinv.io.formats import ERRORS, Array, Log, Table, TableOptions, flagged, open_table
from mfinv.io.spectra._orders import merged
from mfinv.io.spectra._resolution import resolution
from mfinv.io.spectra._second_files import read_continuum, read_error
from mfinv.io.spectra._spectrum import Spectrum
from mfinv.io.spectra._unnamed import named
from mfinv.io.spectra._wavelengths import wavelengths
from mfinv.sky import MAX_REDSHIFT

_REDSHIFT_KEYWORDS = ("Z_QSO", "ZQSO", "QSO_Z", "Z_EM", "ZEM", "REDSHIFT", "Z")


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
    options, log = TableOptions(columns, wavelength_unit, decimal, medium, extension), Log()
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
    table = named(table, log)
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
    if not redshift > 0 and (role := table.first("redshift", "z")):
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
