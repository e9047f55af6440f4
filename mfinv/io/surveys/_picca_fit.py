"""The terms that the continuum fit of picca or qsonic took out of each forest."""

import functools
import re
from pathlib import Path

import numpy as np

from mfinv._support import Floats
from mfinv.errors import InputError
from mfinv.io.formats import Log, Source, open_source, read_hdus

NOT_FITTED = -1.0  # in place of an order
_DEFAULT_ORDER = 1.0  # of both programs
_MAX_ORDER = 10


def unmeasured_terms(orders: Floats, source: Source, log: Log) -> Floats | None:
    """The ``continuum_sigma`` of forests whose files state these orders, or NaN for none."""
    origin = "by the files"
    if np.isnan(orders).any():
        order, origin = _order_of_run(source.path.resolve().parent.parent)
        orders = np.where(np.isnan(orders), order, orders)
    if not np.isin(orders, np.arange(NOT_FITTED, _MAX_ORDER + 1)).all():
        raise source.error(f"ORDER must be a whole number from 0 to {_MAX_ORDER}")
    if (highest := int(orders.max(initial=NOT_FITTED))) == NOT_FITTED:
        log.note("the deltas were made with the true continuum")
        return None
    terms = {0: "mean", 1: "mean and slope"}.get(highest, f"first {highest + 1} polynomial terms")
    log.note(
        f"the continuum fit removed each forest's {terms}; the survey marks that as not "
        f"measured (order {highest}, {origin})"
    )
    return np.where(np.arange(highest + 1) <= orders[:, None], np.inf, 0.0)


def _order_of_run(folder: Path) -> tuple[float, str]:
    """Recent versions of picca record the order only beside its folder of deltas."""
    for record in (folder / ".config.ini", folder / "Log" / "delta_attributes.fits.gz"):
        try:
            order = _recorded_order(record, record.stat().st_mtime_ns)
        except (OSError, InputError):
            continue
        if order is not None:
            return order, f"by picca's {record.name}"
    return _DEFAULT_ORDER, "the default, as the files state none"


@functools.lru_cache(maxsize=8)
def _recorded_order(record: Path, modified: int) -> float | None:
    """Cached, since thousands of files share one record, until it is ``modified`` again."""
    source = open_source(record)
    if source.kind == "fits":
        hdus = read_hdus(source)
        return next((hdu.number("FITORDER") for hdu in hdus if hdu.text("FITORDER")), None)
    section = source.text().partition("[expected flux]")[2].partition("\n[")[0]
    if re.search(r"(?m)^type *= *TrueContinuum", section):
        return NOT_FITTED
    order = re.search(r"(?m)^order *= *(\d+)", section)
    return float(order[1]) if order else None
