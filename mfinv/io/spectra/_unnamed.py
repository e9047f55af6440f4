"""Names for the columns or images of a spectrum that has none, where one reading makes sense."""

import numpy as np

from mfinv._support import counted
from mfinv.io.formats import Log, Table, UnrecognisedFile

_USUAL_ORDER = ("wavelength", "flux", "sigma", "continuum")
_ORDER_OF_IMAGES = ("flux", "sigma", "wavelength")  # CLAMATO's spectra, and XIDL's


def named(table: Table, log: Log) -> Table:
    """The table with names for its columns, if it has none and one order is plausible."""
    labels = [column.meaning or column.label for column in table.columns]
    if not table.is_labelled:
        guess, names = _as_columns(table), _USUAL_ORDER[: len(labels)]
    elif labels[:3] == ["flux", "", ""] and not table.implied:
        guess, names = table.relabelled([*_ORDER_OF_IMAGES, *labels[3:]]), _ORDER_OF_IMAGES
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
    if flux.size != error.size or (good := np.isfinite(flux + error) & (error > 0)).sum() < 10:
        return False
    scatter, typical = np.median(np.abs(np.diff(flux[good]))), np.median(error[good])
    fits_inverse = 0.5 < scatter * np.sqrt(typical) < 2
    swamps_flux = typical > 3 * np.quantile(np.abs(flux[good]), 0.9)
    return bool(typical > 5 * scatter and (fits_inverse or swamps_flux))
