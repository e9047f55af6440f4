"""Tables with one row a pixel."""

import dataclasses

import numpy as np

from mfinv._support import LENGTH, Floats, positive
from mfinv.errors import InputError
from mfinv.io.formats import DEGREE, WAVELENGTHS, Log, Table
from mfinv.io.spectra import wavelengths
from mfinv.io.surveys._forest import normalised, require_normalised
from mfinv.io.surveys._pixels import Pixels
from mfinv.sky import LYMAN_ALPHA, MAX_REDSHIFT
from mfinv.survey import QUANTITIES


def read_pixel_table(table: Table, wavelength_unit: str | None, log: Log) -> Pixels:
    """The usable pixels of a table of ``x y z`` or ``ra dec redshift``, a value and an error."""
    quantity = _quantity(table)
    on_sky = bool(table.first("ra", "dec")) and not all(map(table.first, "xyz"))
    if on_sky:
        place = {name: table.numbers(name, DEGREE) for name in ("ra", "dec")}
        place["redshift"] = _redshifts(table, wavelength_unit, log)
    else:
        place = {name: table.numbers(name, LENGTH) for name in "xyz"}
    values, sigma = (
        table.numbers(quantity, None if quantity == "flux" else ""),
        table.sigma(quantity),
    )
    if not table.unit(quantity) and table.first("sigma") and quantity != "flux":
        sigma = table.numbers("sigma", "")
    columns = {**place, quantity: values, "sigma": sigma}
    has_continuum = quantity == "flux" and table.first("continuum")
    if has_continuum:
        columns["continuum"] = table.numbers("continuum", table.unit("flux") or None)
    if values.ndim != 1 or any(column.shape != values.shape for column in columns.values()):
        shapes = ", ".join(f"{name} {column.shape}" for name, column in columns.items())
        raise InputError(f"{table.name}: each column must hold one number a pixel, not {shapes}")

    keep = log.usable(values, sigma)
    for name, column in place.items():
        table.refuse(keep & ~np.isfinite(column), column, f"{name} must be finite")
    if on_sky:
        dec, redshift = place["dec"], place["redshift"]
        table.refuse(keep & (np.abs(dec) > 90), dec, "dec must lie within ±90 degrees")
        outside = (redshift <= 0) | (redshift > MAX_REDSHIFT)
        table.refuse(keep & outside, redshift, f"the redshift must lie from 0 to {MAX_REDSHIFT:g}")
    if has_continuum:
        values, sigma, keep = normalised(values, sigma, columns["continuum"], keep, log)
    if quantity == "flux" and keep.any():
        require_normalised(table.name, values[keep], sigma[keep], bool(has_continuum))
    log.found[f"table of {' '.join(place)} {quantity}"] += 1
    pixels = Pixels.of_rows([*place.values(), values, sigma], keep, quantity, on_sky)
    if "kms_per_mpc" not in table.meta or on_sky:
        return pixels
    scale = positive(table.meta["kms_per_mpc"], f"{table.name}: kms_per_mpc")
    return dataclasses.replace(pixels, kms_per_mpc=scale)


def _quantity(table: Table) -> str:
    if len(present := [name for name in QUANTITIES if table.first(name)]) > 1:
        raise InputError(
            f"{table.name}: it has both {present[0]} and {present[1]}, and the error could belong "
            "to either; name them in order with the option 'columns', and '-' for one to skip"
        )
    return table.require("delta", "flux", *present)


def _redshifts(table: Table, wavelength_unit: str | None, log: Log) -> Floats:
    # Beside wavelengths, a column of redshifts is the quasars'.
    if table.first(*WAVELENGTHS):
        return wavelengths(table, wavelength_unit, log) / LYMAN_ALPHA - 1
    return table.numbers(
        table.first("redshift", "z") or table.require("redshift", "wavelength"), ""
    )
