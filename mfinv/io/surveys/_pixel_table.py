"""Tables with one row a pixel: read from any format, and written as HDF5."""

import dataclasses

import numpy as np

from mfinv._support import LENGTH, Bools, Floats, PathLike, atomic_hdf5, positive
from mfinv._version import __version__
from mfinv.errors import InputError
from mfinv.io.formats import DEGREE, WAVELENGTHS, Log, Table, TableOptions, bare, flagged
from mfinv.io.spectra import resolution, wavelengths
from mfinv.io.surveys._forest import needs_continuum, normalised, sign_of_raw_flux
from mfinv.io.surveys._pixels import Pixels
from mfinv.sky import LYMAN_ALPHA, MAX_REDSHIFT
from mfinv.survey import QUANTITIES, Survey

_FORMAT = "pixel table"
# The version of the format that added each column. A file has the lowest that holds its own.
_VERSIONS = {"continuum_sigma": 2, "fwhm": 2, "source_redshift": 3}
# In a table of pixels these are the source's, though elsewhere they are the only redshift.
_SOURCE_REDSHIFTS = ("zqso", "zem", "quasarredshift")

_HIGHEST_FOREST = 10.0  # in redshift


def write_survey(path: PathLike, survey: Survey) -> None:
    """Write the columns x, y, z, the survey's quantity and sigma, whole or not at all.

    Parameters
    ----------
    path : path-like
        The HDF5 file to write, which :func:`read` reads back.
    survey : Survey
        It must have no frame. Its ``continuum_sigma``, ``fwhm`` and ``source_redshift`` become
        further columns, repeated along each sightline.
    """
    if survey.frame is not None:
        raise InputError("a survey placed on the sky would lose its frame in a table of x, y, z")
    if (survey.sigma == 0).any():
        raise InputError("in a table, sigma = 0 marks a bad pixel: give exact pixels a small sigma")
    columns = dict(zip("xyz", survey.points.T, strict=True))
    stated = [name for name in _VERSIONS if getattr(survey, name) is not None]
    extras = {name: getattr(survey, name)[survey.sightline] for name in stated}
    with atomic_hdf5(path) as file:
        file.attrs.update(
            format=_FORMAT,
            format_version=max((_VERSIONS[name] for name in stated), default=1),
            mfinv_version=__version__,
            kms_per_mpc=survey.kms_per_mpc,
        )
        file.update(columns | {survey.quantity: survey.values, "sigma": survey.sigma} | extras)
        if "fwhm" in extras:
            file["fwhm"].attrs["unit"] = "km/s"


def read_pixel_table(table: Table, options: TableOptions, log: Log) -> Pixels:
    """The usable pixels of a table of ``x y z`` or ``ra dec redshift``, a value and an error."""
    if _is_ours(table) and table.keyword_number("FORMAT_VERSION") > max(_VERSIONS.values()):
        raise InputError(f"{table.name}: a later version of mfinv wrote it; upgrade to read it")
    table = _with_source_redshift_named(table)
    quantity, on_sky = _quantity(table), _is_on_sky(table)
    if on_sky:
        place = {name: table.numbers(name, DEGREE) for name in ("ra", "dec")}
        place["redshift"] = _redshifts(table, options, log)
    else:
        place = {name: table.numbers(name, LENGTH) for name in "xyz"}
    values, sigma = _measurements(table, quantity, log)
    columns = {**place, quantity: values, "sigma": sigma}
    if quantity == "flux" and table.first("continuum"):
        columns["continuum"] = table.numbers("continuum", table.unit("flux") or None)
    if values.ndim != 1 or any(column.shape != values.shape for column in columns.values()):
        shapes = ", ".join(f"{name} {column.shape}" for name, column in columns.items())
        raise InputError(f"{table.name}: each column must hold one number a pixel, not {shapes}")

    is_bad = flagged(table, values, sigma, log)
    keep = log.usable(values, sigma, log.all_but(is_bad, "the file masks them"))
    _check_places(table, place, keep)
    if "continuum" in columns:
        values, sigma, keep = normalised(table.name, values, sigma, columns["continuum"], keep, log)
    elif quantity == "flux":
        unit = table.unit("flux") or table.keyword("BUNIT")
        sign = sign_of_raw_flux(table.name, values[keep], sigma[keep], unit, log)
        if sign:
            raise needs_continuum(table.name, sign)
    log.found[f"table of {' '.join(place)} {quantity}"] += 1
    fwhm = resolution(table, LYMAN_ALPHA * (1 + place["redshift"]) if on_sky else None, log)
    pixels = Pixels.of_rows(
        [*place.values(), values, sigma],
        keep,
        quantity,
        on_sky,
        fwhm=None if fwhm is None else _for_each_pixel(table, fwhm, "resolution", len(keep))[:, 0],
        continuum_sigma=_continuum_sigma(table, len(keep)),
        source_redshift=_source_redshift(table, len(keep)),
    )
    table.report(log)
    if on_sky:
        return pixels
    if not table.keyword("KMS_PER_MPC"):
        if not table.unit("z"):
            warn_if_redshifts(pixels.depth, log)
        return pixels
    scale = positive(table.keyword_number("KMS_PER_MPC"), f"{table.name}: kms_per_mpc")
    return dataclasses.replace(pixels, kms_per_mpc=scale)


def warn_if_redshifts(z: Floats, log: Log) -> None:
    """Warn of distances that have both the range and the fine steps of a forest's redshifts."""
    if len(z) and z.min() > 1 and z.max() < _HIGHEST_FOREST:
        steps = np.diff(np.unique(z))
        if len(steps) and np.median(steps) < 0.02:
            log.warn(
                "z looks like a redshift, but was read as a distance in Mpc/h, as x and y were; "
                "for positions on the sky, name the columns ra, dec and redshift"
            )


def _is_on_sky(table: Table) -> bool:
    if not all(map(table.first, "xyz")):
        return bool(table.first("ra", "dec"))
    if table.first("ra") and table.first("dec") and not table.unit("z"):
        z = table.numbers("z")
        if not ((z < 0) | (z > _HIGHEST_FOREST)).any():
            raise InputError(
                f"{table.name}: it has both ra, dec and x, y, and its z could be a redshift or a "
                "distance; the option 'columns' settles it, as x=-,y=- or as ra=-,dec=-"
            )
    return False


def _is_ours(table: Table) -> bool:
    return table.keyword("FORMAT") == _FORMAT


def _measurements(table: Table, quantity: str, log: Log) -> tuple[Floats, Floats]:
    """The values and their σ. A flux may have any unit, and the other quantities have none."""
    unit = table.unit(quantity)
    values = table.numbers(quantity, None if quantity == "flux" else "")
    if quantity != "flux" and not unit and table.first("sigma"):
        return values, table.numbers("sigma", "")
    return values, table.sigma(unit, log)


def _check_places(table: Table, place: dict[str, Floats], keep: Bools) -> None:
    for name, column in place.items():
        table.refuse(keep & ~np.isfinite(column), column, f"{name} must be finite")
    if "dec" in place:
        dec, redshift = place["dec"], place["redshift"]
        table.refuse(keep & (np.abs(dec) > 90), dec, "dec must lie within ±90 degrees")
        outside = (redshift <= 0) | (redshift > MAX_REDSHIFT)
        table.refuse(keep & outside, redshift, f"the redshift must lie from 0 to {MAX_REDSHIFT:g}")


def _continuum_sigma(table: Table, n_pixels: int) -> Floats | None:
    # Elsewhere such a column is more likely the continuum's error at each pixel, in flux units.
    if not (_is_ours(table) and table.first("continuum_sigma")):
        return None
    terms = _for_each_pixel(table, table.numbers("continuum_sigma"), "continuum_sigma", n_pixels)
    least = terms.min(axis=1)
    table.refuse(~(least >= 0), least, "continuum_sigma must be 0 or more")
    return terms


def _with_source_redshift_named(table: Table) -> Table:
    columns = [
        column.taken_as("source_redshift")
        if bare(column.meaning or column.name) in _SOURCE_REDSHIFTS
        else column
        for column in table.columns
    ]
    return dataclasses.replace(table, columns=columns)


def _source_redshift(table: Table, n_pixels: int) -> Floats | None:
    if not table.first("source_redshift"):
        return None
    values = table.numbers("source_redshift", "")
    redshift = _for_each_pixel(table, values, "source_redshift", n_pixels)[:, 0]
    return np.where((redshift > 0) & (redshift < MAX_REDSHIFT), redshift, np.nan)


def _for_each_pixel(table: Table, values: Floats, name: str, n_pixels: int) -> Floats:
    if not values.ndim:
        return np.broadcast_to(values, (n_pixels, 1))
    if len(values) != n_pixels:
        raise InputError(f"{table.name}: its {name} has {len(values)} rows for {n_pixels} pixels")
    return values.reshape(n_pixels, -1)


def _quantity(table: Table) -> str:
    present = [name for name in QUANTITIES if table.first(name)]
    if len(present) > 1:
        raise InputError(
            f"{table.name}: it has both {present[0]} and {present[1]}, and the error could belong "
            "to either; name them in order with the option 'columns', and '-' for one to skip"
        )
    return table.require("delta", "flux", *present)


def _redshifts(table: Table, options: TableOptions, log: Log) -> Floats:
    # Beside wavelengths, a column of redshifts is the quasars'.
    if table.first(*WAVELENGTHS):
        return wavelengths(table, options, log) / LYMAN_ALPHA - 1
    role = table.first("redshift", "z") or table.require("redshift", "wavelength")
    return table.numbers(role, "")
