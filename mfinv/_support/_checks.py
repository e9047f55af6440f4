"""Turn what users pass into plain numbers and generators, or say why that is impossible."""

import operator
from collections.abc import Collection
from typing import Any

import numpy as np

from mfinv._support._types import Floats, Seed
from mfinv.errors import InputError

LENGTH = "Mpc/h"
VELOCITY = "km/s"
HUBBLE = "km/s/(Mpc/h)"


def as_floats(value: Any, name: str, unit: str = "") -> Floats:
    """Return ``value`` as native float64, with NaN where it is masked.

    Astropy quantities are converted to ``unit``. The result may share memory with ``value``.
    """
    if isinstance(value, list | tuple) and any(_carries_more_than_numbers(v) for v in value):
        value = [as_floats(item, name, unit) for item in value]
    mask = getattr(value, "mask", None)
    value = getattr(value, "unmasked", value)
    if getattr(value, "unit", None) is not None:
        value = _in_unit(value, name, unit)
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be real numbers in a regular array, not {value!r:.60}".replace("\n", "")
        ) from None
    array = array.astype(np.float64, copy=False)
    if isinstance(mask, np.ndarray | np.bool_) and mask.any():
        return np.where(mask, np.nan, array)
    return array


def finite_floats(value: Any, name: str, unit: str = "") -> Floats:
    """Like :func:`as_floats`, but refuse NaN and infinity."""
    array = as_floats(value, name, unit)
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but holds {array[~np.isfinite(array)].flat[0]}")
    return array


def number(value: Any, name: str, unit: str = "") -> float:
    """Return one finite number."""
    array = finite_floats(value, name, unit)
    if array.ndim:
        raise InputError(f"{name} must be one number, not an array of shape {array.shape}")
    return float(array)


def positive(value: Any, name: str, unit: str = "") -> float:
    """Return one finite number above zero."""
    result = number(value, name, unit)
    if result <= 0:
        raise InputError(f"{name} must be positive, not {result:g}")
    return result


def non_negative(value: Any, name: str, unit: str = "") -> float:
    """Return one finite number, zero or above."""
    result = number(value, name, unit)
    if result < 0:
        raise InputError(f"{name} must not be negative, but is {result:g}")
    return result


def count(value: Any, name: str, minimum: int = 1) -> int:
    """Return one whole number of at least ``minimum``."""
    try:
        result = operator.index(value)
    except TypeError:
        raise InputError(f"{name} must be a whole number, not {value!r}") from None
    if result < minimum:
        raise InputError(f"{name} must be at least {minimum}, not {result}")
    return result


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    """Return ``value`` if it is among ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def frozen(array: Any) -> Any:
    """Return a read-only copy, which later changes to the user's array cannot reach."""
    result = np.array(array, order="C")
    result.flags.writeable = False
    return result


def _carries_more_than_numbers(item: Any) -> bool:
    return isinstance(item, list | tuple) or hasattr(item, "unit") or hasattr(item, "mask")


def _in_unit(quantity: Any, name: str, unit: str) -> Any:
    from astropy import units
    from astropy.cosmology.units import littleh

    if isinstance(quantity.unit, units.FunctionUnitBase):
        raise InputError(f"{name} is in the logarithmic unit {quantity.unit}: give plain numbers")
    length = units.Mpc / littleh
    target = {LENGTH: length, HUBBLE: units.km / units.s / length}.get(unit)
    if target is None:
        with units.add_enabled_units([littleh]):
            target = units.Unit(unit.replace("/h", "/littleh"))
    try:
        return quantity.unit.to(target, np.asarray(quantity, dtype=np.float64))
    except (units.UnitsError, ValueError):
        hint = " (astropy's Mpc / littleh: mfinv does not guess h)" if unit == LENGTH else ""
        raise InputError(
            f"{name} is in {quantity.unit}, which does not convert to "
            f"{unit or 'a pure number'}{hint}"
        ) from None


def generator(rng: Seed) -> np.random.Generator:
    """NumPy's generator for a seed."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(
            f"rng must be a whole number from 0 up, or a numpy Generator, not {rng!r}"
        ) from None
